"""Binomial regressions of many classes on one design matrix, fitted together by Newton's method.

The way to the maximum is found in single precision, which is twice as quick, and the last step
is taken in double precision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geodisagg.models.links import Link, quantile
from geodisagg.models.local_logit import kernels
from geodisagg.models.local_logit.kernels import Ascent

_WIDEST_START = 4.0  # the variance of the predictor: skewed terms would make it overshoot


class _Precision(NamedTuple):
    """A step below `tolerance` is the last. The error that it leaves is near its square."""

    one: np.floating
    tolerance: float
    most_steps: int


_SINGLE = _Precision(np.float32(1), 3e-4, 12)
_ROUGH = _Precision(np.float32(1), 1e-4, 12)
_DOUBLE = _Precision(np.float64(1), 4e-7, 31)
_ROUNDING = 1e-6  # of a sum in single precision
_STUCK = 1e-5  # a step after which single precision can tell no more


class Design:
    """Weighted points, laid out term by term.

    Parameters
    ----------
    matrix
        Points by terms, on a scale near one. The first term is the intercept.
    weights
        Each point's weight in the likelihood.
    """

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.columns = np.ascontiguousarray(matrix.T, dtype=float)
        self.weights = np.ascontiguousarray(weights, dtype=float)

    @cached_property
    def range(self) -> np.ndarray:
        """The least and the largest value of each term."""
        return np.array([self.columns.min(axis=1), self.columns.max(axis=1)])

    def hessians(
        self, coefficients: np.ndarray, found: np.ndarray, link: Link, rough: bool = False
    ) -> np.ndarray:
        """Of all terms, for each class."""
        ascent = _begin(self, found, link, True, 0.0, 0.0, coefficients)
        _Points(self, found, link).add_up(
            ascent, np.arange(len(found)), _ROUGH if rough else _DOUBLE, robust=False
        )
        return ascent.sums[:, 1]


class _Points(NamedTuple):
    design: Design
    found: np.ndarray
    link: Link

    def add_up(self, ascent: Ascent, rows: np.ndarray, precision: _Precision, robust: bool) -> None:
        columns, weights = self.design.columns, self.design.weights
        points = columns, weights, self.found.view(np.uint8), self.link == "logit"
        kernels.add_up(
            *points, ascent.coefficients, ascent.active, rows, robust, precision.one, ascent.sums
        )

    def climb(
        self, ascent: Ascent, rows: np.ndarray, precision: _Precision, robust: bool
    ) -> np.ndarray:
        """Bring some classes to their maximum, and return those that did not get there."""
        ascent.step[rows] = ascent.slope[rows] = 0
        for _ in range(precision.most_steps):
            if not len(rows):
                break
            self.add_up(ascent, rows, precision, robust)
            kernels.advance(ascent, rows)
            rows = rows[~(ascent.length[rows] < precision.tolerance)]
        return rows


@dataclass(frozen=True)
class BinomialFit:
    """One row per class. Terms that were held fixed have zeros in both matrices.

    Attributes
    ----------
    coefficients
        Classes by terms.
    covariance
        The sandwich ``H⁻¹ (B + R) H⁻¹``, with ``B`` the outer product of the weighted scores.
    inverse_hessian
        ``H⁻¹``, where ``H`` includes the ridge ``R``.
    converged
        False where the coefficients run off to infinity, as they do under separation.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    inverse_hessian: np.ndarray
    converged: np.ndarray


def fit_binomial(
    design: Design,
    found: np.ndarray,
    *,
    link: Link = "logit",
    active: np.ndarray | bool = True,
    ridge: np.ndarray | float = 0.0,
    toward: np.ndarray | float = 0.0,
    start: np.ndarray | None = None,
    rough: bool = False,
) -> BinomialFit:
    """Maximise ``Σ_i w_i log P(y_i | x_i'β) - ½ Σ_j ridge_j (β_j - toward_j)²`` for each class.

    Parameters
    ----------
    design
        The points that all classes share.
    found
        Booleans, classes by points.
    link
        ``"logit"`` or ``"probit"``.
    active, ridge, toward
        Each broadcasts to classes by terms. A term that is not active is held at ``toward``.
    start
        Coefficients to start from; by default, those of a linear discriminant.
    rough
        Stop before double precision, and take the inverse Hessian for the covariance.
    """
    ascent = _begin(design, found, link, active, ridge, toward, start)
    points, first = _Points(design, np.ascontiguousarray(found), link), ascent.coefficients.copy()
    rows = np.arange(len(found))
    lost = points.climb(ascent, rows, _ROUGH if rough else _SINGLE, robust=False)
    ascent.coefficients[lost] = first[lost]  # rounding may have led them astray
    converged = np.ones(len(found), dtype=bool)
    converged[points.climb(ascent, lost if rough else rows, _DOUBLE, robust=not rough)] = False
    covariance = bread = ascent.inverse
    if not rough:
        covariance = (
            bread @ (ascent.sums[:, 2] + ascent.ridge[:, None] * np.eye(bread.shape[1])) @ bread
        )
    return BinomialFit(ascent.coefficients, covariance, bread, converged)


def choose_terms(
    design: Design,
    found: np.ndarray,
    critical: float,
    *,
    link: Link,
    active: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Remove each class's slopes, weakest first, while one has a robust z below `critical`.

    Returns which terms stay active, and coefficients near their maximum without the ridge.
    """
    ascent = _begin(design, found, link, active, ridge, 0.0, start)
    points = _Points(design, np.ascontiguousarray(found), link)
    reach, settled = np.abs(design.range).max(axis=0), np.zeros(len(found), dtype=bool)
    rows = np.arange(len(found))
    for _ in range(_SINGLE.most_steps + 2 * len(reach)):
        points.add_up(ascent, rows, _SINGLE, robust=True)
        kernels.advance(ascent, rows)
        kernels.remove_weakest(ascent, rows, critical, reach, _ROUNDING, settled)
        if not len(rows := rows[~(settled[rows] | (ascent.length[rows] < _STUCK))]):
            break
    while len(rows := np.flatnonzero(~settled)):  # too close to call
        points.climb(ascent, rows, _DOUBLE, robust=True)
        kernels.remove_weakest(ascent, rows, critical, reach, 0.0, settled)
    lifted = ascent.inverse @ (ascent.ridge * ascent.coefficients)[..., None]
    return ascent.active, ascent.coefficients + lifted[..., 0]


def _begin(
    design: Design,
    found: np.ndarray,
    link: Link,
    active: np.ndarray | bool,
    ridge: np.ndarray | float,
    toward: np.ndarray | float,
    start: np.ndarray | None,
) -> Ascent:
    count, terms = shape = len(found), len(design.columns)
    free = np.full(shape, active, dtype=bool)
    precision, centre = np.full(shape, ridge, dtype=float), np.full(shape, toward, dtype=float)
    if start is None:
        start = _discriminant(design, found, link)
    return Ascent(
        np.ascontiguousarray(np.where(free, start, centre)),
        free,
        precision,
        centre,
        sums=np.zeros((count, 3, terms, terms)),
        inverse=np.zeros((count, terms, terms)),
        step=np.zeros(shape),
        slope=np.zeros(count),
        length=np.zeros(count),
    )


def _discriminant(design: Design, found: np.ndarray, link: Link) -> np.ndarray:
    """Coefficients that are near the logit's for normal terms. The probit gets no slopes."""
    weight, hits = design.weights.sum() + 1, found @ design.weights
    share = (hits + 0.5) / weight
    start = np.zeros((len(found), len(design.columns)))
    start[:, 0] = quantile(share, link)
    if link == "logit":
        mean = design.columns[1:] @ design.weights / weight
        centred = design.columns[1:] - mean[:, None]
        weighted = centred * design.weights
        scatter = weighted @ centred.T + np.eye(len(mean))
        slopes = np.linalg.solve(scatter, weighted @ found.T) / (share * (1 - share))
        spread = (slopes * (scatter @ slopes)).sum(axis=0) / weight
        slopes /= np.sqrt(np.maximum(spread / _WIDEST_START, 1))
        start[:, 0] -= mean @ slopes + (0.5 - share) * np.minimum(spread, _WIDEST_START)
        start[:, 1:] = slopes.T
    return start
