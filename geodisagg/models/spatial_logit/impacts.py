"""Direct, indirect and total impacts of each term on each share, with delta-method errors."""

from functools import cache
from typing import NamedTuple

import numpy as np

from geodisagg.models.spatial_logit.multiplier import Multiplier
from geodisagg.models.spatial_logit.system import System, log_shares

_STEP = 1e-6


class _Reach(NamedTuple):
    """What the impacts need of ``M = (I - ρW)⁻¹``, by unit."""

    design: np.ndarray  # M [X, WX]
    sums: np.ndarray  # the diagonals of M and MW, and then their row sums


def impacts(
    system: System, params: np.ndarray, covariance: np.ndarray, at_means: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors, each as terms by classes by (direct, indirect, total).

    `params` has a row of β, θ and ρ for each class but the reference.
    """
    design = np.hstack([system.terms, system.spread[:, system.lagged]])
    count = system.terms.shape[1]
    # Which coefficients belong to each term: its β, and its θ if it has one.
    is_beta = np.eye(count, system.size)
    is_theta = np.hstack([np.zeros((count, count)), np.eye(count)[:, system.lagged]])
    means = design.mean(axis=0) * (is_beta + is_theta)

    @cache
    def reach(rho: float) -> _Reach:
        return _reach(system, design, rho)

    def evaluate(values: np.ndarray) -> np.ndarray:
        coefficients, reaches = values[:, :-1], [reach(rho) for rho in values[:, -1]]
        sums = np.array([each.sums for each in reaches])
        beta, theta = is_beta @ coefficients.T, is_theta @ coefficients.T
        if at_means:
            levels = means @ coefficients.T
            slopes = np.array([_mean_slopes(sums[:, 2].T * level, sums) for level in levels])
        else:
            pairs = zip(reaches, coefficients, strict=True)
            log_odds = np.column_stack([each.design @ row for each, row in pairs])
            slopes = _mean_slopes(log_odds, sums)[None]
        parts = beta[:, None, :, None] * slopes[..., ::2]
        parts += theta[:, None, :, None] * slopes[..., 1::2]
        direct, total = np.moveaxis(parts.sum(axis=2), -1, 0)
        return np.stack([direct, total - direct, total], axis=-1)

    estimate = evaluate(params)
    steps = _STEP / np.append(np.sqrt((design**2).mean(axis=0)), 1)
    jacobian = np.zeros((*estimate.shape, params.size))
    for at in np.flatnonzero(covariance.diagonal()):
        moved, step = params.copy(), steps[at % len(steps)]
        moved.flat[at] += step
        jacobian[..., at] = (evaluate(moved) - estimate) / step
    return estimate, np.sqrt((jacobian @ covariance * jacobian).sum(axis=-1).clip(0))


def _reach(system: System, design: np.ndarray, rho: float) -> _Reach:
    multiplier = Multiplier(system.weights, rho)
    diagonal, ones = multiplier.diagonal(), np.ones(len(design))
    # M = I + ρMW, and W has nothing on its diagonal.
    lagged = (diagonal - 1) / rho if abs(rho) > 1e-8 else 0 * ones
    totals = multiplier.times(np.column_stack([ones, system.weights @ ones]))
    return _Reach(multiplier.times(design), np.vstack([diagonal, lagged, totals.T]))


def _mean_slopes(log_odds: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The mean of ``∂p_j/∂μ_k`` times each of class k's `sums`: j by k by sum."""
    shares = np.exp(log_shares(log_odds))
    weighted = sums * shares.T[:-1, None]
    slopes = -np.tensordot(shares, weighted, (0, 2))
    classes = np.arange(len(sums))
    slopes[classes, classes] += weighted.sum(axis=2)
    return slopes / len(shares)
