"""The moment estimator of Kapoor, Kelejian and Prucha (2007), with their partial weighting."""

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from geodisagg.models.tobit.dependence import Estimate
from geodisagg.models.weights import RHO_LIMIT


def fit_moments(
    residuals: np.ndarray, weights: sparse.csr_array
) -> tuple[Estimate, Estimate, float]:
    """ρ, the random effect's part of the innovations' variance, and that variance.

    Parameters
    ----------
    residuals
        Periods x units.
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
