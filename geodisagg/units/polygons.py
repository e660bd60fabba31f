"""Trace the outline of each unit from its runs of cells.

GDAL's tracer needs the whole raster at once and hands over one Python object per vertex. This
one reads runs, so its cost follows the length of the borders.
"""

import numpy as np
from numba import njit

from geodisagg.units.grid import Grid


def trace_rings(runs: np.ndarray, grid: Grid) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """For runs sorted by unit: the vertices, and where each ring, part and unit starts."""
    first_run = _connect(runs)
    is_first = first_run == np.arange(len(runs))
    order = np.argsort(first_run, kind="stable")
    corner_part, row, column, vertical_partner = _corners(
        runs[order], first_run[order], *grid.shape
    )
    path, ring_starts = _walk(vertical_partner)
    part_starts = _starts(corner_part[path[ring_starts[:-1]]])
    xy = np.column_stack(grid.position(column[path], row[path]))
    return xy, (ring_starts, part_starts, _starts(runs[is_first, 3]))


def _starts(groups: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(groups, prepend=-1, append=-1))


@njit(cache=True, nogil=True)
def _corners(runs: np.ndarray, part: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """For runs sorted by part: each corner's part, row, column and vertical partner, in that order.

    Every run adds its four corners with alternating signs, and those inside a part cancel. Along
    any grid line the rest pair off into edges: first with second, and so on. Where a part touches
    itself diagonally the corner comes twice, and is paired so that rings go around the empty
    cells, which keeps every ring simple.
    """
    width, ends = columns + 1, 2 * len(runs)
    tops = np.full(ends + 1, np.iinfo(np.int64).max - width)
    for index in range(ends):
        run = index // 2
        tops[index] = (part[run] * (rows + 1) + runs[run, 0]) * width + runs[run, 1 + index % 2]
    corners = np.empty((4, 2 * ends), dtype=np.int64)
    unpaired = np.full(width, -1)
    top = bottom = count = 0
    while bottom < ends:
        place = min(tops[top], tops[bottom] + width)
        sign = end = 0
        while tops[top] == place:
            sign += 1 - 2 * (top % 2)
            end = top
            top += 1
        while tops[bottom] + width == place:
            sign -= 1 - 2 * (bottom % 2)
            end = bottom
            bottom += 1
        run = end // 2
        row, column = runs[run, 0] + (tops[end] != place), runs[run, 1 + end % 2]
        for step in range(abs(sign)):
            corner = count + (1 - step if sign == 2 else step)
            corners[0, corner], corners[1, corner], corners[2, corner] = part[run], row, column
            above = unpaired[column]
            if above < 0:
                unpaired[column] = corner
            else:
                corners[3, corner], corners[3, above], unpaired[column] = above, corner, -1
        count += abs(sign)
    return corners[:, :count]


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
