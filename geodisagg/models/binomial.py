"""Binomial regressions of many classes on one design matrix, fitted together by Newton's method."""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from geodisagg.models.links import Link, derivatives, quantile

_TOLERANCE = 1e-4
"""A step this short is the last. Convergence is quadratic, so the error left is near its square."""

_MOST_ITERATIONS = 30
_LONGEST_STEP = 4.0


class Design:
    """Weighted points, and the outer products that turn all their Hessians into one product.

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
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        return _outer_products(self.columns)

    def gram(self, factors: np.ndarray) -> np.ndarray:
        """``Σ_i f_i x_i x_i'`` for each row ``f`` of the factors."""
        products, position = self._products
        return (factors @ products.T).take(position, axis=1)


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
        Coefficients to start from; by default, each class's frequency with no slopes.
    """
    shape = len(found), len(design.columns)
    free = np.full(shape, active, dtype=bool)
    precision, centre = np.full(shape, ridge, dtype=float), np.full(shape, toward, dtype=float)
    found = np.ascontiguousarray(found).view(np.uint8)
    if start is None:
        start = np.zeros(shape)
        start[:, 0] = quantile((found @ design.weights + 0.5) / (design.weights.sum() + 1), link)
    coefficients = np.ascontiguousarray(np.where(free, start, centre))
    converged = _maximise(design, found, link, coefficients, free, precision, centre)

    score, curvature = derivatives(coefficients @ design.columns, found, design.weights, link)
    bread = _inverses(design.gram(curvature), free, precision)
    meat = design.gram(np.square(score, out=score)) + precision[:, None] * np.eye(shape[1])
    return BinomialFit(coefficients, bread @ meat @ bread, bread, converged)


def _maximise(
    design: Design,
    found: np.ndarray,
    link: Link,
    coefficients: np.ndarray,
    active: np.ndarray,
    ridge: np.ndarray,
    toward: np.ndarray,
) -> np.ndarray:
    """Update the coefficients in place, leaving out each class as soon as it has converged."""
    converged = np.zeros(len(found), dtype=bool)
    steps, slopes = np.zeros_like(coefficients), np.zeros(len(found))
    for _ in range(_MOST_ITERATIONS):
        rows = np.flatnonzero(~converged)
        if not len(rows):
            break
        current = coefficients[rows]
        score, curvature = derivatives(current @ design.columns, found[rows], design.weights, link)
        gradients = score @ design.columns.T - ridge[rows] * (current - toward[rows])
        hessians = design.gram(curvature)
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
def _outer_products(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of each pair of columns, and where each pair's product is found."""
    terms, points = columns.shape
    products = np.empty((terms * (terms + 1) // 2, points))
    position = np.empty((terms, terms), dtype=np.intp)
    pair = 0
    for i in range(terms):
        for j in range(i + 1):
            position[i, j] = position[j, i] = pair
            for point in range(points):
                products[pair, point] = columns[i, point] * columns[j, point]
            pair += 1
    return products, position
