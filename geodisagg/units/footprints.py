"""Which cells each unit holds."""

from bisect import bisect_left
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
from numba import njit
from rasterio.windows import Window

from geodisagg.units.grid import Grid, cell_index
from geodisagg.units.outlines import polygon_at

NO_UNIT = 0


@dataclass(frozen=True)
class Footprints:
    """Units as runs of cells along the grid's rows, so size follows borders and not area.

    ``runs`` is an int32 array with the columns row, first column, column after the last, and
    ``unit_id``, sorted by row and first column. Runs overlap in one case only: a region that is
    too small to hold a cell's centre shares the cell that it lies in.

    ``shapes`` are the user's own polygons if those are the units: valid, in the grid's CRS, in the
    order of the unit ids, and indexed by their own ids as text. The runs are then only a picture
    of them, in which any polygon without a cell shares one.
    """

    grid: Grid
    runs: np.ndarray
    shapes: gpd.GeoSeries | None = None

    def paint(self, window: Window) -> np.ndarray:
        """The unit id of each cell of a window, `NO_UNIT` where there is none."""
        top, left = int(window.row_off), int(window.col_off)
        first, last = (bisect_left(self.runs[:, 0], row) for row in (top, top + window.height))
        ids = np.full((window.height, window.width), NO_UNIT, dtype=np.int32)
        _paint(self.runs[first:last], top, left, ids)
        return ids

    def unit_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The unit id at each position in the grid's CRS, `NO_UNIT` where there is none."""
        if self.shapes is not None:
            return polygon_at(self.shapes, self.grid.own_x(x), y) + 1
        column, row = map(cell_index, self.grid.place(self.grid.own_x(x), y))
        row_starts = self.runs[:, 0].astype(np.int64) * self.grid.columns
        cell = row * self.grid.columns + column
        # The first run to end after the cell; the running maximum steps over shared cells.
        ends = np.maximum.accumulate(row_starts + self.runs[:, 2])
        run = self.runs[np.minimum(np.searchsorted(ends, cell, side="right"), len(ends) - 1)]
        inside = (run[:, 0] == row) & (run[:, 1] <= column) & (column < run[:, 2])
        return np.where(inside, run[:, 3], NO_UNIT)


@njit(cache=True, nogil=True)
def _paint(runs: np.ndarray, top: int, left: int, ids: np.ndarray) -> None:
    for index in range(len(runs)):
        row, start, stop = runs[index, 0] - top, runs[index, 1] - left, runs[index, 2] - left
        if 0 <= row < len(ids):
            for column in range(max(start, 0), min(stop, ids.shape[1])):
                ids[row, column] = runs[index, 3]


def in_order(runs: np.ndarray) -> np.ndarray:
    """Runs sorted as `Footprints` holds them."""
    return runs[np.argsort((runs[:, 0].astype(np.int64) << 32) | runs[:, 1], kind="stable")]


def find_runs(labels: np.ndarray) -> np.ndarray:
    """The runs of equal labels along each row, in the layout of `Footprints`, without those < 0."""
    starts = np.ones(labels.shape, dtype=bool)
    starts[:, 1:] = labels[:, 1:] != labels[:, :-1]
    first = np.flatnonzero(starts)
    row, column = np.divmod(first, labels.shape[1])
    stop = column + np.diff(first, append=labels.size)
    runs = np.column_stack([row, column, stop, labels.flat[first]]).astype(np.int32)
    return runs[runs[:, 3] >= 0]
