"""Trace the outline of each unit from its runs of cells.

GDAL's tracer needs the whole raster at once and hands over one Python object per vertex. This
one reads runs, so its cost follows the length of the borders.
"""

import numpy as np
from numba.extending import register_jitable

from geodisagg.core.compiling import compiled
from geodisagg.units.grid import Grid


def trace_rings(runs: np.ndarray, grid: Grid) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """For runs sorted by unit: the vertices, and where each ring, part and unit starts."""
    first_run = np.arange(len(runs))
    _connect(runs, first_run)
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


def _corners(runs: np.ndarray, part: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """For runs sorted by part: each corner's part, row, column and vertical partner, in that order.

    Every run adds its four corners with alternating signs, and those inside a part cancel. Along
    any grid line the rest pair off into edges: first with second, and so on. Where a part touches
    itself diagonally the corner comes twice, and is paired so that rings go around the empty
    cells, which keeps every ring simple.
    """
    width = columns + 1
    tops = ((part * (rows + 1) + runs[:, 0]) * width)[:, None] + runs[:, 1:3]
    tops = np.append(tops, np.iinfo(np.int64).max - width)
    corners = np.empty((4, 4 * len(runs)), dtype=np.int64)
    return corners[:, : _pair_corners(runs, part, tops, np.full(width, -1), corners)]


@compiled()
def _pair_corners(
    runs: np.ndarray, part: np.ndarray, tops: np.ndarray, unpaired: np.ndarray, corners: np.ndarray
) -> int:
    """Fill the `corners` from the places of the runs' upper corners, and count them."""
    width, ends = len(unpaired), 2 * len(runs)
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
    return count


@compiled()
def _connect(runs: np.ndarray, parent: np.ndarray) -> None:
    """For runs sorted by unit, row and column: turn each one's number into its part's first."""
    above = 0
    for index in range(1, len(runs)):
        row, start, stop, unit = runs[index, 0], runs[index, 1], runs[index, 2], runs[index, 3]
        if runs[index - 1, 3] == unit and runs[index - 1, 0] == row and runs[index - 1, 2] == start:
            _join(parent, index, index - 1)
        # Past the runs that end before the cell above this one's first.
        while runs[above, 3] < unit or runs[above, 0] + (runs[above, 2] > start) < row:
            above += 1
        other = above
        while runs[other, 0] + 1 == row and runs[other, 1] < stop:
            _join(parent, index, other)
            other += 1
    for index in range(len(runs)):
        parent[index] = parent[parent[index]]


@register_jitable
def _join(parent: np.ndarray, one: int, other: int) -> None:
    while parent[one] != parent[other]:
        if parent[one] < parent[other]:
            one, other = other, one
        parent[one], one = parent[other], parent[one]


def _walk(vertical_partner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the edges into closed rings. A part's first ring is its shell, the rest are holes."""
    corners = len(vertical_partner)
    path = np.empty(corners + corners // 4, dtype=np.int64)
    ring_starts = np.zeros(corners // 4 + 1, dtype=np.int64)
    seen = np.zeros(corners, dtype=np.bool_)
    rings = _follow(vertical_partner, seen, path, ring_starts)
    return path[: ring_starts[rings]], ring_starts[: rings + 1]


@compiled()
def _follow(
    vertical_partner: np.ndarray, seen: np.ndarray, path: np.ndarray, ring_starts: np.ndarray
) -> int:
    length = rings = 0
    for first in range(len(seen)):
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
    return rings
