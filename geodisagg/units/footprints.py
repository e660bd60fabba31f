"""Which cells each unit holds."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
from rasterio.windows import Window

from geodisagg.core.compiling import compiled
from geodisagg.io import scratch
from geodisagg.units.grid import Grid, cell_index
from geodisagg.units.outlines import polygon_at

NO_UNIT = 0

_NUMBERS_PER_RUN = 32  # that work on a chunk may hold at once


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

    def chunks(self) -> Iterator[np.ndarray]:
        """The runs in order, a few at a time: a continent has too many to copy."""
        return (self.runs[rows] for rows in scratch.batches(len(self.runs), _NUMBERS_PER_RUN))

    @cached_property
    def last_id(self) -> int:
        return int(max(runs[:, 3].max() for runs in self.chunks()))

    def count_cells(self) -> int:
        return int(sum((runs[:, 2] - runs[:, 1]).sum(dtype=np.int64) for runs in self.chunks()))

    def in_rows(self, top: int, bottom: int) -> np.ndarray:
        """The runs from the row `top` up to the row `bottom`."""
        first, last = (bisect_left(self.runs[:, 0], row) for row in (top, bottom))
        return self.runs[first:last]

    def paint(self, window: Window) -> np.ndarray:
        """The unit id of each cell of a window, `NO_UNIT` where there is none."""
        top, left = int(window.row_off), int(window.col_off)
        ids = np.full((window.height, window.width), NO_UNIT, dtype=np.int32)
        _paint(self.in_rows(top, top + window.height), top, left, ids)
        return ids

    def unit_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The unit id at each position in the grid's CRS, `NO_UNIT` where there is none."""
        if self.shapes is not None:
            return polygon_at(self.shapes, self.grid.own_x(x), y) + 1
        column, row = map(cell_index, self.grid.place(self.grid.own_x(x), y))
        cells = row * self.grid.columns + column
        order = np.argsort(cells)
        cells, run, done = cells[order], np.full((len(order), 4), NO_UNIT, np.int32), 0
        for runs in self.chunks():
            # The first run to end after the cell; the running maximum steps over shared cells.
            ends = runs[:, 0].astype(np.int64) * self.grid.columns + runs[:, 2]
            ends = np.maximum.accumulate(ends)
            here = slice(done, max(done, np.searchsorted(cells, ends[-1])))
            run[order[here]] = runs[np.searchsorted(ends, cells[here], side="right")]
            done = here.stop
        inside = (run[:, 0] == row) & (run[:, 1] <= column) & (column < run[:, 2])
        return np.where(inside, run[:, 3], NO_UNIT)

    def moments(self, ids: np.ndarray) -> np.ndarray:
        """Over each of these units' cells, the mean column, row and sum of their squares."""
        sums = np.zeros((4, self.last_id + 1))
        for runs in self.chunks():
            row, start, stop, unit = runs.T.astype(np.intp, order="C")
            cells, across, down = (stop - start).astype(float), (start + stop) / 2, row + 0.5
            square = across**2 + down**2 + (cells**2 + 1) / 12
            for total, values in zip(sums, (1, across, down, square), strict=True):
                np.add.at(total, unit, cells * values)
        return sums[1:, ids] / sums[0, ids]


@compiled()
def _paint(runs: np.ndarray, top: int, left: int, ids: np.ndarray) -> None:
    for index in range(len(runs)):
        row, start, stop = runs[index, 0] - top, runs[index, 1] - left, runs[index, 2] - left
        if 0 <= row < len(ids):
            for column in range(max(start, 0), min(stop, ids.shape[1])):
                ids[row, column] = runs[index, 3]


def in_order(runs: np.ndarray) -> np.ndarray:
    """Runs sorted as `Footprints` holds them."""
    places = (runs[:, 0].astype(np.int64) << 32) | runs[:, 1]
    return runs.take(np.argsort(places, kind="stable"), axis=0)


def find_runs(labels: np.ndarray) -> np.ndarray:
    """The runs of equal labels along each row, in the layout of `Footprints`, without those < 0."""
    starts = np.ones(labels.shape, dtype=bool)
    starts[:, 1:] = labels[:, 1:] != labels[:, :-1]
    first = np.flatnonzero(starts)
    row, column = np.divmod(first, labels.shape[1])
    stop = column + np.diff(first, append=labels.size)
    runs = np.column_stack([row, column, stop, labels.flat[first]]).astype(np.int32)
    return runs[runs[:, 3] >= 0]
