"""Estimate the dependence over space and time, and the covariance of all estimates.

There are two estimators of the system: pairwise likelihoods, and that of Wongsart et al. (2021).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.optimize import least_squares

from geodisagg.errors import InputError
from geodisagg.models.sparse_inverse import SparseInverse
from geodisagg.models.tobit.censored import (
    Equation,
    SystemFit,
    by_unit,
    fit_system,
    generalised_residuals,
    pair_terms,
)
from geodisagg.models.weights import RHO_LIMIT

_REACH = np.arctanh(RHO_LIMIT)
_NODES = chebyshev.chebpts1(28)
_NEIGHBOURS_PAIRED = 8

PERMANENCE_LIMIT = 0.9999
_LAGS_PAIRED = 10
_TOLERANCE = 1e-6
Correlations = Callable[[float], tuple[np.ndarray, np.ndarray]]
_STRONGEST_FILTER = 0.97


class Autoregression:
    """Variances and neighbours' correlations of ``u = ρ W u + ε``, as smooth functions of ρ.

    They are exact at a few values of ρ and interpolated between, which serves every equation.

    Attributes
    ----------
    first, second
        The units of each pair of neighbours.
    """

    def __init__(self, weights: sparse.csr_array) -> None:
        self.first, self.second = sparse.triu(strongest_links(weights)).nonzero()
        units = np.arange(weights.shape[0])
        rows, columns = np.append(units, self.first), np.append(units, self.second)
        identity = sparse.eye_array(len(units), format="csr")
        inverse = SparseInverse((identity + weights).T @ (identity + weights))
        log_sd, angles = [], []
        for rho in np.tanh(_REACH * _NODES):
            spatial_filter = identity - rho * weights
            entries = inverse.entries(spatial_filter.T @ spatial_filter, rows, columns)
            sd, covariance = np.sqrt(entries[: len(units)]), entries[len(units) :]
            log_sd.append(np.log(sd))
            angles.append(np.arctanh(covariance / (sd[self.first] * sd[self.second])))
        self._log_sd, self._angles = (
            chebyshev.chebfit(_NODES, values, len(_NODES) - 1) for values in (log_sd, angles)
        )

    def log_sd(self, rho: float) -> np.ndarray:
        """For each unit, when ε has variance one."""
        return chebyshev.chebval(np.arctanh(rho) / _REACH, self._log_sd)

    def correlations(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, and their derivatives by ρ."""
        position = np.arctanh(rho) / _REACH
        r = np.tanh(chebyshev.chebval(position, self._angles))
        slope = chebyshev.chebval(position, chebyshev.chebder(self._angles))
        return r, slope * (1 - r**2) / (_REACH * (1 - rho**2))


def strongest_links(weights: sparse.csr_array) -> sparse.csr_array:
    """Each unit's strongest links, made mutual. Wide weights would otherwise give too many."""
    links = weights.tocoo()
    order = np.lexsort((links.col, -links.data, links.row))
    kept = order[np.arange(links.nnz) - weights.indptr[links.row[order]] < _NEIGHBOURS_PAIRED]
    one_way = sparse.csr_array(
        (np.ones(len(kept), bool), (links.row[kept], links.col[kept])), weights.shape
    )
    return one_way + one_way.T


@dataclass(frozen=True)
class Estimate:
    """A number, and each unit's influence on it."""

    value: float
    influence: np.ndarray


@dataclass(frozen=True)
class Margin:
    """A fitted equation, whose errors are standard normal once standardised."""

    equation: Equation
    coefficients: np.ndarray
    influence: np.ndarray
    converged: bool

    def rho(self, process: Autoregression, start: float = 0.3) -> Estimate:
        """From pairs of neighbours in the same period."""
        rows = self._rows()
        pairs = rows[:, process.first], rows[:, process.second]
        return self._maximise(*pairs, process.correlations, start, (-RHO_LIMIT, RHO_LIMIT))

    def permanence(self) -> Estimate:
        """The random effect's part of the variance, from pairs of periods in the same unit."""
        rows = self._rows()
        known = self.equation.known[rows]
        found = np.array([lag for lag in range(1, len(rows)) if (known[:-lag] & known[lag:]).any()])
        lags = found[np.unique(np.linspace(1, len(found), _LAGS_PAIRED).round().astype(int)) - 1]
        earlier = np.vstack([rows[:-lag] for lag in lags])
        later = np.vstack([rows[lag:] for lag in lags])
        return self._maximise(
            earlier, later, lambda r: (np.array(r), np.array(1.0)), 0.5, (0.0, PERMANENCE_LIMIT)
        )

    def _rows(self) -> np.ndarray:
        return np.arange(len(self.equation.y)).reshape(-1, len(self.influence))

    def _maximise(
        self,
        first: np.ndarray,
        second: np.ndarray,
        correlations: Correlations,
        value: float,
        bounds: tuple[float, float],
    ) -> Estimate:
        """Newton steps on the score, with bisection whenever they leave the root's bracket."""
        z, side = self.equation.standardised(self.coefficients), self.equation.side
        shape, first, second = first.shape, first.ravel(), second.ravel()
        low, high = bounds
        for _ in range(100):
            r, slope = (np.broadcast_to(part, shape).ravel() for part in correlations(value))
            terms = pair_terms(z[first], side[first], z[second], side[second], r)
            score, information = terms.r @ slope, -terms.rr @ slope**2
            low, high = (value, high) if score > 0 else (low, value)
            step = score / information
            if high - low < _TOLERANCE or (information > 0 and abs(step) < _TOLERANCE):
                break
            value = value + step if low < value + step < high else (low + high) / 2

        def by_row(of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
            rows = np.append(first, second)
            return np.bincount(rows, np.append(of_first * slope, of_second * slope), len(z))

        scores = by_unit(by_row(terms.r, terms.r) / 2, len(self.influence))
        by_coefficients = by_row(terms.ar, terms.br) @ self.equation.jacobian(self.coefficients)
        return Estimate(float(value), (scores + self.influence @ by_coefficients) / information)


@dataclass(frozen=True)
class EquationFit:
    """One equation's estimates.

    Attributes
    ----------
    pooled
        The coefficients of the first step, which ignores all dependence.
    innovation_sd
        The standard deviation of ``μ + v``, as a multiple of ``exp(Z α)``.
    """

    pooled: np.ndarray
    margin: Margin
    rho: Estimate
    permanence: Estimate
    innovation_sd: float

    @property
    def at_edge(self) -> bool:
        room = RHO_LIMIT - abs(self.rho.value), PERMANENCE_LIMIT - self.permanence.value
        return min(room) < 1e-5


def fit_pairwise(
    equations: list[Equation], weights: sparse.csr_array
) -> tuple[list[EquationFit], SystemFit]:
    """Use only likelihoods of pairs of observations, in which censoring is exact."""
    units, process = weights.shape[0], Autoregression(weights)
    pooled = [_pooled(equation, units) for equation in equations]
    margins, starts = list(pooled), [0.3] * len(equations)
    # A unit's variance depends on its place in the graph, and so on ρ. The second round hardly
    # moves it.
    for k, equation in enumerate(equations):
        for _ in range(2):
            starts[k] = margins[k].rho(process, starts[k]).value
            log_sd = process.log_sd(starts[k])
            offset = np.resize(log_sd - log_sd.mean(), len(equation.y))
            margins[k] = _pooled(replace(equation, offset=offset), units, margins[k])
    system = fit_system([m.equation for m in margins], units, [m.coefficients for m in margins])
    fits = []
    for k, first_step in enumerate(pooled):
        margin = replace(
            margins[k], coefficients=system.coefficients[k], influence=system.influence[k]
        )
        rho = margin.rho(process, starts[k])
        innovation_sd = np.exp(-process.log_sd(rho.value).mean())
        fits.append(
            EquationFit(first_step.coefficients, margin, rho, margin.permanence(), innovation_sd)
        )
    return fits, system


def fit_wongsart(
    equations: list[Equation], weights: sparse.csr_array
) -> tuple[list[EquationFit], SystemFit]:
    """Pooled Tobits, moments of their residuals, a spatial filter, and the system's likelihood."""
    if not all(equation.known.all() for equation in equations):
        raise InputError(
            "The method 'wongsart' filters each share by its neighbours', so it needs every share "
            "of every unit in every period. Use fit('pairwise'), which takes unbalanced panels."
        )
    units, means = weights.shape[0], equations[0].X.shape[1]
    fits, filtered, starts = [], [], []
    for equation in equations:
        margin = _pooled(equation, units)
        residuals = generalised_residuals(equation.standardised(margin.coefficients), equation.side)
        rho, permanence, variance = fit_moments(residuals.reshape(-1, units), weights)
        fits.append(EquationFit(margin.coefficients, margin, rho, permanence, np.sqrt(variance)))

        sd = equation.sd(margin.coefficients)
        log_sd = np.log(sd).mean()
        steady = np.column_stack([equation.y, equation.X]) * (np.exp(log_sd) / sd)[:, None]
        lag = np.vstack([weights @ period for period in np.split(steady, len(sd) // units)])
        y, X = np.hsplit(steady - rho.value * lag, [1])
        filtered.append(replace(equation, y=y.ravel(), X=X, Z=np.ones_like(y)))
        starts.append(np.append(margin.coefficients[:means], log_sd))
    system = fit_system(filtered, units, starts)
    for k, fit in enumerate(fits):
        # The system renews β. The scale of the unfiltered errors stays the first step's.
        coefficients = np.append(system.coefficients[k][:means], fit.pooled[means:])
        influence = np.hstack([system.influence[k][:, :means], fit.margin.influence[:, means:]])
        margin = replace(fit.margin, coefficients=coefficients, influence=influence)
        fits[k] = replace(fit, margin=margin)
    return fits, system


def _pooled(equation: Equation, units: int, start: Margin | None = None) -> Margin:
    fit = fit_system([equation], units, [start.coefficients] if start else None)
    return Margin(equation, fit.coefficients[0], fit.influence[0], fit.converged)


def fit_moments(
    residuals: np.ndarray, weights: sparse.csr_array
) -> tuple[Estimate, Estimate, float]:
    """ρ, the random effect's part of the innovations' variance, and that variance.

    By the moments of Kapoor, Kelejian and Prucha (2007), with their partial weighting.
    `residuals` are periods x units.
    """
    periods, units = residuals.shape
    once = residuals @ weights.T
    twice = once @ weights.T
    expected = np.array([np.ones(units), weights.power(2).sum(axis=1), np.zeros(units)])

    def moments(point: np.ndarray) -> np.ndarray:
        """Three within units and three between them, by unit, at ρ, σ_v² and σ_1²."""
        rho, within, between = point
        innovation, lag = residuals - rho * once, once - rho * twice
        left, right = np.array([innovation, lag, lag]), np.array([innovation, lag, innovation])
        of_means = periods * left.mean(axis=1) * right.mean(axis=1)
        of_rest = ((left * right).sum(axis=1) - of_means) / (periods - 1)
        return np.vstack([of_rest - within * expected, of_means - between * expected])

    bounds = ([-RHO_LIMIT, 0, 0], [RHO_LIMIT, np.inf, np.inf])
    start = np.array([0.0, 0.5, 0.0])
    first = least_squares(lambda point: moments(point)[:3].mean(axis=1), start, bounds=bounds).x
    first[2] = moments(first * [1, 1, 0])[3].mean()
    precision = np.repeat([np.sqrt(periods - 1), 1] / np.maximum(first[1:], 1e-8), 3)
    fit = least_squares(lambda point: precision * moments(point).mean(axis=1), first, bounds=bounds)
    influence = -np.linalg.pinv(fit.jac) @ (precision[:, None] * moments(fit.x)) / units

    rho, within, between = fit.x
    permanent = max(between - within, 0) / periods
    variance = permanent + within
    by_permanence = (within * influence[2] - between * influence[1]) / (periods * variance**2)
    return Estimate(rho, influence[0]), Estimate(permanent / variance, by_permanence), variance


def spatial_covariance(influences: list[np.ndarray], weights: sparse.csr_array) -> np.ndarray:
    """The covariance of the column sums of all the blocks, each units x estimates.

    Each unit's influence is summed over its periods, which allows any dependence over time. Over
    space it is prewhitened (Andrews and Monahan 1992) and then summed over neighbourhoods.
    """
    whitened = np.hstack([_prewhitened(block, weights) for block in influences if block.size])
    units = len(whitened)
    near = (strongest_links(weights) + sparse.eye_array(units, dtype=bool)).astype(float)
    # The overlap of two units' neighbourhoods is a kernel that keeps the result positive.
    kernel_root = near @ sparse.diags_array(near.sum(axis=0) ** -0.5)
    sums = kernel_root @ whitened
    lost_by_centring = min(np.sum(kernel_root.sum(axis=1) ** 2) / units**2, 0.5)
    return sums.T @ sums / (1 - lost_by_centring)


def _prewhitened(influence: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Columns with the same sums, made of terms that neighbours hardly share."""
    centred = influence - influence.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    basis, sizes, _ = np.linalg.svd(centred / np.where(lengths > 0, lengths, 1), False)
    basis = basis[:, sizes > 1e-10]
    # Smooth and rough combinations need different filters, so separate them first.
    likeness = basis.T @ (weights @ basis)
    factors = basis @ np.linalg.eigh(likeness + likeness.T)[1]
    once = weights @ factors
    twice = weights @ once

    # The weakest filter that leaves no correlation with the neighbours' mean.
    constant = np.sum(factors * once, axis=0)
    linear = np.sum(once**2 + factors * twice, axis=0)
    square = np.sum(once * twice, axis=0)
    divisor = linear + np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0))
    strength = np.clip(2 * constant / np.maximum(divisor, 1e-12), 0, _STRONGEST_FILTER)

    reach, change = np.ones_like(factors), np.ones_like(factors)
    while change.mean(axis=0).max(initial=0) > 1e-6:
        change = strength * (weights.T @ change)
        reach += change
    return (reach * (factors - strength * once)) @ (factors.T @ centred)
