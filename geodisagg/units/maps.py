"""Rasters and polygons behind one interface: values on a grid, and values at points."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from threading import Lock
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from pyproj import CRS
from rasterio.enums import Resampling
from rasterio.features import rasterize
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from geodisagg.io.longitudes import in_degrees
from geodisagg.io.rasters import Raster
from geodisagg.units import ground
from geodisagg.units.averaging import average, place_corners
from geodisagg.units.grid import WINDOW_SIDE, Bounds, Grid, cell_index

MISSING = -(2**62)
"""The key of a cell for which a map has no value."""

_MOST_CELLS_READ = 8 * WINDOW_SIDE**2
_WARP_TOLERANCE = 1e-3  # of a raster's cell; an exact warp takes twice as long
_RASTERIZING = Lock()  # rasterio swaps the warning filters there, which threads must not do at once


class Block(NamedTuple):
    """Some of a list of cells: their positions in it, their window, and their places in that."""

    members: np.ndarray
    window: Window
    row: np.ndarray
    column: np.ndarray


def blocks_of(row: np.ndarray, column: np.ndarray) -> Iterator[Block]:
    """Cells in groups that can be read at once."""
    keys = row // WINDOW_SIDE * 2**32 + column // WINDOW_SIDE
    for members in pd.Series(keys).groupby(keys).indices.values():
        top, left = int(row[members].min()), int(column[members].min())
        down, across = row[members] - top, column[members] - left
        window = Window(left, top, int(across.max()) + 1, int(down.max()) + 1)
        yield Block(members, window, down, across)


@dataclass(frozen=True)
class RasterMap:
    """A raster. On another grid, numbers are averaged and categories are picked.

    The pick is the majority if the raster is much finer, or else the one at the cell's centre.
    """

    raster: Raster
    categorical: bool
    much_finer: bool = False

    @property
    def extent(self) -> tuple[str, Bounds]:
        columns, rows = self.raster.columns, self.raster.rows
        x, y = self.raster.position([0, columns, 0, columns], [0, 0, rows, rows])
        return self.raster.crs, (x.min(), y.min(), x.max(), y.max())

    def fitted_to(self, grid: Grid) -> "RasterMap":
        """Decide once how to resample, so that all windows agree."""
        facing = self._facing(grid)
        return replace(facing, much_finer=facing.cells_under(grid) > 2)

    def _facing(self, grid: Grid) -> "RasterMap":
        x, _ = ground.transformer(grid.crs, self.raster.crs).transform(*grid.centre)
        return replace(self, raster=self.raster.facing(x))

    def cells_under(self, grid: Grid) -> float:
        """How many of the raster's cells the grid's central cell holds."""
        corners = grid.columns / 2 + np.array([0, 1, 1, 0]), grid.rows / 2 + np.array([0, 0, 1, 1])
        x, y = ground.transformer(grid.crs, self.raster.crs).transform(*grid.position(*corners))
        cell = np.column_stack(self.raster.place(x, y))
        return float(shapely.Polygon(cell).area) if np.isfinite(cell).all() else 0.0

    def near(self, grid: Grid) -> "RasterMap":
        return self

    def on(self, grid: Grid) -> np.ndarray:
        return self._facing(grid)._on(grid)

    def _on(self, grid: Grid) -> np.ndarray:
        if window := self._same_cells(grid):
            return self.raster.read(window)
        window = self._window_under(grid)
        if window is None:
            return np.full(grid.shape, np.nan)
        if window.width * window.height > _MOST_CELLS_READ and grid.shape != (1, 1):
            return self._by_halves(grid)
        if not self.categorical and (corners := self._corners(window, grid)) is not None:
            values, everywhere = self.raster.read(window), np.ones(grid.shape, dtype=bool)
            return average(values.reshape(*values.shape, 1), corners, everywhere).reshape(
                grid.shape
            )
        return self._warp(window, grid)

    def at(self, points: gpd.GeoSeries) -> np.ndarray:
        x, y = shapely.bounds(points.to_numpy())[:, :2].T
        return values_at([self], points.crs.to_wkt(), x, y)[0]

    def _blocks_at(self, crs: str, x: np.ndarray, y: np.ndarray) -> Iterator[Block]:
        column, row = self.raster.place(*ground.transformer(crs, self.raster.crs).transform(x, y))
        # On an edge the cell to the south counts, also when the raster is stored south-up.
        row = cell_index(row) if self.raster.transform.e < 0 else -1 - cell_index(-row)
        return blocks_of(row, cell_index(column))

    def _corners(self, window: Window, grid: Grid) -> np.ndarray | None:
        """The column and row in the raster's window of each corner of the grid's cells."""
        project = ground.transformer(grid.crs, self.raster.crs).transform

        def place(column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            column, row = self.raster.place(*project(*grid.position(column, row)))
            return column - window.col_off, row - window.row_off

        return place_corners(place, grid.shape, _WARP_TOLERANCE)

    def _warp(self, window: Window, grid: Grid) -> np.ndarray:
        """Through a file in memory, since rasterio's `reproject` may be off by 1/8 of a cell."""
        by_category = Resampling.mode if self.much_finer else Resampling.nearest
        middle, _ = self.raster.position(window.col_off + window.width / 2, window.row_off)
        # GDAL would otherwise look for longitudes between -180 and 180 alone.
        options = {"CENTER_LONG": str(middle)} if in_degrees(self.raster.crs) else {}
        with rasterio.Env(**options), MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                width=window.width,
                height=window.height,
                count=1,
                dtype="float64",
                crs=self.raster.crs,
                transform=self.raster.transform
                @ Affine.translation(window.col_off, window.row_off),
                nodata=np.nan,
            ) as file:
                file.write(self.raster.read(window), 1)
            with (
                memory.open() as file,
                WarpedVRT(
                    file,
                    src_crs=self.raster.crs,
                    crs=grid.crs,
                    transform=grid.transform,
                    width=grid.columns,
                    height=grid.rows,
                    resampling=by_category if self.categorical else Resampling.average,
                    tolerance=_WARP_TOLERANCE,
                ) as warped,
            ):
                return warped.read(1)

    def _same_cells(self, grid: Grid) -> Window | None:
        """The raster's window that matches the grid cell for cell, if there is one."""
        relative = ~self.raster.transform @ grid.transform
        column, row = round(relative.c), round(relative.f)
        aligned = relative.almost_equals(Affine.translation(column, row), precision=1e-7)
        if aligned and CRS(grid.crs).equals(self.raster.crs, ignore_axis_order=True):
            return Window(column, row, grid.columns, grid.rows)
        return None

    def _window_under(self, grid: Grid) -> Window | None:
        lattice = np.meshgrid(np.linspace(0, grid.columns, 33), np.linspace(0, grid.rows, 33))
        x, y = ground.transformer(grid.crs, self.raster.crs).transform(*grid.position(*lattice))
        finite = np.isfinite(x) & np.isfinite(y)
        if not finite.any():
            return None
        column, row = self.raster.place(x[finite], y[finite])
        left, top = max(math.floor(column.min()), 0), max(math.floor(row.min()), 0)
        right = min(math.ceil(column.max()), self.raster.columns)
        bottom = min(math.ceil(row.max()), self.raster.rows)
        if left >= right or top >= bottom:
            return None
        # GDAL weighs the outermost cells of its source wrongly, so a margin is read as well.
        return Window(left - 2, top - 2, right - left + 4, bottom - top + 4)

    def _by_halves(self, grid: Grid) -> np.ndarray:
        rows, columns = grid.shape
        if rows > columns:
            half = rows // 2
            halves = Window(0, 0, columns, half), Window(0, half, columns, rows - half)
        else:
            half = columns // 2
            halves = Window(0, 0, half, rows), Window(half, 0, columns - half, rows)
        parts = [self.on(grid.part(window)) for window in halves]
        return np.concatenate(parts, axis=0 if rows > columns else 1)


@dataclass(frozen=True)
class PolygonMap:
    """Polygons in the grid's CRS, with a number each. A cell takes the one at its centre."""

    polygons: gpd.GeoSeries
    values: np.ndarray

    @classmethod
    def numbered(cls, polygons: gpd.GeoSeries) -> "PolygonMap":
        """A map of each polygon's position in the series."""
        return cls(polygons, np.arange(len(polygons), dtype=float))

    @property
    def extent(self) -> tuple[str, Bounds]:
        return self.polygons.crs.to_wkt(), tuple(self.polygons.total_bounds)

    def near(self, grid: Grid) -> "PolygonMap":
        """Only what the grid needs, so that a task stays small."""
        bounds = grid.part(Window(-1, -1, grid.columns + 2, grid.rows + 2)).bounds
        hits = np.sort(self.polygons.sindex.query(shapely.box(*bounds)))
        clipped = self.polygons.iloc[hits].clip_by_rect(*bounds)
        kept = ~clipped.is_empty.to_numpy()
        return replace(self, polygons=clipped[kept], values=self.values[hits][kept])

    def on(self, grid: Grid) -> np.ndarray:
        values = np.full(grid.shape, np.nan)
        if len(self.polygons):
            shapes = zip(self.polygons, self.values, strict=True)
            with _RASTERIZING:
                rasterize(shapes, out=values, transform=grid.transform)
        return values

    def at(self, points: gpd.GeoSeries) -> np.ndarray:
        moved = points.to_crs(self.polygons.crs)
        polygon, point = moved.sindex.query(self.polygons, predicate="intersects")
        values = np.full(len(points), np.nan)
        values[point] = self.values[polygon]
        return values


Map = RasterMap | PolygonMap


def values_on(maps: Sequence[Map], grid: Grid, wanted: np.ndarray) -> list[np.ndarray]:
    """Each map's values in the wanted cells. Rasters with the same cells are averaged together."""
    found: dict[int, np.ndarray] = {}
    for alike in _by_lattice(maps):
        numeric = {k: one._facing(grid) for k, one in alike.items() if not one.categorical}
        if not (first := next(iter(numeric.values()), None)) or first._same_cells(grid):
            continue
        window = first._window_under(grid)
        if window is None or window.width * window.height * len(numeric) > _MOST_CELLS_READ:
            continue
        if (corners := first._corners(window, grid)) is not None:
            values = np.stack([one.raster.read(window) for one in numeric.values()], axis=-1)
            found.update(zip(numeric, average(values, corners, wanted), strict=True))
    return [found[k] if k in found else one.on(grid)[wanted] for k, one in enumerate(maps)]


def values_at(maps: Sequence[Map], crs: str, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Each map's values at some positions."""
    found = [
        one.at(gpd.GeoSeries.from_xy(x, y, crs=crs))
        if isinstance(one, PolygonMap)
        else np.full(len(x), np.nan)
        for one in maps
    ]
    for alike in _by_lattice(maps):
        for block in next(iter(alike.values()))._blocks_at(crs, x, y):
            for k, one in alike.items():
                found[k][block.members] = one.raster.read(block.window)[block.row, block.column]
    return found


def _by_lattice(maps: Sequence[Map]) -> list[dict[int, RasterMap]]:
    """The rasters by their positions in the list, in groups that have the same cells."""
    groups: dict[object, dict[int, RasterMap]] = defaultdict(dict)
    for k, one in enumerate(maps):
        if isinstance(one, RasterMap):
            raster = one.raster
            groups[raster.crs, raster.transform, raster.rows, raster.columns][k] = one
    return list(groups.values())


@dataclass(frozen=True)
class Slope(Raster):
    """An elevation raster in metres, read as its slope in per cent on its own cells."""

    def read(self, window: Window) -> np.ndarray:
        padded = Window(window.col_off - 1, window.row_off - 1, window.width + 2, window.height + 2)
        return slope_percent(super().read(padded), *self._cell_metres(window))

    def _cell_metres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Width and height by row: in degrees and in Mercator they change with latitude."""
        a, b, _, d, e, _ = self.transform[:6]
        width, height = np.hypot(a, d), np.hypot(b, e)
        rows = window.row_off + np.arange(window.height) + 0.5
        x, y = self.position(window.col_off + window.width / 2, rows)
        top_to_bottom = self.position(self.columns / 2, np.linspace(0, self.rows, 3))
        unit = ground.nominal_scale(self.crs, *top_to_bottom)
        along_x, along_y = (unit, unit) if unit else ground.measured_scale(self.crs, x, y)
        return np.reshape(width * along_x, (-1, 1)), np.reshape(height * along_y, (-1, 1))


def slope_percent(elevation: np.ndarray, width: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Horn's (1981) slope of all but the outermost cells, from the neighbours that have data."""
    slope = 100 * np.hypot(_rise(elevation) / width, _rise(elevation.T).T / height)
    return np.where(np.isnan(elevation[1:-1, 1:-1]), np.nan, slope)


def _rise(elevation: np.ndarray) -> np.ndarray:
    steps = np.diff(elevation, axis=1)
    known = ~np.isnan(steps)

    def around(values: np.ndarray) -> np.ndarray:
        across = values[:, :-1] + values[:, 1:]
        return 2 * across[1:-1] + (across[:-2] + across[2:])

    return around(np.where(known, steps, 0)) / np.maximum(around(known.astype(float)), 1)
