"""The exact quasi-likelihood with two derivatives, and Newton's method on it.

The parameters have a row for each class but the reference: its effects, and then its ρ.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from geodisagg.models.clusters import clustered_covariance
from geodisagg.models.spatial_logit.multiplier import Multiplier
from geodisagg.models.spatial_logit.system import Sample, System, log_shares
from geodisagg.models.weights import RHO_LIMIT

_MOST_STEPS, _MOST_HALVINGS = 50, 15
_SETTLED = 1e-13  # the gain that a step promises, per observation
_FLAT = 1e-9


class Likelihood:
    """``Σ w y log p - Σ penalty · effect² / 2`` at `params`.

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
        self._slopes, log_odds, bends = [], [], []
        for row in params:
            effects, rho = row[:-1], row[-1]
            averages = (1 - rho) * multipliers[rho].times(system.spread)
            # Differentiating (I - ρW) S = (1 - ρ) I gives (I - ρW) S' = WS - I, and so S''.
            sources = system.weights @ averages - system.spread
            by_rho = multipliers[rho].times(sources @ effects[system.own_count :])
            self._slopes.append(np.column_stack([system.own, averages, by_rho])[sample.rows])
            log_odds.append(self._slopes[-1][:, :-1] @ effects)
            bends.append(np.column_stack([sources, 2 * (system.weights @ by_rho)]))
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
            bend = multipliers[rho].transposed_times(residuals) @ bends[j]
            blocks[j, -1, j, system.own_count :] -= bend
            blocks[j, system.own_count : -1, j, -1] -= bend[:-1]
            blocks[j, :, j] += np.diag(ridge)
        self.curvature = blocks.reshape(params.size, params.size)

    def scores(self) -> np.ndarray:
        """Each observation's part in the gradient."""
        return np.hstack([each * self._residuals[:, [j]] for j, each in enumerate(self._slopes)])

    def free(self, estimate_rho: bool) -> np.ndarray:
        """All parameters but a ρ that is fixed, or that presses against its limit."""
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
    here, settled = Likelihood(system, sample, penalty, start), _SETTLED * sample.counts.sum()
    for _ in range(_MOST_STEPS):
        free = here.free(estimate_rho)
        values, axes = here.axes(free)
        step = np.zeros(start.size)
        step[free] = axes @ (here.gradient[free] @ axes / np.abs(values).clip(1e-14))
        if here.gradient @ step < settled:
            return here, bool(values.min() > _FLAT)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            params = here.params + length * step.reshape(start.shape)
            params[:, -1] = params[:, -1].clip(-RHO_LIMIT, RHO_LIMIT)
            trial = Likelihood(system, sample, penalty, params)
            if trial.objective > here.objective - settled:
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
