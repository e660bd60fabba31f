"""The logit and probit links: from a linear predictor to probabilities and their derivatives."""

from typing import Literal

import numba
import numpy as np
from scipy import special

Link = Literal["logit", "probit"]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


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
    """Weighted score and curvature (minus the second derivative), classes by points.

    The predictor is overwritten: these arrays are large, and allocating them is costly.
    """
    if link == "logit":
        with np.errstate(over="ignore"):
            odds = np.exp(predictor, out=predictor)  # numpy's exp is vectorised, numba's is not
        return _logit_derivatives(odds, found, weights)
    sign = np.where(found, 1.0, -1.0)
    signed = sign * predictor
    mills = np.exp(-0.5 * signed**2 - _LOG_ROOT_TWO_PI - special.log_ndtr(signed))
    return weights * sign * mills, weights * mills * (mills + signed)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _logit_derivatives(
    odds: np.ndarray, found: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    score = np.empty_like(odds)
    for row in range(odds.shape[0]):
        for point in range(odds.shape[1]):
            miss = 1.0 / (1.0 + odds[row, point])
            score[row, point] = weights[point] * (found[row, point] - 1.0 + miss)
            odds[row, point] = weights[point] * miss * (1.0 - miss)
    return score, odds
