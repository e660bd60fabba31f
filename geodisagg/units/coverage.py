"""The exact part of each cell that a polygon covers."""

import math
from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from numba.extending import register_jitable
from rasterio.windows import Window
from scipy import sparse

from geodisagg.core.compiling import compiled
from geodisagg.units.grid import Grid

NOISE = 1e-12
"""A smaller part of a cell is rounding noise."""

_BATCH_CELLS = 2**21
_POLYGON_COST = 100  # in cells: the memory that a polygon's edges take


def cells_under(
    polygons: gpd.GeoSeries, transform: Affine, shape: tuple[int, int]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """In batches: a polygon's position, a cell's number along the rows, and the part covered."""
    rows, columns = shape
    corners = [transform @ place for place in ((0, 0), (columns, 0), (columns, rows), (0, rows))]
    near = np.sort(polygons.sindex.query(shapely.Polygon(corners)))
    shapes = np.asarray(polygons.array)[near]
    bounds = shapely.bounds(shapes)
    finite = np.isfinite(bounds).all(axis=1)
    near, shapes, bounds = near[finite], shapes[finite], bounds[finite]
    places = np.array(~transform @ (bounds[:, [0, 0, 2, 2]], bounds[:, [1, 3, 1, 3]]))
    first = np.clip(np.floor(places.min(axis=2).T), 0, (columns, rows)).astype(np.int64)
    size = np.clip(np.ceil(places.max(axis=2).T), 0, (columns, rows)).astype(np.int64) - first
    batch = (size.prod(axis=1) + _POLYGON_COST).cumsum() // _BATCH_CELLS
    for own in np.split(np.arange(len(near)), np.flatnonzero(np.diff(batch)) + 1):
        if len(own):
            lines, owner = edges(shapes[own], transform)
            starts = np.searchsorted(owner, np.arange(len(own) + 1))
            polygon, cell, part = _covered_cells(lines, starts, first[own], size[own], columns)
            yield near[own][polygon], cell, part


class Spreading:
    """Distributes polygons over the cells of grids in their CRS, by true area."""

    def __init__(self, polygons: gpd.GeoSeries) -> None:
        self._polygons, self._bounds = polygons, tuple(polygons.total_bounds)
        self._areas: dict[tuple[float, float], np.ndarray] = {}

    def fractions(self, grid: Grid) -> sparse.csr_array:
        """The fraction of each polygon (columns) in each cell (rows, row by row)."""
        # Measured on the same cells, so that each polygon's fractions add up to one.
        if (size := (grid.cell_width, grid.cell_height)) not in self._areas:
            self._areas[size] = np.zeros(len(self._polygons))
            for window in grid.windows(grid.window_around(self._bounds)):
                self._areas[size] += self._hectares(grid.part(window)).sum(axis=0)
        fractions = self._hectares(grid)
        fractions.data /= self._areas[size][fractions.indices]
        return fractions

    def _hectares(self, grid: Grid) -> sparse.csr_array:
        hectares = sparse.csr_array((grid.rows * grid.columns, len(self._polygons)))
        if found := list(cells_under(self._polygons, grid.transform, grid.shape)):
            polygon, cell, part = map(np.concatenate, zip(*found, strict=True))
            part *= grid.cell_hectares().ravel()[cell]
            return sparse.csr_array((part, (cell, polygon)), shape=hectares.shape)
        return hectares


def edges(shapes: np.ndarray, transform: Affine) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (column, row, column, row), and the shape that each belongs to.

    On a north-up grid they run so that the inside adds up positive.
    """
    parts, shape = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    coordinates, ring = shapely.get_coordinates(rings, return_index=True)
    # From the corner first, since large coordinates would lose digits in the product.
    scaling = ~Affine(transform.a, transform.b, 0, transform.d, transform.e, 0)
    places = np.column_stack(scaling @ tuple((coordinates - (transform.c, transform.f)).T))
    joined = ring[:-1] == ring[1:]
    return np.hstack([places[:-1], places[1:]])[joined], shape[part[ring[:-1][joined]]]


@compiled()
def _covered_cells(
    edges: np.ndarray, starts: np.ndarray, first: np.ndarray, size: np.ndarray, columns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    most = (size[:, 0] * size[:, 1]).sum()
    polygons, cells, parts = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    count = 0
    for polygon in range(len(first)):
        left, top = first[polygon]
        own = edges[starts[polygon] : starts[polygon + 1]] - np.array([left, top, left, top])
        steps = np.zeros((size[polygon, 1], size[polygon, 0] + 1))
        _add_steps(own, steps)
        for row in range(size[polygon, 1]):
            covered = 0.0
            for column in range(size[polygon, 0]):
                covered += steps[row, column]
                if abs(covered) > NOISE:
                    polygons[count], parts[count] = polygon, abs(covered)
                    cells[count] = (top + row) * columns + left + column
                    count += 1
    return polygons[:count], cells[:count], parts[:count]


def coverage(edges: np.ndarray, window: Window) -> np.ndarray:
    """The exact fraction of each cell that the edges enclose."""
    corner = np.tile([window.col_off, window.row_off], 2)
    steps = np.zeros((window.height, window.width + 1))
    _add_steps(edges - corner, steps)
    return steps.cumsum(axis=1)[:, :-1]


@compiled()
def _add_steps(edges: np.ndarray, steps: np.ndarray) -> None:
    """How coverage changes from cell to cell along each row: an edge shades all to its right."""
    rows, columns = steps.shape[0], steps.shape[1] - 1
    for edge in range(len(edges)):
        x0, y0, x1, y1 = edges[edge, 0], edges[edge, 1], edges[edge, 2], edges[edge, 3]
        if y0 == y1:
            continue
        top, bottom = max(min(y0, y1), 0.0), min(max(y0, y1), rows)
        for row in range(int(top), math.ceil(bottom)):
            upper, lower = max(top, row), min(bottom, row + 1)
            height = lower - upper if y1 > y0 else upper - lower
            enters = x0 + (upper - y0) * (x1 - x0) / (y1 - y0)
            leaves = x0 + (lower - y0) * (x1 - x0) / (y1 - y0)
            left, right = min(enters, leaves), max(enters, leaves)
            shaded = 0.0
            for column in range(max(int(left), 0), min(int(max(right, 0.0)) + 2, columns)):
                now = height * _right_of(left - column, right - column)
                steps[row, column] += now - shaded
                shaded = now


@register_jitable
def _right_of(left: float, right: float) -> float:
    """The mean part of the cell from 0 to 1 that lies right of a line from left to right."""
    start, stop = min(max(left, 0.0), 1.0), min(max(right, 0.0), 1.0)
    if right - left < 1e-12:
        return 1 - start
    before = min(right, 0.0) - min(left, 0.0)
    return (before + (stop - start) * (1 - (start + stop) / 2)) / (right - left)
