"""Rasters: a cloud-optimised GeoTIFF with a band for each class, and GeoTIFFs of the units."""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import scipy
from rasterio.windows import Window
from scipy import sparse

from geodisagg.core.limits import LIMITS
from geodisagg.errors import InputError
from geodisagg.export.aggregate import by_id, hectares_by_id
from geodisagg.export.cog import BLOCK, Blocks, as_os_errors, write_bands
from geodisagg.export.contents import Contents
from geodisagg.io import scratch
from geodisagg.io.atomic import replacing
from geodisagg.units import ground
from geodisagg.units.coverage import Spreading
from geodisagg.units.footprints import NO_UNIT, Footprints
from geodisagg.units.grid import Grid

MOST_GIGABYTES = 100
_CACHE_BYTES = 256 * 2**20

_ROWS_AT_ONCE = 512
_CELLS_AT_ONCE = 1024
_AREA_SAMPLES = 256
_EDGE_NOISE = 1e-7
_NO_VALUE = 2**16 - 1


def write_geotiff(
    contents: Contents, path: Path, resolution: float | None = None, shares: bool = False
) -> None:
    """Write each class's hectares per cell, or its share of the cell's land; NaN without land."""
    target = raster_grid(contents.footprints, resolution, len(contents.classes))
    hectares, area = hectares_by_id(contents), by_id(contents, contents._units["area_ha"])
    blocks = Regridding(contents.footprints).blocks(target, hectares, area, shares)
    write_bands(blocks, target, contents.classes, "share" if shares else "ha", path)


def raster_grid(footprints: Footprints, resolution: float | None, bands: int) -> Grid:
    """The grid with cells of so many metres, or else the units' own."""
    grid = footprints.grid
    if resolution is not None and not 0 < resolution < math.inf:
        raise InputError(f"The resolution is {resolution:g}. Give metres, more than zero.")
    _refuse_huge(footprints, bands, resolution or grid.cell_metres)
    return grid if resolution is None else _target_grid(grid, resolution)


def _refuse_huge(footprints: Footprints, bands: int, resolution: float) -> None:
    grid = footprints.grid
    finer = grid.cell_metres / resolution
    cells = grid.rows * grid.columns * finer * finer
    gigabytes = footprints.count_cells() * finer * finer * bands * 4 / 1e9
    if (excess := max(cells / LIMITS["grid cells"], gigabytes / MOST_GIGABYTES)) > 1:
        raise InputError(
            f"At a resolution of {resolution:g} m, the raster would have {cells:.2g} cells in "
            f"{bands} bands, and about {gigabytes:,.0f} GB of values before compression. Give a "
            f"resolution of {resolution * math.sqrt(excess) + 1:.0f} m or more. It is in metres, "
            f"and the units' own is {grid.cell_metres:.4g}."
        )


def _target_grid(grid: Grid, resolution: float) -> Grid:
    """Cells that nest in the units' own if they can, and else start at the CRS's origin."""
    along_x, along_y = ground.metres_per_unit(grid.crs, *grid.centre)
    lattice = replace(grid, cell_width=resolution / along_x, cell_height=resolution / along_y)
    parts = np.array([grid.cell_width / lattice.cell_width, grid.cell_height / lattice.cell_height])
    if not np.allclose(parts, parts.round(), rtol=1e-9, atol=0):
        lattice = replace(lattice, west=0.0, north=0.0)
    return lattice.part(lattice.window_around(grid.bounds))


class Regridding:
    """Distributes each unit over the cells of another grid in the same CRS.

    It works on the runs themselves, so a cell that two units share counts for both. The user's
    own polygons go by their shapes.
    """

    def __init__(self, footprints: Footprints) -> None:
        self._grid, self._footprints = footprints.grid, footprints
        self._exact = None if footprints.shapes is None else Spreading(footprints.shapes)
        self._cell_areas = _sampled_areas(self._grid)
        self._unit_areas = np.zeros(footprints.last_id)
        for runs in self._strips(0, self._grid.rows):
            np.add.at(self._unit_areas, runs[:, 3] - 1, self._areas(runs))

    def blocks(
        self, target: Grid, values: pd.DataFrame, area: pd.Series, per_hectare: bool = False
    ) -> Blocks:
        """Each block with land, and its sums with a band for each column. NaN marks no land.

        ``values`` and ``area`` have a row for each unit, as `by_id` lays them out.
        """
        hectares = area.to_numpy()
        for top, left in product(range(0, target.rows, BLOCK), range(0, target.columns, BLOCK)):
            height, width = min(BLOCK, target.rows - top), min(BLOCK, target.columns - left)
            window = Window(left, top, width, height)
            if (fractions := self.fractions(target.part(window))).nnz:
                land = fractions @ hectares
                held = np.flatnonzero(np.bincount(fractions.indices))
                sums = fractions[:, held] @ scratch.rows_at(values, held).to_numpy()
                sums /= np.where(land > 0, land if per_hectare else 1, np.nan)[:, None]
                yield window, _as_bands(sums).reshape(-1, height, width)

    def fractions(self, target: Grid) -> sparse.csr_array:
        """The fraction of each unit (columns, by id minus one) in each cell (rows, row by row)."""
        if self._exact:
            return self._exact.fractions(target)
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
            yield self._footprints.in_rows(row, min(row + _ROWS_AT_ONCE, bottom))
            scratch.release()

    def _areas(self, runs: np.ndarray) -> np.ndarray:
        """In proportion to each run's true area, since cells in degrees shrink towards a pole."""
        middle = np.column_stack([runs[:, 0] + 0.5, (runs[:, 1] + runs[:, 2]) / 2])
        sample = middle / self._grid.shape * self._cell_areas.shape - 0.5
        cell_area = scipy.ndimage.map_coordinates(
            self._cell_areas, sample.T, order=1, mode="nearest"
        )
        return cell_area * (runs[:, 2] - runs[:, 1])


def _as_bands(sums: np.ndarray) -> np.ndarray:
    """A few cells at a time, which then stay in the processor's cache."""
    bands = np.empty(sums.shape[::-1], np.float32)
    for start in range(0, len(sums), _CELLS_AT_ONCE):
        bands[:, start : start + _CELLS_AT_ONCE] = sums[start : start + _CELLS_AT_ONCE].T
    return bands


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


# Unit ids, for grids on which polygons are impractical


def raster_beside(geopackage: Path, name: str = "units") -> Path:
    """units.tif for result.gpkg. Other results get their name as a prefix, to share a folder."""
    stem = geopackage.stem
    return geopackage.with_name(f"{name}.tif" if stem == "result" else f"{stem}-{name}.tif")


def write_by_unit(
    ids: np.ndarray,
    grid: Grid,
    columns: Iterable[pd.Series],
    steps: Mapping[str, float],
    path: Path,
) -> None:
    """Write a GeoTIFF for drawing, in which each cell has the values of its unit in ``ids``.

    ``columns`` are laid out by `by_id`. ``steps`` has each one's name, and what it is rounded to.
    """
    checksums = []
    with replacing(path) as draft, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), as_os_errors():
        with rasterio.open(
            draft,
            "w",
            **grid.profile,
            count=len(steps),
            dtype="uint16",
            nodata=_NO_VALUE,
            interleave="band",
            compress="deflate",
            zlevel=1,
        ) as file:
            file.descriptions, file.scales = list(steps), list(steps.values())
            for band, (column, step) in enumerate(zip(columns, steps.values(), strict=True), 1):
                whole = (column / step).round().fillna(_NO_VALUE).to_numpy(np.uint16)
                cells = np.insert(whole, NO_UNIT, _NO_VALUE)[ids]
                file.write(cells, band)
                checksums.append(zlib.crc32(cells.tobytes()))
                scratch.release()
            file.build_overviews([by for by in (4, 16) if max(grid.shape) > by * BLOCK])
        with rasterio.open(draft) as file:  # a full disk raises no error on closing
            if [zlib.crc32(file.read(band).tobytes()) for band in file.indexes] != checksums:
                raise OSError("the raster is incomplete")


def write_unit_ids(footprints: Footprints, path: Path) -> None:
    """Write the raster one window at a time. Raises an `OSError` unless it is complete."""
    grid = footprints.grid
    with as_os_errors():
        with rasterio.open(
            path,
            "w",
            **grid.profile,
            count=1,
            dtype="int32",
            nodata=NO_UNIT,
            compress="deflate",
            zlevel=1,
            bigtiff="if_safer",
        ) as file:
            file.set_band_description(1, "unit_id")
            for window in grid.windows():
                if (ids := footprints.paint(window)).any():
                    file.write(ids, 1, window=window)
                scratch.release()
        _check_complete(footprints, path)


def _check_complete(footprints: Footprints, path: Path) -> None:
    """GDAL does some of its writing on closing a file, where a full disk raises no error."""
    for window in footprints.grid.windows():
        with rasterio.open(path) as file:  # anew, or GDAL's cache would grow with the raster
            if not np.array_equal(file.read(1, window=window), footprints.paint(window)):
                raise OSError("the raster of unit ids is incomplete")
        scratch.release()
