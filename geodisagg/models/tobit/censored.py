"""Censored normal variables: their likelihood alone and in pairs, pooled Tobit fits, and means.

An observation is a standardised value and a side: 0 if the value was seen, -1 if the variable
lies below it and 1 if above. Of a missing one it is only known that it lies below a value beyond
all reach, so it adds nothing to any likelihood, and leaves its partner in a pair to count alone.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import erfcx, log_ndtr, logsumexp, ndtr, owens_t, roots_laguerre, softmax

# Below this part of its largest term, Owen's formula keeps too few digits.
_CANCELLATION = 1e-5
_NODES, _NODE_WEIGHTS = roots_laguerre(32)

_LARGEST_CORRELATION = 1 - 1e-9
_BEYOND_REACH = 1e4
_GRID = np.linspace(0, 1, 49)


class PairTerms(NamedTuple):
    """The log-likelihood of pairs, and its derivatives by values a and b and correlation r."""

    value: np.ndarray
    a: np.ndarray
    b: np.ndarray
    r: np.ndarray
    aa: np.ndarray
    bb: np.ndarray
    ab: np.ndarray
    ar: np.ndarray
    br: np.ndarray
    rr: np.ndarray

    def swapped(self) -> "PairTerms":
        value, a, b, r, aa, bb, ab, ar, br, rr = self
        return PairTerms(value, b, a, r, bb, aa, ab, br, ar, rr)


def log_density(z: np.ndarray) -> np.ndarray:
    return -(z**2 + np.log(2 * np.pi)) / 2


def single_terms(z: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observation's log-likelihood, and its first and second derivative."""
    value, slope, curvature = log_density(z), -z, np.full(z.shape, -1.0)
    censored = side != 0
    below = -side[censored] * z[censored]
    mills = _mills(below)
    value[censored] = log_ndtr(below)
    slope[censored] = -side[censored] * mills
    curvature[censored] = -mills * (below + mills)
    return value, slope, curvature


def generalised_residuals(z: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The mean of each variable, given its value or its censoring."""
    return -single_terms(z, side)[1]


def pair_terms(
    a: np.ndarray, side_a: np.ndarray, b: np.ndarray, side_b: np.ndarray, r: np.ndarray | float
) -> PairTerms:
    """The bivariate Tobit likelihood, in all nine cases."""
    r = np.broadcast_to(r, a.shape)
    terms = np.empty((len(PairTerms._fields), len(a)))
    at = np.flatnonzero(side_a == 0)
    terms[:, at] = _first_seen(a[at], b[at], side_b[at], r[at])
    at = np.flatnonzero((side_a != 0) & (side_b == 0))
    terms[:, at] = _first_seen(b[at], a[at], side_a[at], r[at]).swapped()
    at = np.flatnonzero((side_a != 0) & (side_b != 0))
    terms[:, at] = _both_censored(a[at], -side_a[at], b[at], -side_b[at], r[at])
    return PairTerms(*terms)


def _first_seen(a: np.ndarray, b: np.ndarray, side_b: np.ndarray, r: np.ndarray) -> PairTerms:
    """The density of a, times the likelihood of w, which is b standardised given a."""
    rest = 1 - r**2
    w_b = 1 / np.sqrt(rest)
    cube = w_b / rest
    w_a, w_r = -r * w_b, (r * b - a) * cube
    value, slope, curvature = single_terms((b - r * a) * w_b, side_b)
    seen = side_b == 0
    return PairTerms(
        value=log_density(a) + value + seen * np.log(w_b),
        a=slope * w_a - a,
        b=slope * w_b,
        r=slope * w_r + seen * r / rest,
        aa=curvature * w_a**2 - 1,
        bb=curvature * w_b**2,
        ab=curvature * w_a * w_b,
        ar=curvature * w_a * w_r - slope * cube,
        br=curvature * w_b * w_r + slope * r * cube,
        rr=curvature * w_r**2
        + slope * (b * cube + 3 * r * w_r / rest)
        + seen * (1 + r**2) / rest**2,
    )


def _both_censored(
    a: np.ndarray, sign_a: np.ndarray, b: np.ndarray, sign_b: np.ndarray, r: np.ndarray
) -> PairTerms:
    """The signs mirror each variable so that it lies below its value."""
    sign_r = sign_a * sign_b
    a, b, r = sign_a * a, sign_b * b, sign_r * r
    spread = np.sqrt(1 - r**2)
    a_given_b, b_given_a = (a - r * b) / spread, (b - r * a) / spread
    value = log_bivariate_cdf(a, b, r)
    by_a = np.exp(log_density(a) + log_ndtr(b_given_a) - value)
    by_b = np.exp(log_density(b) + log_ndtr(a_given_b) - value)
    by_r = np.exp(log_density(a) + log_density(b_given_a) - value) / spread
    return PairTerms(
        value=value,
        a=sign_a * by_a,
        b=sign_b * by_b,
        r=sign_r * by_r,
        aa=-by_a * (a + by_a) - r * by_r,
        bb=-by_b * (b + by_b) - r * by_r,
        ab=sign_r * (by_r - by_a * by_b),
        ar=-sign_b * by_r * (a_given_b / spread + by_a),
        br=-sign_a * by_r * (b_given_a / spread + by_b),
        rr=by_r * ((r + a_given_b * b_given_a) / spread**2 - by_r),
    )


def log_bivariate_cdf(a: np.ndarray, b: np.ndarray, r: np.ndarray) -> np.ndarray:
    """By Owen's T function, and by quadrature far out in the tail."""
    a, b = (np.where(value == 0, 1e-100, value) for value in (np.minimum(a, b), np.maximum(a, b)))
    spread = np.sqrt(1 - r**2)
    probability = (
        (ndtr(a) + ndtr(b) - (a * b < 0)) / 2
        - owens_t(a, (b - r * a) / (a * spread))
        - owens_t(b, (a - r * b) / (b * spread))
    )
    far = probability < _CANCELLATION * ndtr(b) + 1e-290
    logarithm = np.log(np.where(far, 1, probability))
    a, b, r, spread = (value[far, None] for value in (a, b, r, spread))
    decay = np.maximum(-a - np.minimum(r, 0) / spread * _mills((b - r * a) / spread), 1)
    x = a - _NODES / decay
    integrand = log_density(x) + log_ndtr((b - r * x) / spread) - np.log(decay)
    logarithm[far] = logsumexp(integrand + _NODES + np.log(_NODE_WEIGHTS), axis=1)
    return logarithm


def _mills(z: np.ndarray) -> np.ndarray:
    """φ(z) / Φ(z), without underflow."""
    return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))


@dataclass(frozen=True)
class Equation:
    """A latent variable with mean ``X β`` and standard deviation ``exp(Z α + offset)``.

    Rows run through all units for one period, then for the next. `side` is -1 or 1 where `y` is
    at the lower or upper limit. Where `y` is missing it is NaN, `side` is -1, and `X` and `Z` are
    zero. The coefficients are β followed by α.
    """

    y: np.ndarray
    side: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    offset: np.ndarray

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.y)

    def sd(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(self.Z @ coefficients[self.X.shape[1] :] + self.offset)

    def standardised(self, coefficients: np.ndarray) -> np.ndarray:
        z = (self.y - self.X @ coefficients[: self.X.shape[1]]) / self.sd(coefficients)
        return np.where(self.known, z, _BEYOND_REACH)

    def jacobian(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivatives of the standardised values by the coefficients."""
        z, sd = self.standardised(coefficients), self.sd(coefficients)
        return -np.hstack([self.X / sd[:, None], self.Z * z[:, None]])


@dataclass(frozen=True)
class SystemFit:
    """Coefficients by equation and correlations by pair, with each unit's influence on them."""

    coefficients: list[np.ndarray]
    influence: list[np.ndarray]
    correlations: np.ndarray
    correlation_influence: np.ndarray
    loglik: float
    converged: bool


def fit_system(
    equations: list[Equation], units: int, start: list[np.ndarray] | None = None
) -> SystemFit:
    """Maximise `log_likelihood`, from least squares or from the coefficients in `start`."""
    start = start or [_least_squares(equation) for equation in equations]
    scaled, bases = zip(*map(_scaled, equations, start), strict=True)
    pairs = len(equations) * (len(equations) - 1) // 2
    rows = len(equations[0].y)

    @lru_cache(maxsize=2)
    def evaluate(point: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        return log_likelihood(list(scaled), np.array(point), units)

    best = minimize(
        lambda point: -evaluate(tuple(point))[0] / rows,
        np.concatenate([*map(np.linalg.solve, bases, start), np.zeros(pairs)]),
        jac=lambda point: -evaluate(tuple(point))[1].sum(axis=0) / rows,
        hess=lambda point: -evaluate(tuple(point))[2] / rows,
        method="trust-exact",
        options={"gtol": 1e-8, "maxiter": 60, "max_trust_radius": 4.0},
    ).x
    loglik, scores, hessian = evaluate(tuple(best))
    influence = -scores @ np.linalg.pinv(hessian, hermitian=True)
    ends = np.cumsum([len(basis) for basis in bases])
    *coefficients, angles = np.split(best, ends)
    *influences, angle_influence = np.split(influence, ends, axis=1)
    # A coefficient on its way to infinity has a vanishing gradient, but not a vanishing step.
    step = np.abs(influence.sum(axis=0)).max()
    return SystemFit(
        coefficients=[basis @ part for basis, part in zip(bases, coefficients, strict=True)],
        influence=[part @ basis.T for basis, part in zip(bases, influences, strict=True)],
        correlations=np.tanh(angles),
        correlation_influence=angle_influence * (1 - np.tanh(angles) ** 2),
        loglik=loglik,
        converged=bool(step < 1e-3 and np.linalg.eigvalsh(hessian).max() < 0),
    )


def log_likelihood(
    equations: list[Equation], point: np.ndarray, units: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, each unit's score, and the Hessian.

    `point` holds each equation's coefficients, then the atanh of each pair's correlation. The sum
    over pairs is divided by the number that an equation is in, so that every observation counts
    once.
    """
    ends = np.cumsum([equation.X.shape[1] + equation.Z.shape[1] for equation in equations])
    *places, angle_places = np.split(np.arange(len(point)), ends)
    z = [equation.standardised(point[at]) for equation, at in zip(equations, places, strict=True)]
    jacobians = [eq.jacobian(point[at]) for eq, at in zip(equations, places, strict=True)]
    scores, hessian = np.zeros((units, len(point))), np.zeros((len(point), len(point)))
    total = 0.0
    slopes, curvatures = np.zeros((2, len(z), len(z[0])))
    if len(equations) == 1:
        values, slopes[0], curvatures[0] = single_terms(z[0], equations[0].side)
        total = values.sum()

    weight = 1 / max(len(equations) - 1, 1)
    for at, (one, other) in zip(angle_places, combinations(range(len(z)), 2), strict=True):
        r = np.clip(np.tanh(point[at]), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        pair = pair_terms(z[one], equations[one].side, z[other], equations[other].side, r)
        total += weight * pair.value.sum()
        r_slope = 1 - r**2
        scores[:, at] = weight * r_slope * by_unit(pair.r, units)
        hessian[at, at] = weight * r_slope * (r_slope * pair.rr.sum() - 2 * r * pair.r.sum())
        for k, terms in (one, pair), (other, pair.swapped()):
            slopes[k] += weight * terms.a
            curvatures[k] += weight * terms.aa
            hessian[places[k], at] = weight * r_slope * (terms.ar @ jacobians[k])
        between = (jacobians[one].T * pair.ab) @ jacobians[other]
        hessian[np.ix_(places[one], places[other])] = weight * between

    for k, (equation, at) in enumerate(zip(equations, places, strict=True)):
        seen, sd, means = equation.side == 0, equation.sd(point[at]), equation.X.shape[1]
        total -= np.log(sd[seen]).sum()
        row_scores = jacobians[k] * slopes[k][:, None]
        own = (jacobians[k].T * curvatures[k]) @ jacobians[k]
        own[:, means:] -= row_scores.T @ equation.Z
        row_scores[:, means:] -= equation.Z * seen[:, None]
        scores[:, at], hessian[np.ix_(at, at)] = by_unit(row_scores, units), own
    return float(total), scores, np.triu(hessian) + np.triu(hessian, 1).T


def by_unit(values: np.ndarray, units: int) -> np.ndarray:
    """Sum rows over the periods."""
    return values.reshape(-1, units, *values.shape[1:]).sum(axis=0)


def _least_squares(equation: Equation) -> np.ndarray:
    y, X, Z = (part[equation.known] for part in (equation.y, equation.X, equation.Z))
    lengths = np.linalg.norm(X, axis=0)
    beta = np.linalg.lstsq(X / lengths, y)[0] / lengths
    return np.concatenate([beta, np.linalg.lstsq(Z, np.full(len(y), np.log(y.std())))[0]])


def _scaled(equation: Equation, start: np.ndarray) -> tuple[Equation, np.ndarray]:
    """The equation with orthogonal covariates, and the matrix that maps its coefficients back."""
    root = np.sqrt(len(equation.y))
    to_beta, to_alpha = (
        root * np.linalg.inv(np.linalg.qr(matrix, mode="r"))
        for matrix in (equation.X / equation.sd(start)[:, None], equation.Z)
    )
    scaled = replace(equation, X=equation.X @ to_beta, Z=equation.Z @ to_alpha)
    return scaled, block_diag(to_beta, to_alpha)


def linear_effects(
    z: np.ndarray, side: np.ndarray, permanence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's fraction of each unit's residuals, and the variance that it leaves.

    `z` and `side` are periods x units.
    """
    fraction = permanence / (1 - permanence + len(z) * permanence)
    effects = fraction * generalised_residuals(z, side).sum(axis=0)
    return effects, np.full(len(effects), fraction * (1 - permanence))


def posterior_effects(
    z: np.ndarray, side: np.ndarray, permanence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each unit's effect, given all its periods and their censoring.

    With nothing censored they equal `linear_effects`.
    """
    loading, noise = np.sqrt(permanence), np.sqrt(1 - permanence)
    high = np.abs(z).max(axis=0, where=z != _BEYOND_REACH, initial=0) + 8
    low, units = -high, np.arange(z.shape[1])
    # The posterior has one mode, so a grid can close in on it however narrow it is.
    for _ in range(4):
        grid = low + _GRID[:, None] * (high - low)
        log_posterior = log_density(grid)
        for values, sides in zip(z, side, strict=True):
            given = (values - loading * grid) / noise
            log_posterior += single_terms(given, np.broadcast_to(sides, grid.shape))[0]
        likely = log_posterior > log_posterior.max(axis=0) - 20
        last = len(grid) - 1
        low = grid[np.maximum(likely.argmax(axis=0) - 1, 0), units]
        high = grid[np.minimum(last - likely[::-1].argmax(axis=0) + 1, last), units]
    weight = softmax(log_posterior, axis=0)
    mean = np.sum(weight * grid, axis=0)
    return loading * mean, permanence * np.sum(weight * (grid - mean) ** 2, axis=0)


def censored_mean(
    mean: np.ndarray, sd: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of a normal variable cut off at the limits, and its slopes by `mean` and `sd`."""
    low, high = (np.clip((limit - mean) / sd, -40, 40) for limit in limits)
    by_mean = ndtr(high) - ndtr(low)
    by_sd = np.exp(log_density(low)) - np.exp(log_density(high))
    value = mean * by_mean + sd * by_sd
    for limit, probability in zip(limits, (ndtr(low), ndtr(-high)), strict=True):
        if np.isfinite(limit):
            value += limit * probability
    return np.clip(value, *limits), by_mean, by_sd
