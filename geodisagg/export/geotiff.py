"""A cloud-optimised GeoTIFF with one band per class."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.windows import Window

from geodisagg.core.limits import LIMITS
from geodisagg.errors import InputError
from geodisagg.export.aggregate import hectares_by_id
from geodisagg.export.contents import Contents
from geodisagg.export.regridding import Regridding
from geodisagg.io.atomic import replacing
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

MOST_GIGABYTES = 100
_BLOCK = 256
_CACHE_BYTES = 256 * 2**20


def write_geotiff(
    contents: Contents, path: Path, resolution: float | None = None, shares: bool = False
) -> None:
    """Write each class's hectares per cell, or its share of the cell's land; NaN without land."""
    grid = contents.footprints.grid
    if resolution is not None and not 0 < resolution < math.inf:
        raise InputError(f"The resolution is {resolution:g}. Give metres, more than zero.")
    _refuse_huge(contents.footprints, len(contents.classes), resolution or grid.cell_metres)
    target = grid if resolution is None else _target_grid(grid, resolution)
    with replacing(path) as draft, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        plain = draft.with_name(f"plain-{draft.name}")
        try:
            cells = _write_blocks(contents, target, shares, plain)
            rasterio.shutil.copy(
                plain,
                draft,
                driver="COG",
                blocksize=_BLOCK,
                compress="deflate",
                level=2,
                overview_resampling="average",
                bigtiff="if_safer",
            )
            # GDAL does some of its writing on closing a file, where a full disk raises no error.
            if _cells_with_land(draft) != cells:
                raise OSError("the raster is incomplete")
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(str(error.__cause__ or error)) from error
    with suppress(OSError):  # a GIS would show the old file's statistics and band names
        path.with_name(f"{path.name}.aux.xml").unlink()


def _refuse_huge(footprints: Footprints, bands: int, resolution: float) -> None:
    grid, runs = footprints.grid, footprints.runs
    finer = grid.cell_metres / resolution
    cells = grid.rows * grid.columns * finer * finer
    gigabytes = int((runs[:, 2] - runs[:, 1]).sum()) * finer * finer * bands * 4 / 1e9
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


def _write_blocks(contents: Contents, grid: Grid, shares: bool, path: Path) -> int:
    """Write an ordinary GeoTIFF, since a COG can only be copied. Returns the cells with land."""
    regridding, count = Regridding(contents.footprints), 0
    hectares = np.ascontiguousarray(hectares_by_id(contents))
    with rasterio.open(
        path,
        "w",
        **grid.profile,
        count=len(contents.classes),
        dtype="float32",
        nodata=np.nan,
        blockxsize=_BLOCK,
        blockysize=_BLOCK,
        compress="zstd",
        zstd_level=1,
        sparse_ok=True,
        bigtiff="yes",
    ) as file:
        _name_bands(file, contents.classes, "share" if shares else "ha")
        for _, window in file.block_windows(1):
            fractions = regridding.fractions(grid.part(window))
            if fractions.nnz:
                bands = _bands(fractions @ hectares, window, shares)
                count += np.isfinite(bands[0]).sum()
                file.write(bands, window=window)
    return count


def _name_bands(file: rasterio.io.DatasetWriter, classes: pd.DataFrame, unit: str) -> None:
    file.descriptions, file.units = list(map(str, classes.index)), [unit] * len(classes)
    for band, label in enumerate(classes["label"], 1):
        file.update_tags(band, label=label)


def _bands(hectares: np.ndarray, window: Window, shares: bool) -> np.ndarray:
    """From cells x classes to classes x rows x columns."""
    land = hectares.sum(axis=1, keepdims=True)
    hectares /= np.where(land > 0, land if shares else 1, np.nan)
    return hectares.astype(np.float32).T.reshape(-1, window.height, window.width)


def _cells_with_land(path: Path) -> int:
    with rasterio.open(path) as file:
        blocks = (file.read(1, window=window) for _, window in file.block_windows(1))
        return sum(np.isfinite(block).sum() for block in blocks)
