"""Trace the outline of each unit from its runs of cells.

GDAL's tracer needs the whole raster at once and hands over one Python object per vertex. This
one reads runs, so its cost follows the length of the borders.
"""

import numpy as np
import shapely
from numba import njit

from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

_RUNS_PER_BATCH = 500_000


def trace_polygons(footprints: Footprints) -> np.ndarray:
    """One valid MultiPolygon per unit, in the order of the unit ids."""
    order = np.argsort(footprints.runs[:, 3], kind="stable")
    unit = footprints.runs[order, 3]
    splits = np.unique(np.searchsorted(unit, unit[_RUNS_PER_BATCH::_RUNS_PER_BATCH]))
    batches = np.split(order, splits[splits > 0])
    return np.concatenate([_trace(footprints.runs[batch], footprints.grid) for batch in batches])


def _trace(runs: np.ndarray, grid: Grid) -> np.ndarray:
    first_runs, part = np.unique(_connect(runs), return_inverse=True)
    corner_part, row, column, tie = _corners(runs, part, grid)
    # Along any grid line a part's corners pair off into edges: first with second, and so on.
    down = np.lexsort((tie, row, corner_part * (grid.columns + 1) + column))
    vertical_partner = np.empty_like(down)
    vertical_partner[down] = down[np.arange(len(down)) ^ 1]
    path, ring_starts = _walk(vertical_partner)
    part_starts = _starts(corner_part[path[ring_starts[:-1]]])
    return shapely.from_ragged_array(
        shapely.GeometryType.MULTIPOLYGON,
        np.column_stack(grid.position(column[path], row[path])),
        (ring_starts, part_starts, _starts(runs[first_runs, 3])),
    )


def _starts(groups: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(groups, prepend=-1, append=-1))


def _corners(runs: np.ndarray, part: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """The corners of each part, sorted by part, row and column.

    Every run adds its four corners with alternating signs, and those inside a part cancel. Where
    a part touches itself diagonally the corner comes twice. ``tie`` then pairs the edges so that
    rings go around the empty cells, which keeps every ring simple.
    """
    width, height = grid.columns + 1, grid.rows + 1
    top = (part * height + runs[:, 0]) * width
    start, stop = top + runs[:, 1], top + runs[:, 2]
    places, inverse = np.unique([start, stop + width, stop, start + width], return_inverse=True)
    sign = np.bincount(inverse.ravel(), np.repeat([1, 1, -1, -1], len(runs))).astype(np.int64)
    places, sign = np.repeat(places, np.abs(sign)), np.repeat(sign, np.abs(sign))
    second = np.diff(places, prepend=-1) == 0
    line, column = np.divmod(places, width)
    return *np.divmod(line, height), column, second ^ (sign > 0)


@njit(cache=True, nogil=True)
def _connect(runs: np.ndarray) -> np.ndarray:
    """For runs sorted by unit, row and column: the first run of the part that each belongs to."""
    parent = np.arange(len(runs))
    above = 0
    for index in range(1, len(runs)):
        row, start, stop, unit = runs[index]
        previous = runs[index - 1]
        if previous[3] == unit and previous[0] == row and previous[2] == start:
            _join(parent, index, index - 1)
        while (runs[above, 3], runs[above, 0] + 1, runs[above, 2]) <= (unit, row + 0, start):
            above += 1
        other = above
        while runs[other, 0] + 1 == row and runs[other, 1] < stop:
            _join(parent, index, other)
            other += 1
    for index in range(len(runs)):
        parent[index] = parent[parent[index]]
    return parent


@njit(cache=True, nogil=True)
def _join(parent: np.ndarray, one: int, other: int) -> None:
    while parent[one] != parent[other]:
        if parent[one] < parent[other]:
            one, other = other, one
        parent[one], one = parent[other], parent[one]


@njit(cache=True, nogil=True)
def _walk(vertical_partner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the edges into closed rings. A part's first ring is its shell, the rest are holes."""
    corners = len(vertical_partner)
    path = np.empty(corners + corners // 4, dtype=np.int64)
    ring_starts = np.zeros(corners // 4 + 1, dtype=np.int64)
    seen = np.zeros(corners, dtype=np.bool_)
    length = rings = 0
    for first in range(corners):
        if seen[first]:
            continue
        corner = first
        while not seen[corner]:
            seen[corner] = seen[corner ^ 1] = True
            path[length], path[length + 1] = corner, corner ^ 1
            length += 2
            corner = vertical_partner[corner ^ 1]
        path[length] = first
        length += 1
        rings += 1
        ring_starts[rings] = length
    return path[:length], ring_starts[: rings + 1]
