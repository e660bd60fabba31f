"""Tiles, which give each unit a place: their size, their shape, and what stands in for them."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numba.extending import register_jitable

from geodisagg.core.compiling import compiled
from geodisagg.core.runner import Runner
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Bounds, Grid
from geodisagg.units.maps import RasterMap, Slope, values_at
from geodisagg.units.settings import TileShape
from geodisagg.units.site import Site

_SIDES = np.array([100, 200, 500, 1000, 2000, 5000, 10_000])
_TILES_WANTED = 2500
_FEWEST_CELLS = 4  # along a side
_JITTER = 0.2  # of a tile, each way
_PULL = 0.4  # the most that unlike land adds to a squared distance in tiles
_MARGIN = 4  # samples around a cell that its seeds may need
_SAMPLE_ROWS_AT_ONCE = 64


def default_tile(hectares: float, cell: float = 0) -> float:
    """The round side in metres that gives about 2,500 tiles, but at most 10 km."""
    wanted = np.sqrt(hectares * 1e4 / _TILES_WANTED)
    side = _SIDES[np.abs(np.log(_SIDES / wanted)).argmin()]
    return float(max(side, _FEWEST_CELLS * float(f"{cell:.2g}")))


@dataclass(frozen=True)
class Squares:
    """Tiles on round coordinates. ``width`` and ``height`` are in the units of the grid's CRS."""

    width: float
    height: float

    def near(self, grid: Grid) -> Self:
        return self

    def keys(
        self, x: np.ndarray, y: np.ndarray, cover: np.ndarray, layers: dict[str, np.ndarray]
    ) -> list[np.ndarray]:
        """The row and column of the tile of each cell."""
        places = y / self.height, x / self.width
        return [np.floor(place + 1e-9).astype(np.int64) for place in places]


@dataclass(frozen=True)
class LandTiles:
    """Tiles around scattered seeds. A cell goes to the seed nearest in space and in the layers.

    Each cover has seeds of its own, so that no edge runs on from one cover into the next.
    ``samples`` holds the ``guides`` at every half tile, by row (northward), column and guide: the
    value, and its variance nearby. ``corner`` is the first one's row and column, counted from the
    CRS's origin.
    """

    width: float
    height: float
    guides: tuple[str, ...] = ()
    samples: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0, 2), np.float32))
    corner: tuple[int, int] = (0, 0)

    def near(self, grid: Grid) -> Self:
        """Only what the grid needs, so that a task stays small."""
        rows, columns = self._samples_around(grid.bounds)
        return replace(
            self, samples=self.samples[self._slices(rows, columns)], corner=(rows[0], columns[0])
        )

    def keys(
        self, x: np.ndarray, y: np.ndarray, cover: np.ndarray, layers: dict[str, np.ndarray]
    ) -> list[np.ndarray]:
        """The row and column of the seed of each cell."""
        values = np.empty((len(self.guides), len(x)), np.float32)
        for row, name in zip(values, self.guides, strict=True):
            row[:] = layers[name]
        samples = np.ascontiguousarray(self.samples)
        found = np.empty((2, len(x)), np.int64)  # NumPy's large pages are faster
        land = np.empty((4, len(values), 2), np.float32)
        around = np.empty((4, 2), np.int64), np.empty((4, 2)), land
        x, y = x / self.width, y / self.height
        _nearest_seeds(x, y, cover, values, samples, self.corner, around, found)
        return list(found)

    def guided_by(self, guides: dict[str, RasterMap], site: Site, runner: Runner) -> Self:
        """Sample the guides once, so that all windows see the same seeds."""
        rows, columns = self._samples_around(site.grid.bounds)
        whole = replace(self, guides=tuple(guides), corner=(rows[0], columns[0]))
        wanted = np.zeros((len(rows), len(columns)), dtype=bool)
        for bounds in site.regions.bounds.to_numpy():
            wanted[whole._slices(*self._samples_around(bounds))] = True
        row, column = np.nonzero(wanted)
        x, y = (columns[0] + column) * self.width / 2, (rows[0] + row) * self.height / 2
        strips = np.flatnonzero(np.diff(row // _SAMPLE_ROWS_AT_ONCE)) + 1
        tasks = [
            (list(guides.values()), site.grid.crs, places)
            for places in np.split(np.column_stack([x, y]), strips)
        ]
        values = np.full((*wanted.shape, len(guides)), np.nan)
        values[wanted] = np.vstack(list(runner.map(_sample, tasks, "Placing tiles", len(tasks))))
        samples = np.stack([values, _variance_nearby(values)], axis=-1, dtype=np.float32)
        return replace(whole, samples=samples)

    def _samples_around(self, bounds: Bounds) -> tuple[range, range]:
        west, south, east, north = bounds

        def between(low: float, high: float) -> range:
            return range(math.floor(2 * low) - _MARGIN, math.ceil(2 * high) + _MARGIN + 1)

        return (
            between(south / self.height, north / self.height),
            between(west / self.width, east / self.width),
        )

    def _slices(self, rows: range, columns: range) -> tuple[slice, ...]:
        return tuple(
            slice(max(part.start - first, 0), part.stop - first)
            for part, first in zip((rows, columns), self.corner, strict=True)
        )


Tiles = Squares | LandTiles


def lay_tiles(site: Site, side: float, shape: TileShape, runner: Runner) -> Tiles:
    """Tiles of about ``side`` metres across. Those of a few cells can only be squares."""
    grid = site.grid
    along_x, along_y = ground.metres_per_unit(grid.crs, *grid.centre)
    size = side / along_x, side / along_y
    if shape == "square" or side < (_FEWEST_CELLS - 0.5) * grid.cell_metres:
        return Squares(*size)
    # Edges would trace the pixels of a coarse raster, and fray on a slope, which is rough.
    guides = {
        layer.name: layer.map
        for _, layer in sorted(site.layers.items())
        if isinstance(layer.map, RasterMap)
        and not (layer.map.categorical or isinstance(layer.map.raster, Slope))
        and layer.map.cells_under(grid) * (side / grid.cell_metres) ** 2 >= _FEWEST_CELLS**2
    }
    return LandTiles(*size).guided_by(guides, site, runner) if guides else LandTiles(*size)


def _sample(task: tuple[list[RasterMap], str, np.ndarray]) -> np.ndarray:
    guides, crs, places = task
    return np.column_stack(values_at(guides, crs, *places.T))


def _variance_nearby(values: np.ndarray) -> np.ndarray:
    """Within a tile of each sample, so that a plain's gentle rise counts as much as a mountain."""
    known = ~np.isnan(values)
    filled = np.where(known, values, 0)
    count, total, squares = (_mean_nearby(filled**k * known) for k in range(3))
    count = np.maximum(count, 1e-9)
    # The floor lets rounding noise in a level layer move no edge.
    return np.maximum(squares / count - (total / count) ** 2, 1e-8 * filled**2 + 1e-30)


def _mean_nearby(values: np.ndarray) -> np.ndarray:
    """Over five samples by five, mirrored at the edges."""
    padded = np.pad(values, [(2, 2), (2, 2), (0, 0)], "symmetric")
    down = np.add.reduce([padded[k : k + len(values)] for k in range(5)])
    return np.add.reduce([down[:, k : k + values.shape[1]] for k in range(5)]) / 25


@compiled(error_model="numpy")
def _nearest_seeds(
    x: np.ndarray,
    y: np.ndarray,
    cover: np.ndarray,
    values: np.ndarray,
    samples: np.ndarray,
    corner: tuple[int, int],
    around: tuple[np.ndarray, np.ndarray, np.ndarray],
    found: np.ndarray,
) -> None:
    """Find the row and column of each cell's seed, of the four around it. Places are in tiles.

    `around` is room for those four: their rows and columns, places and samples.
    """
    guides, (first_row, first_column) = len(values), corner
    seeds, places, land = around
    east = north = 0.0
    row = half_column = 0
    for cell in range(len(x)):
        new_cover = cell == 0 or cover[cell] != cover[cell - 1]
        if new_cover:
            east, north = _scatter(cover[cell], 0, 0)
        here = math.floor(y[cell] - north), math.floor(2 * (x[cell] - east))
        if new_cover or here != (row, half_column):
            row, half_column = here
            for k in range(4):
                i = row + k // 2
                j = (half_column - i % 2) // 2 + k % 2  # odd rows are staggered
                across, up = _scatter(cover[cell], i, j)
                seeds[k, 0], seeds[k, 1] = i, j
                places[k, 0] = east + j + i % 2 / 2 + 2 * _JITTER * across
                places[k, 1] = north + i + 2 * _JITTER * up
                at = round(2 * places[k, 1]) - first_row, round(2 * places[k, 0]) - first_column
                for guide in range(guides):
                    land[k, guide, 0] = samples[at[0], at[1], guide, 0]
                    land[k, guide, 1] = samples[at[0], at[1], guide, 1]
        nearest, least = 0, np.inf
        for k in range(4):
            distance = (x[cell] - places[k, 0]) ** 2 + (y[cell] - places[k, 1]) ** 2
            if distance < least:
                for guide in range(guides):
                    gap = (values[guide, cell] - land[k, guide, 0]) ** 2
                    unlike = 0.5 if math.isnan(gap) else gap / (gap + land[k, guide, 1])
                    distance += _PULL / guides * unlike
                if distance < least:
                    nearest, least = k, distance
        found[0, cell], found[1, cell] = seeds[nearest, 0], seeds[nearest, 1]


@register_jitable
def _scatter(cover: int, row: int, column: int) -> tuple[float, float]:
    """Two numbers from -0.5 to 0.5 that look random, and depend on the arguments alone."""
    bits = np.uint64(1)
    for part in (cover, row, column, 0):
        bits = (bits + np.uint64(part)) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    return (bits >> np.uint64(32)) / 2**32 - 0.5, (bits & np.uint64(2**32 - 1)) / 2**32 - 0.5


def cut_into_parts(footprints: Footprints, area: pd.Series, side: float) -> pd.DataFrame:
    """The part of each unit in each square: ``area_ha``, ``x``, ``y``, indexed by unit id.

    Coordinates are in the grid's metric CRS. A unit's parts add up to its `area`.
    """
    grid = footprints.grid
    step = max(round(side / grid.cell_metres), 1)
    squares = -(-grid.rows // step), -(-grid.columns // step)
    found = (_sum_by_square(runs, step, squares) for runs in footprints.chunks())
    keys, sums = map(np.concatenate, zip(*found, strict=True))
    keys, part = np.unique(keys, return_inverse=True)
    cells, column, row = (np.bincount(part, values) for values in sums.T)
    unit = keys // math.prod(squares)
    centres = grid.position(column / cells, row / cells)
    x, y = ground.transformer(grid.crs, grid.metric_crs).transform(*centres)
    hectares = cells / np.bincount(unit, cells)[unit] * area.reindex(unit).to_numpy()
    return pd.DataFrame({"area_ha": hectares, "x": x, "y": y}, unit).dropna()


def _sum_by_square(
    runs: np.ndarray, step: int, squares: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """A key for each unit and square, with its cells and the sums of their columns and rows."""
    first = runs[:, 1] // step
    count = (runs[:, 2] - 1) // step - first + 1
    row, start, stop, unit = np.repeat(runs, count, axis=0).T.astype(np.int64, order="C")
    square = np.repeat(first - (count.cumsum() - count), count) + np.arange(len(row))
    left, right = np.maximum(start, square * step), np.minimum(stop, (square + 1) * step)
    part, keys = pd.factorize((unit * squares[0] + row // step) * squares[1] + square)
    weights = (1.0, (left + right) / 2, row + 0.5)
    return keys, np.column_stack([np.bincount(part, (right - left) * by) for by in weights])
