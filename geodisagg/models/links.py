"""The logit and probit links: from a linear predictor to probabilities and their derivatives."""

import math
from typing import Literal

import numba
import numpy as np
from scipy import special

from geodisagg.core.compiling import compiled

Link = Literal["logit", "probit"]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_PADE = tuple(math.comb(6, power) / math.perm(12, power) / 8**power for power in range(7))
"""A polynomial ``P`` for which ``P(x) / P(-x)`` is Padé's approximant of ``exp(x / 8)``."""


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
    score, curvature = np.empty((2, predictor.size))
    hits, each = np.ravel(found).astype(np.uint8), np.tile(weights, len(predictor))
    fill_derivatives(predictor.ravel(), hits, each, link == "logit", score, curvature)
    return score.reshape(predictor.shape), curvature.reshape(predictor.shape)


@compiled(error_model="numpy", fastmath={"contract", "nnan", "nsz"})
def fill_derivatives(
    predictor: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
    logit: bool,
    score: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """`derivatives` of one class for compiled callers, in the precision of the arrays.

    numba vectorises a ratio of polynomials, but not a call of ``exp``. In double precision,
    the probability that it gives is right to 1e-14.
    """
    real = predictor.dtype.type
    if logit:
        c0, c2, c4, c6 = real(_PADE[0]), real(_PADE[2]), real(_PADE[4]), real(_PADE[6])
        c1, c3, c5 = real(_PADE[1]), real(_PADE[3]), real(_PADE[5])
        for point in range(len(found)):
            x = min(max(predictor[point], real(-40)), real(40))
            square = x * x
            even = c0 + square * (c2 + square * (c4 + square * c6))
            odd = x * (c1 + square * (c3 + square * c5))
            hit, miss = (even + odd) * (even + odd), (even - odd) * (even - odd)
            hit, miss = (hit * hit) * (hit * hit), (miss * miss) * (miss * miss)
            scale = real(1) / (hit + miss)
            weight = weights[point] * scale
            score[point] = weight * (miss if found[point] else -hit)
            curvature[point] = weight * (hit * miss * scale)
    else:
        for point in range(len(found)):
            sign = 2.0 * found[point] - 1.0
            signed = sign * predictor[point]
            mills = _inverse_mills(signed)
            score[point] = weights[point] * sign * mills
            curvature[point] = weights[point] * mills * (mills + signed)


@numba.njit(inline="always")
def _inverse_mills(z: float) -> float:
    """The normal density over the distribution function."""
    if z < -35:  # both are about to underflow, so take Laplace's continued fraction
        return -z - 1 / (z + 2 / (z + 3 / (z + 4 / z)))
    return 2 * math.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI) / math.erfc(-z / math.sqrt(2))
