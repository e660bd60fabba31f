"""The log-odds of all units, their quasi-likelihood, and the search for its maximum.

In ``μ = (I - ρW)⁻¹ (Xβ + WXθ)``, a change of ρ moves β and θ along a narrow, curved valley. With
the local average ``S = (1 - ρ)(I - ρW)⁻¹``, the same log-odds are ``μ = Xb + SWXg``: a unit's own
terms, and those of its surroundings, whose reach is all that ρ sets. A term without a lag enters
as ``SXg``. The *effects* of a class are its b and then its g.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import log_softmax

from geodisagg.models.estimates import clustered_covariance
from geodisagg.models.sparse_inverse import Multiplier
from geodisagg.models.weights import RHO_LIMIT

_MOST_STEPS, _MOST_HALVINGS = 50, 15
_TOLERANCE = 1e-13  # the expected gain of a Newton step, per observation
_FLAT = 1e-9
_NODES_PER_UNIT = 2.2  # of artanh ρ: interpolates to about a thousandth
_ROUNDS, _STEPS_PER_ROUND = 20, 25
_ROUND_TOLERANCE = 1e-6  # a round's gain in log-likelihood per observation


class System:
    """The terms of all units, of which those marked in `lagged` also enter as ``WX``.

    Attributes
    ----------
    own, spread
        The columns that b multiplies, and those that S averages for g.
    """

    def __init__(self, weights: sparse.csr_array, terms: np.ndarray, lagged: np.ndarray) -> None:
        self.weights, self.terms, self.lagged = weights, terms, lagged
        self.own = terms[:, lagged]
        self.spread = terms.copy()
        self.spread[:, lagged] = weights @ self.own
        self.own_count = self.own.shape[1]
        self.size = self.own_count + terms.shape[1]

    @property
    def design(self) -> np.ndarray:
        """``[X, WX]``, whose coefficients are β and θ."""
        return np.hstack([self.terms, self.spread[:, self.lagged]])

    def surroundings(self, effects: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """``SWXg``: units by classes, from effects by classes."""
        sources = self.spread @ effects[self.own_count :] * (1 - rho)
        for value in np.unique(rho):
            alike = rho == value
            sources[:, alike] = Multiplier(self.weights, value).times(sources[:, alike])
        return sources

    def log_odds(self, effects: np.ndarray, rho: np.ndarray) -> np.ndarray:
        return self.own @ effects[: self.own_count] + self.surroundings(effects, rho)

    def coefficients(self, effects: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """One class's β, θ and ρ in a row, and their Jacobian by its effects and ρ."""
        count = len(self.lagged)
        beta, own = np.arange(count), np.arange(self.own_count)
        theta, target = count + own, beta.copy()
        target[self.lagged] = theta
        level, slope = np.zeros((2, self.size + 1, self.size + 1))
        level[beta[self.lagged], own], slope[theta, own] = 1, -1
        level[target, self.own_count + beta], slope[target, self.own_count + beta] = 1, -1
        level[-1, -1] = 1
        given, jacobian = np.append(effects, rho), level + rho * slope
        values = jacobian @ given
        jacobian[:, -1] += slope @ given
        return values, jacobian


class Sample(NamedTuple):
    """The units that were observed: their rows, and their shares times their sample weight."""

    rows: np.ndarray
    counts: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        return self.counts.sum(axis=1)


def log_shares(log_odds: np.ndarray) -> np.ndarray:
    """With the reference class as one more column, the last."""
    return log_softmax(np.pad(log_odds, ((0, 0), (0, 1))), axis=1)


class Likelihood:
    """``Σ w y log p - Σ penalty · effect² / 2`` at `params`, with two exact derivatives.

    The parameters have a row for each class but the reference: its effects, and then its ρ.

    Attributes
    ----------
    loglik, objective
        Without and with the penalty.
    gradient, curvature
        Of the objective, by the flattened parameters. The curvature is minus the Hessian.
    """

    def __init__(
        self, system: System, sample: Sample, penalty: np.ndarray, params: np.ndarray
    ) -> None:
        self.params, self._weight = params, sample.weight
        multipliers = {rho: Multiplier(system.weights, rho) for rho in set(params[:, -1])}
        self._slopes, log_odds, second_derivatives = [], [], []
        for row in params:
            effects, rho = row[:-1], row[-1]
            averages = (1 - rho) * multipliers[rho].times(system.spread)
            # Differentiating (I - ρW) S = (1 - ρ) I gives (I - ρW) S' = WS - I, and so S''.
            sources = system.weights @ averages - system.spread
            by_rho = multipliers[rho].times(sources @ effects[system.own_count :])
            self._slopes.append(np.column_stack([system.own, averages, by_rho])[sample.rows])
            log_odds.append(self._slopes[-1][:, :-1] @ effects)
            second_derivatives.append(np.column_stack([sources, 2 * (system.weights @ by_rho)]))
        logs = log_shares(np.column_stack(log_odds))
        shares = np.exp(logs)
        self._ridge = ridge = np.append(penalty, 0)
        self._residuals = (sample.counts - self._weight[:, None] * shares)[:, :-1]
        self.loglik = float(np.vdot(sample.counts, logs))
        self.objective = self.loglik - (ridge * params**2).sum() / 2
        self.gradient = self.scores().sum(axis=0) - (ridge * params).ravel()

        blocks = np.zeros((len(params), len(ridge), len(params), len(ridge)))
        for j, k in combinations_with_replacement(range(len(params)), 2):
            covariance = self._weight * shares[:, j] * ((j == k) - shares[:, k])
            blocks[j, :, k] = self._slopes[j].T @ (covariance[:, None] * self._slopes[k])
            blocks[k, :, j] = blocks[j, :, k].T
        for j, rho in enumerate(params[:, -1]):
            residuals = np.bincount(sample.rows, self._residuals[:, j], len(system.terms))
            correction = multipliers[rho].transposed_times(residuals) @ second_derivatives[j]
            blocks[j, -1, j, system.own_count :] -= correction
            blocks[j, system.own_count : -1, j, -1] -= correction[:-1]
            blocks[j, :, j] += np.diag(ridge)
        self.curvature = blocks.reshape(params.size, params.size)

    def scores(self) -> np.ndarray:
        """Each observation's part in the gradient."""
        return np.hstack([each * self._residuals[:, [j]] for j, each in enumerate(self._slopes)])

    def free(self, estimate_rho: bool) -> np.ndarray:
        """All parameters but a ρ that is fixed, or that is at its limit and would pass it."""
        free, rho = np.ones(self.params.shape, dtype=bool), self.params[:, -1]
        outward = self.gradient.reshape(free.shape)[:, -1] * rho > 0
        free[:, -1] = estimate_rho & ~((np.abs(rho) >= RHO_LIMIT) & outward)
        return free.ravel()

    def axes(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The principal curvatures and their axes, per unit of change in the log-odds."""
        whitening = []
        for slopes, kept in zip(self._slopes, free.reshape(self.params.shape), strict=True):
            rows = np.vstack([slopes * self._weight[:, None] ** 0.5, np.diag(self._ridge**0.5)])
            root = np.linalg.qr(rows[:, kept], mode="r")
            lengths = np.linalg.norm(root, axis=0).clip(1e-12)
            whitening.append(np.linalg.pinv(root / lengths, rcond=1e-11) / lengths[:, None])
        scale = block_diag(*whitening)
        values, vectors = np.linalg.eigh(scale.T @ self.curvature[np.ix_(free, free)] @ scale)
        return values, scale @ vectors


def maximise(
    system: System, sample: Sample, penalty: np.ndarray, start: np.ndarray, estimate_rho: bool
) -> tuple[Likelihood, bool]:
    """The likelihood at its maximum, and whether one was found.

    A term that predicts a class perfectly leaves the likelihood flat, which does not count.
    """
    here, tolerance = Likelihood(system, sample, penalty, start), _TOLERANCE * sample.counts.sum()
    for _ in range(_MOST_STEPS):
        free = here.free(estimate_rho)
        values, axes = here.axes(free)
        step = np.zeros(start.size)
        step[free] = axes @ (here.gradient[free] @ axes / np.abs(values).clip(1e-14))
        if here.gradient @ step < tolerance:
            return here, bool(values.min() > _FLAT)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            params = here.params + length * step.reshape(start.shape)
            params[:, -1] = params[:, -1].clip(-RHO_LIMIT, RHO_LIMIT)
            trial = Likelihood(system, sample, penalty, params)
            if trial.objective > here.objective - tolerance:
                break
        else:
            break
        here = trial
    return here, False


def covariance(
    best: Likelihood, free: np.ndarray, robust: bool, clusters: np.ndarray | None
) -> np.ndarray:
    """The inverse curvature, or a sandwich of it and the scores. Zero where nothing is free."""
    values, axes = best.axes(free)
    bread = np.zeros(best.curvature.shape)
    bread[np.ix_(free, free)] = axes / np.where(values > 0, values, np.nan) @ axes.T
    if not robust:
        return bread
    influence = best.scores() @ bread
    return (
        influence.T @ influence if clusters is None else clustered_covariance(influence, clusters)
    )


class Found(NamedTuple):
    effects: np.ndarray
    rho: np.ndarray
    objective: float
    converged: bool


class Search:
    """The quasi-likelihood of the units in `rows`, for any ρ from `lowest` up to the limit.

    It needs no sparse solve for each trial. The local averages of the terms vary smoothly with
    ``artanh ρ``, so they are solved for at a few Chebyshev nodes, which all classes share, and
    interpolated between them.
    """

    def __init__(self, system: System, rows: np.ndarray, lowest: float = -RHO_LIMIT) -> None:
        low, high = np.arctanh([lowest, RHO_LIMIT])
        self._middle, self._half = (high + low) / 2, (high - low) / 2
        nodes = chebyshev.chebpts2(int(np.ceil(_NODES_PER_UNIT * (high - low))) + 1)
        self._polynomials = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
        self._own = system.own[rows]
        self._averages = np.empty((len(rows), len(nodes), system.spread.shape[1]))
        for node, rho in enumerate(self._rho(nodes)):
            solved = Multiplier(system.weights, rho).times(system.spread)
            self._averages[:, node] = (1 - rho) * solved[rows]

    def run(self, sample: Sample, penalty: np.ndarray, start: float) -> Found:
        """Maximise the likelihood less ``Σ penalty · effect² / 2``, from ``ρ = start``.

        The sample may have rows of zeros. The parameters are the effects by classes, over a last
        row that places each ρ between -1 and 1.
        """
        totals = sample.counts.sum(axis=0)
        place = (np.arctanh(start) - self._middle) / self._half
        level = np.linalg.lstsq(self._basis(place)[:, penalty == 0], np.ones(len(self._own)))[0]
        params = np.zeros((len(penalty) + 1, len(totals) - 1))
        params[:-1][penalty == 0] = np.outer(level, np.log(totals[:-1] / totals[-1]))
        params[-1] = place
        loss = np.inf
        for _ in range(_ROUNDS):
            before = loss
            params, loss = self._round(params, sample, penalty)
            if converged := before - loss < _ROUND_TOLERANCE * totals.sum():
                break
        return Found(params[:-1], self._rho(params[-1]), -loss, converged)

    def log_odds(self, found: Found) -> np.ndarray:
        """Of the units in `rows`."""
        places = (np.arctanh(found.rho) - self._middle) / self._half
        return self._log_odds(found.effects, self._node_weights(places))

    def _round(
        self, params: np.ndarray, sample: Sample, penalty: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Some steps of L-BFGS, along axes that the present curvature makes alike."""
        axes = self._axes(params, sample, penalty)

        def moved(step: np.ndarray) -> np.ndarray:
            return params + np.einsum("jab,bj->aj", axes, step.reshape(params.shape))

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._loss(moved(step), sample, penalty)
            return value, np.einsum("jab,aj->bj", axes, gradient).ravel()

        lower, upper = np.full(params.shape, -np.inf), np.full(params.shape, np.inf)
        lower[-1], upper[-1] = (np.array([[-1], [1]]) - params[-1]) / axes[:, -1, -1]
        best = scipy.optimize.minimize(
            loss,
            np.zeros(params.size),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower.ravel(), upper.ravel()),
            options={"maxiter": _STEPS_PER_ROUND, "ftol": 1e-9},
        )
        return moved(best.x), best.fun

    def _axes(self, params: np.ndarray, sample: Sample, penalty: np.ndarray) -> np.ndarray:
        """Upper triangular for each class, so that ρ has one axis and its bounds stay a box."""
        shares = np.exp(log_shares(self._log_odds(params[:-1], self._node_weights(params[-1]))))
        variances = sample.weight[:, None] * (shares * (1 - shares) + 1e-9)
        slopes = self._spread(params[:-1], self._node_weights(params[-1], derivative=1))
        axes = []
        for j, place in enumerate(params[-1]):
            rows = np.column_stack([self._basis(place), slopes[:, j]]) * variances[:, [j]] ** 0.5
            curvature = rows.T @ rows + np.diag([*penalty, 10])  # ρ is flat while g is zero
            curvature += np.diag(1e-12 * curvature.diagonal())
            axes.append(np.triu(np.linalg.inv(np.linalg.cholesky(curvature).T)))
        return np.array(axes)

    def _loss(
        self, params: np.ndarray, sample: Sample, penalty: np.ndarray
    ) -> tuple[float, np.ndarray]:
        effects, places = params[:-1], params[-1]
        weights, slopes = self._node_weights(places), self._node_weights(places, derivative=1)
        logs = log_shares(self._log_odds(effects, weights))
        excess = (sample.weight[:, None] * np.exp(logs) - sample.counts)[:, :-1]
        by_node = np.tensordot(excess, self._averages, (0, 0))
        gradient = np.vstack(
            [
                self._own.T @ excess,
                np.einsum("jnk,nj->kj", by_node, weights),
                np.einsum("jnk,nj,kj->j", by_node, slopes, effects[self._own.shape[1] :]),
            ]
        )
        gradient[:-1] += penalty[:, None] * effects
        return (penalty @ effects**2).sum() / 2 - np.vdot(sample.counts, logs), gradient

    def _log_odds(self, effects: np.ndarray, node_weights: np.ndarray) -> np.ndarray:
        return self._own @ effects[: self._own.shape[1]] + self._spread(effects, node_weights)

    def _spread(self, effects: np.ndarray, node_weights: np.ndarray) -> np.ndarray:
        return np.tensordot(self._averages, node_weights[:, None] * effects[self._own.shape[1] :])

    def _basis(self, place: float) -> np.ndarray:
        return np.hstack([self._own, self._node_weights(place) @ self._averages])

    def _node_weights(self, places: np.ndarray | float, derivative: int = 0) -> np.ndarray:
        polynomials = chebyshev.chebder(self._polynomials, derivative)
        return np.asarray(chebyshev.chebval(places, polynomials))

    def _rho(self, places: np.ndarray) -> np.ndarray:
        return np.tanh(self._middle + self._half * places).round(12)
