"""Find every class's ρ and effects, without a sparse solve for each trial.

The local averages of the terms vary smoothly with ``artanh ρ``. They are solved for at a few
Chebyshev nodes, which all classes share, and interpolated between them.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import Bounds, minimize

from geodisagg.models.spatial_logit.multiplier import Multiplier
from geodisagg.models.spatial_logit.system import Sample, System, log_shares
from geodisagg.models.weights import RHO_LIMIT

_NODES_PER_UNIT = 2.2  # of artanh ρ: interpolates to about a thousandth
_ROUNDS, _STEPS_PER_ROUND = 20, 25
_SETTLED = 1e-6  # a round's gain in log-likelihood per observation


class Found(NamedTuple):
    effects: np.ndarray
    rho: np.ndarray
    objective: float
    converged: bool


class Search:
    """The quasi-likelihood of the units in `rows`, for any ρ from `lowest` up to the limit."""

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
            if converged := before - loss < _SETTLED * totals.sum():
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
        best = minimize(
            loss,
            np.zeros(params.size),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower.ravel(), upper.ravel()),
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
