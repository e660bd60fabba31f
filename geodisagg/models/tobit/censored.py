"""The log-likelihood of one or two censored standard normal variables, with its derivatives.

An observation is a standardised value and a side: 0 if the value was seen, -1 if the variable
lies below it and 1 if above.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, ndtr, owens_t, roots_laguerre

# Below this part of its largest term, Owen's formula keeps too few digits.
_CANCELLATION = 1e-5
_NODES, _NODE_WEIGHTS = roots_laguerre(32)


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
    """The mean of each variable, given what was seen of it."""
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
