"""Distances from points to a region, and the weights that fall with them."""

from typing import Literal

import numba
import numpy as np
import shapely

Kernel = Literal["tricube", "gaussian", "bisquare"]

_GAUSSIAN_REACH = 4.0
"""Bandwidths beyond which a Gaussian weight, by then 0.0003, counts as zero."""

_OUTLINE_TOLERANCE = 0.005
"""How far a simplified outline may stray, as a share of the square root of the region's area."""


def kernel_weights(distances: np.ndarray, bandwidth: float, kernel: Kernel) -> np.ndarray:
    """Weights that are one at no distance and fall to zero."""
    ratio = distances / bandwidth
    if kernel == "gaussian":
        return np.where(ratio < _GAUSSIAN_REACH, np.exp(-0.5 * ratio**2), 0.0)
    power = 3 if kernel == "tricube" else 2
    return (1 - np.minimum(ratio, 1) ** power) ** power


def outline(shape: shapely.Geometry) -> np.ndarray:
    """A shape's simplified boundary, as rows of ``x0, y0, x1, y1``."""
    simple = shape.simplify(_OUTLINE_TOLERANCE * np.sqrt(shape.area))
    lines = shapely.get_parts(simple.boundary if simple.area else simple)
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    following = np.arange(len(line))
    following[:-1] += line[1:] == line[:-1]
    return np.hstack([vertices, vertices[following]])


@numba.njit(cache=True, nogil=True, error_model="numpy")
def distances_to(segments: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each point's distance to the nearest segment of an outline."""
    nearest = np.full(len(x), np.inf)
    for row in range(len(segments)):
        x0, y0 = segments[row, 0], segments[row, 1]
        dx, dy = segments[row, 2] - x0, segments[row, 3] - y0
        scale = 1.0 / max(dx * dx + dy * dy, 1e-30)
        for point in range(len(x)):
            east, north = x[point] - x0, y[point] - y0
            along = min(max((east * dx + north * dy) * scale, 0.0), 1.0)
            nearest[point] = min(
                nearest[point], (east - along * dx) ** 2 + (north - along * dy) ** 2
            )
    return np.sqrt(nearest)
