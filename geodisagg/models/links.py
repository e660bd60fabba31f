"""The logit and probit links: from a linear predictor to probabilities and their derivatives."""

import math
from typing import Literal

import numba
import numpy as np
from scipy import special

Link = Literal["logit", "probit"]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(11, -1, -1))


def probability(predictor: np.ndarray, link: Link) -> np.ndarray:
    return special.expit(predictor) if link == "logit" else special.ndtr(predictor)


def quantile(share: np.ndarray, link: Link) -> np.ndarray:
    """The linear predictor that gives a share."""
    return special.logit(share) if link == "logit" else special.ndtri(share)


def density(predictor: np.ndarray, link: Link) -> np.ndarray:
    """The derivative of the probability."""
    if link == "logit":
        return special.expit(predictor) * special.expit(-predictor)
    return np.exp(-0.5 * predictor**2 - _LOG_ROOT_TWO_PI)


def log_likelihood(predictor: np.ndarray, found: np.ndarray, link: Link) -> np.ndarray:
    """Each observation's log-probability."""
    signed = np.where(found, predictor, -predictor)
    return special.log_expit(signed) if link == "logit" else special.log_ndtr(signed)


def derivatives(
    predictor: np.ndarray, found: np.ndarray, weights: np.ndarray, link: Link
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted score and curvature (minus the second derivative), classes by points."""
    score, curvature = np.empty((2, *predictor.shape))
    predictor, found = np.ascontiguousarray(predictor), np.ascontiguousarray(found, dtype=np.uint8)
    weights = np.ascontiguousarray(weights)
    fill_derivatives(predictor, found, weights, link == "logit", score, curvature)
    return score, curvature


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def fill_derivatives(
    predictor: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
    logit: bool,
    score: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """`derivatives` for compiled callers."""
    for row in range(len(predictor)):
        if logit:
            for point in range(len(weights)):
                miss = 1.0 / (1.0 + _odds(predictor[row, point]))
                score[row, point] = weights[point] * (found[row, point] - 1.0 + miss)
                curvature[row, point] = weights[point] * miss * (1.0 - miss)
        else:
            for point in range(len(weights)):
                sign = 2.0 * found[row, point] - 1.0
                signed = sign * predictor[row, point]
                mills = _inverse_mills(signed)
                score[row, point] = weights[point] * sign * mills
                curvature[row, point] = weights[point] * mills * (mills + signed)


@numba.njit(inline="always")
def _odds(predictor: float) -> float:
    """``exp``, as the 64th power of a series: numba vectorises this, but not a call of ``exp``.

    The probability that it gives is right to 1e-13.
    """
    small, odds = min(max(predictor, -40.0), 40.0) / 64, 0.0
    for coefficient in _TAYLOR:
        odds = odds * small + coefficient
    for _ in range(6):
        odds *= odds
    return odds


@numba.njit(inline="always")
def _inverse_mills(z: float) -> float:
    """The normal density over the distribution function."""
    if z < -35:  # both are about to underflow, so take Laplace's continued fraction
        return -z - 1 / (z + 2 / (z + 3 / (z + 4 / z)))
    return 2 * math.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI) / math.erfc(-z / math.sqrt(2))
