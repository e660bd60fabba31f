"""What a unit's history says of its random effect, and the mean of a censored variable."""

import numpy as np
from scipy.special import ndtr, softmax

from geodisagg.models.tobit.censored import generalised_residuals, log_density, single_terms

_GRID = np.linspace(0, 1, 49)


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
    high = np.abs(z).max(axis=0) + 8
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
