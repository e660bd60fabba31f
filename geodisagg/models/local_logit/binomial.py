"""Binomial regressions of many classes on one design matrix, fitted together by Newton's method."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from geodisagg.models.links import Link, fill_derivatives, quantile

_TOLERANCE = 1e-4
"""A step this short is the last. Convergence is quadratic, so the error left is near its square."""

_MOST_ITERATIONS = 30
_LONGEST_STEP = 4.0
_WIDEST_START = 4.0  # the variance of the predictor: skewed terms would make it overshoot

_TILE = 256
"""The points summed at once: few enough for their arrays to stay in the processor's cache."""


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
    """
    shape = len(found), len(design.columns)
    free = np.full(shape, active, dtype=bool)
    precision, centre = np.full(shape, ridge, dtype=float), np.full(shape, toward, dtype=float)
    found = np.ascontiguousarray(found, dtype=np.uint8)
    if start is None:
        start = _discriminant(design, found, link)
    coefficients = np.ascontiguousarray(np.where(free, start, centre))
    points = design.columns, design.weights, found, link == "logit"
    converged = _maximise(points, coefficients, free, precision, centre)

    _, hessians, scores = sums(points, coefficients, np.arange(len(found)), free, True)
    bread = _inverses(hessians, free, precision)
    meat = scores + precision[:, None] * np.eye(shape[1])
    return BinomialFit(coefficients, bread @ meat @ bread, bread, converged)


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


@numba.njit(cache=True, nogil=True)
def _maximise(
    points: tuple,
    coefficients: np.ndarray,
    active: np.ndarray,
    ridge: np.ndarray,
    toward: np.ndarray,
) -> np.ndarray:
    """Update the coefficients in place, leaving out each class as soon as it has converged."""
    robust: Any = np.bool_(False)  # a literal would make numba compile the sums twice
    converged = np.zeros(len(coefficients), dtype=np.bool_)
    steps, slopes = np.zeros_like(coefficients), np.zeros(len(coefficients))
    for _ in range(_MOST_ITERATIONS):
        rows = np.flatnonzero(~converged)
        if not len(rows):
            break
        gradients, hessians, _ = sums(points, coefficients, rows, active, robust)
        for index, row in enumerate(rows):
            for i in range(coefficients.shape[1]):
                gradients[index, i] -= ridge[row, i] * (coefficients[row, i] - toward[row, i])
        _advance(rows, gradients, hessians, active, ridge, coefficients, steps, slopes, converged)
    return converged


@numba.njit(cache=True, nogil=True)
def _advance(
    rows: np.ndarray,
    gradients: np.ndarray,
    hessians: np.ndarray,
    active: np.ndarray,
    ridge: np.ndarray,
    coefficients: np.ndarray,
    steps: np.ndarray,
    slopes: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Take a Newton step for each class, or take back half of a step that went far past the top.

    Overshooting is read from the slope along the last step, which spares a logarithm per point.
    """
    terms = range(coefficients.shape[1])
    for index, row in enumerate(rows):
        gradient, step = gradients[index], steps[row]
        slope = 0.0
        for i in terms:
            slope += gradient[i] * step[i]
        if slope < -slopes[row]:
            slopes[row] /= 2
            for i in terms:
                step[i] /= 2
                coefficients[row, i] -= step[i]
            continue
        inverse = hessians[index]
        _invert(inverse, active[row], ridge[row])
        length = 0.0
        for i in terms:
            step[i] = 0.0
            for j in terms:
                step[i] += inverse[i, j] * gradient[j]
            length = max(length, abs(step[i]))
        slopes[row] = 0.0
        for i in terms:
            step[i] /= max(1.0, length / _LONGEST_STEP)
            coefficients[row, i] += step[i]
            slopes[row] += gradient[i] * step[i]
        converged[row] = length < _TOLERANCE


@numba.njit(cache=True, nogil=True)
def _inverses(hessians: np.ndarray, active: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    for row in range(len(hessians)):
        _invert(hessians[row], active[row], ridge[row])
    return hessians


@numba.njit(cache=True, nogil=True)
def _invert(hessian: np.ndarray, active: np.ndarray, ridge: np.ndarray) -> None:
    """Invert the active block in place by sweeps. A flat direction gets a huge variance."""
    terms = range(len(hessian))
    for i in terms:
        hessian[i, i] += ridge[i]
        for j in terms:
            hessian[i, j] *= active[i] and active[j]
    for k in terms:
        if not active[k]:
            continue
        pivot = max(hessian[k, k], 1e-12)
        hessian[k, k] = 1.0
        for j in terms:
            hessian[k, j] /= pivot
        for i in terms:
            if i != k:
                factor = hessian[i, k]
                hessian[i, k] = 0.0
                for j in terms:
                    hessian[i, j] -= factor * hessian[k, j]


@numba.njit(cache=True, nogil=True)
def sums(
    points: tuple, coefficients: np.ndarray, rows: np.ndarray, active: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gradients, Hessians and, if ``robust``, outer products of the scores, for some classes.

    ``points`` holds the terms by points, the weights, what was found (classes by points), and
    whether the link is the logit. Terms that no class has active get zeros in the matrices.
    """
    columns, weights, found, logit = points
    count, terms = len(rows), len(columns)
    pairs, own = _pairs(active, rows), _tile(coefficients, rows, 0, terms)
    gradients = np.zeros((count, terms))
    hessians, scores = np.zeros((count, len(pairs))), np.zeros((count, len(pairs)))
    for start in range(0, len(weights), _TILE):
        stop = min(start + _TILE, len(weights))
        x, y = _tile(columns, np.arange(terms), start, stop), _tile(found, rows, start, stop)
        score, curvature = np.empty(y.shape), np.empty(y.shape)
        fill_derivatives(own @ x, y, weights[start:stop], logit, score, curvature)
        products = np.empty((stop - start, len(pairs)))  # this way round, BLAS is quickest
        for pair, (i, j) in enumerate(pairs):
            for point in range(stop - start):
                products[point, pair] = x[i, point] * x[j, point]
        _add_product(gradients, score, x.T)
        _add_product(hessians, curvature, products)
        if robust:
            _add_product(scores, score * score, products)
    return gradients, _symmetric(hessians, pairs, terms), _symmetric(scores, pairs, terms)


@numba.njit(cache=True, nogil=True)
def _pairs(active: np.ndarray, rows: np.ndarray) -> list[tuple[int, int]]:
    """Each pair of the terms that any of the classes has active, once."""
    used = np.zeros(active.shape[1], dtype=np.bool_)
    for row in rows:
        for i in range(len(used)):
            used[i] |= active[row, i]
    return [(i, j) for i in range(len(used)) for j in range(i + 1) if used[i] and used[j]]


@numba.njit(cache=True, nogil=True)
def _tile(matrix: np.ndarray, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """``matrix[rows, start:stop]``, which numba is slow at."""
    tile = np.empty((len(rows), stop - start), dtype=matrix.dtype)
    for index, row in enumerate(rows):
        part = matrix[row, start:stop]
        for column in range(len(part)):
            tile[index, column] = part[column]
    return tile


@numba.njit(cache=True, nogil=True)
def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    product = left @ right
    for row in range(total.shape[0]):
        for column in range(total.shape[1]):
            total[row, column] += product[row, column]


@numba.njit(cache=True, nogil=True)
def _symmetric(packed: np.ndarray, pairs: list[tuple[int, int]], terms: int) -> np.ndarray:
    matrices = np.zeros((len(packed), terms, terms))
    for row in range(len(packed)):
        for pair, (i, j) in enumerate(pairs):
            matrices[row, i, j] = matrices[row, j, i] = packed[row, pair]
    return matrices
