"""The sums over points that a Newton step and a sandwich covariance need, for many classes."""

import numba
import numpy as np

from geodisagg.models.links import fill_derivatives

_TILE = 256
"""The points summed at once: few enough for their arrays to stay in the processor's cache."""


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
