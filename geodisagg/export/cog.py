"""Blocks of cells as a cloud-optimised GeoTIFF (COG)."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.windows import Window

from geodisagg.io.atomic import replacing
from geodisagg.units.grid import Grid

BLOCK = 256
_SMALLEST_TILE = 16
_BLOCKS_IN_CACHE, _LEAST_CACHE_BYTES = 4, 2**24

Blocks = Iterator[tuple[Window, np.ndarray]]
"""Squares of `BLOCK` cells with their bands, all of which are NaN where there is no land."""


def write_bands(blocks: Blocks, grid: Grid, bands: pd.DataFrame, unit: str, path: Path) -> None:
    """`bands` has their names as its index, and a ``label``."""
    cache = max(_BLOCKS_IN_CACHE * len(bands) * 4 * BLOCK**2, _LEAST_CACHE_BYTES)
    with replacing(path) as draft, rasterio.Env(GDAL_CACHEMAX=cache), as_os_errors():
        plain = draft.with_name("plain-" + draft.name)
        cells = _write_plain(blocks, grid, bands, unit, plain)
        rasterio.shutil.copy(
            plain,
            draft,
            driver="COG",
            blocksize=BLOCK,
            compress="deflate",
            level=1,
            num_threads=2,  # more would wait for the one that reads
            overview_resampling="average",  # if GDAL is set to overlook the files beside another
            bigtiff="if_safer",
        )
        # GDAL does some of its writing on closing a file, where a full disk raises no error.
        if _cells_with_land(draft) != cells:
            raise OSError("the raster is incomplete")


@contextmanager
def as_os_errors() -> Iterator[None]:
    """Raise GDAL's errors as `OSError`, which `replacing` explains to the user."""
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        raise OSError(str(error.__cause__ or error)) from error


def _write_plain(blocks: Blocks, grid: Grid, names: pd.DataFrame, unit: str, path: Path) -> int:
    """Write an ordinary GeoTIFF, since a COG can only be copied. Returns the cells with land.

    Each overview is a file beside the last. GDAL would take longer over them than over all else.
    """
    overviews = min(((max(grid.shape) - 1) // BLOCK).bit_length(), BLOCK.bit_length() - 1)
    cells = 0
    with ExitStack() as held:
        files = [
            held.enter_context(_level(path, grid, len(names), n)) for n in range(overviews + 1)
        ]
        files[0].descriptions, files[0].units = list(map(str, names.index)), [unit] * len(names)
        for band, label in enumerate(names["label"], 1):
            files[0].update_tags(band, label=label)
        for window, bands in blocks:
            for level, (file, means) in enumerate(zip(files, _coarser(bands), strict=False)):
                left, top = window.col_off >> level, window.row_off >> level
                file.write(means, window=Window(left, top, *means.shape[:0:-1]))
            cells += np.isfinite(bands[0]).sum()
    return cells


def _level(path: Path, grid: Grid, bands: int, level: int) -> rasterio.io.DatasetWriter:
    rows, columns = (-(-count >> level) for count in grid.shape)
    tile = max(BLOCK >> level, _SMALLEST_TILE)
    return rasterio.open(
        path.with_name(path.name + ".ovr" * level),
        "w",
        **replace(grid, rows=rows, columns=columns).profile,
        count=bands,
        dtype="float32",
        nodata=np.nan,
        blockxsize=tile,
        blockysize=tile,
        compress="zstd",
        zstd_level=1,
        interleave="band" if level else "pixel",
        sparse_ok=True,
        bigtiff="yes",
    )


def _coarser(bands: np.ndarray) -> Iterator[np.ndarray]:
    """The bands, and then their means over the land in ever larger squares."""
    yield bands
    has_land = np.isfinite(bands[0])
    sums, counts = np.where(has_land, bands, 0), has_land.astype(np.float32)
    while True:
        sums, counts = _halved(sums), _halved(counts)
        yield sums / np.where(counts, counts, np.nan)


def _halved(values: np.ndarray) -> np.ndarray:
    """Sums of two by two. An odd row or column at the end stands alone."""
    rows, columns = (count // 2 for count in values.shape[-2:])
    pairs = values[..., ::2, :].copy()
    pairs[..., :rows, :] += values[..., 1::2, :]
    squares = pairs[..., ::2].copy()
    squares[..., :columns] += pairs[..., 1::2]
    return squares


def _cells_with_land(path: Path) -> int:
    with rasterio.open(path) as file:
        blocks = (file.read(1, window=window) for _, window in file.block_windows(1))
        return sum(np.isfinite(block).sum() for block in blocks)
