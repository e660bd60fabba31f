"""Share out each unit over the cells of another grid in the same CRS."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

_ROWS_AT_ONCE = 512
_AREA_SAMPLES = 256
_EDGE_NOISE = 1e-7


class Regridding:
    """Works on the runs themselves, so a cell that two units share counts for both."""

    def __init__(self, footprints: Footprints) -> None:
        self._grid, self._runs = footprints.grid, footprints.runs
        self._cell_areas = _sampled_areas(self._grid)
        self._unit_areas = np.zeros(self._runs[:, 3].max())
        for runs in self._strips(0, self._grid.rows):
            np.add.at(self._unit_areas, runs[:, 3] - 1, self._areas(runs))

    def fractions(self, target: Grid) -> sparse.csr_array:
        """The fraction of each unit (columns, by id less one) in each cell (rows, row by row)."""
        grid = self._grid
        left, top = grid.place(target.west, target.north)
        width, height = target.cell_width / grid.cell_width, target.cell_height / grid.cell_height
        right, bottom = left + target.columns * width, top + target.rows * height
        fractions = sparse.csr_array((target.rows * target.columns, len(self._unit_areas)))
        for strip in self._strips(int(max(top, 0)), int(min(bottom + 1, grid.rows))):
            runs = strip[(strip[:, 2] > left) & (strip[:, 1] < right)]
            if not len(runs):
                continue
            rows, starts, stops, unit = runs[:, 0], runs[:, 1], runs[:, 2], runs[:, 3] - 1
            run, column, across = _cut(starts - left, stops - left, width, target.columns)
            piece, row, down = _cut(rows[run] - top, rows[run] + 1 - top, height, target.rows)
            of_unit = self._areas(runs) / self._unit_areas[unit]
            run, cell = run[piece], row * target.columns + column[piece]
            fractions += sparse.csr_array(
                (of_unit[run] * across[piece] * down, (cell, unit[run])), shape=fractions.shape
            )
        return fractions

    def _strips(self, top: int, bottom: int) -> Iterator[np.ndarray]:
        for row in range(top, bottom, _ROWS_AT_ONCE):
            limits = row, min(row + _ROWS_AT_ONCE, bottom)
            first, last = (bisect_left(self._runs[:, 0], limit) for limit in limits)
            yield self._runs[first:last]

    def _areas(self, runs: np.ndarray) -> np.ndarray:
        """In proportion to each run's true area, since cells in degrees shrink towards a pole."""
        middle = np.column_stack([runs[:, 0] + 0.5, (runs[:, 1] + runs[:, 2]) / 2])
        sample = middle / self._grid.shape * self._cell_areas.shape - 0.5
        cell_area = ndimage.map_coordinates(self._cell_areas, sample.T, order=1, mode="nearest")
        return cell_area * (runs[:, 2] - runs[:, 1])


def _sampled_areas(grid: Grid) -> np.ndarray:
    rows, columns = (min(count, _AREA_SAMPLES) for count in grid.shape)
    width, height = grid.cell_width * grid.columns / columns, grid.cell_height * grid.rows / rows
    coarse = replace(grid, cell_width=width, cell_height=height, columns=columns, rows=rows)
    return np.array(coarse.cell_hectares(), dtype=float)


def _cut(
    starts: np.ndarray, stops: np.ndarray, step: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut spans into ``count`` steps from zero: each piece's span, step and part of its span."""
    noise = _EDGE_NOISE * min(step, 1)
    first = np.clip(np.floor((starts + noise) / step), 0, count).astype(np.int64)
    pieces = np.clip(np.ceil((stops - noise) / step), 0, count).astype(np.int64) - first
    span = np.repeat(np.arange(len(starts)), pieces)
    index = np.arange(len(span)) + (first + pieces - pieces.cumsum())[span]
    length = np.minimum(stops[span], (index + 1) * step) - np.maximum(starts[span], index * step)
    return span, index, length / (stops - starts)[span]
