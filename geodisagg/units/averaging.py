"""Average a raster over the cells of a grid, as GDAL's warper does but several times as fast.

A projection is smooth, so a polynomial through a few projected points places every corner.
"""

import math
from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable
from numpy.polynomial.chebyshev import chebpts2, chebvander

from geodisagg.core.compiling import compiled

_DEGREE = 10
_CHECKS = np.linspace(-1, 1, 16)
_SLIVER = 1e-7  # of a raster's cell: a smaller overlap is rounding noise

Placing = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def place_corners(place: Placing, shape: tuple[int, int], tolerance: float) -> np.ndarray | None:
    """The raster's column and row at each corner of a grid's cells, given those of any place.

    None where the projection is not smooth enough, as at a pole or across the date line.
    """
    rows, columns = shape

    def exact(steps: np.ndarray) -> np.ndarray:
        return np.array(place(*np.meshgrid((steps + 1) / 2 * columns, (steps + 1) / 2 * rows)))

    nodes = chebpts2(_DEGREE + 1)
    at_nodes, to_terms = exact(nodes), np.linalg.inv(chebvander(nodes, _DEGREE))
    if not np.isfinite(at_nodes).all():
        return None

    def fitted(down: np.ndarray, across: np.ndarray) -> np.ndarray:
        left, right = (chebvander(steps, _DEGREE) @ to_terms for steps in (down, across))
        return left @ at_nodes @ right.T

    if not np.abs(fitted(_CHECKS, _CHECKS) - exact(_CHECKS)).max() < tolerance:
        return None
    return fitted(np.linspace(-1, 1, rows + 1), np.linspace(-1, 1, columns + 1))


def average(values: np.ndarray, corners: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mean of the known values in the box that each wanted cell's diagonal spans, or NaN.

    `values` is by row, column and layer, and the result by layer and cell.
    """
    means = np.empty((values.shape[2], np.count_nonzero(wanted)))  # NumPy's large pages are faster
    _average(values, corners[0], corners[1], wanted, means)
    return means


@compiled()
def _average(
    values: np.ndarray, column: np.ndarray, row: np.ndarray, wanted: np.ndarray, means: np.ndarray
) -> None:
    rows, columns, layers = values.shape
    cell = -1
    for i in range(wanted.shape[0]):
        for j in range(wanted.shape[1]):
            if not wanted[i, j]:
                continue
            cell += 1
            left, right, first_x, last_x = _span(column[i, j], column[i + 1, j + 1])
            top, bottom, first_y, last_y = _span(row[i, j], row[i + 1, j + 1])
            first_x, last_x = max(first_x, 0), min(last_x, columns - 1)
            first_y, last_y = max(first_y, 0), min(last_y, rows - 1)
            if first_x == last_x and first_y == last_y:
                for layer in range(layers):
                    means[layer, cell] = values[first_y, first_x, layer]
                continue
            for layer in range(layers):
                total = weights = 0.0
                for y in range(first_y, last_y + 1):
                    height = max(min(bottom, y + 1) - max(top, y), _SLIVER)
                    for x in range(first_x, last_x + 1):
                        if not math.isnan(values[y, x, layer]):
                            weight = height * max(min(right, x + 1) - max(left, x), _SLIVER)
                            total += weight * values[y, x, layer]
                            weights += weight
                means[layer, cell] = total / weights if weights else np.nan


@register_jitable
def _span(one: float, other: float) -> tuple[float, float, int, int]:
    """Both ends in order, and the first and last cell between them."""
    low, high = min(one, other), max(one, other)
    first = math.floor(low + _SLIVER)
    return low, high, first, max(math.floor(high - _SLIVER), first)
