"""Read one band of a raster, window by window, in real values with NaN for no data."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from geodisagg.errors import InputError, suggestion

SENTINELS = (-9999.0, -99999.0, -32768.0, -32767.0, -2147483648.0, -2147483647.0)
"""Values that files use for no data without saying so, and that no real layer takes."""

_LARGEST_REAL_VALUE = 1e30


@dataclass(frozen=True)
class Raster:
    """One band of a file. It holds no open handle, so it can travel to another process."""

    path: Path
    band: int
    crs: str
    transform: Affine
    rows: int
    columns: int
    nodata: tuple[float, ...]

    def without(self, values: list[int]) -> "Raster":
        """The same band, with further values read as no data."""
        return replace(self, nodata=(*self.nodata, *values))

    def position(self, column: ArrayLike, row: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of places given in columns and rows."""
        return _apply(self.transform, column, row)

    def place(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `position`."""
        return _apply(~self.transform, x, y)

    def read(self, window: Window) -> np.ndarray:
        """The window's values. It may reach beyond the raster, where they are NaN."""
        values = np.full((window.height, window.width), np.nan)
        top, left = max(window.row_off, 0), max(window.col_off, 0)
        bottom = min(window.row_off + window.height, self.rows)
        right = min(window.col_off + window.width, self.columns)
        if top < bottom and left < right:
            rows = slice(top - window.row_off, bottom - window.row_off)
            columns = slice(left - window.col_off, right - window.col_off)
            values[rows, columns] = self._read(Window(left, top, right - left, bottom - top))
        return values

    def _read(self, window: Window) -> np.ndarray:
        try:
            with rasterio.open(self.path) as file:
                stored = file.read(self.band, window=window, masked=True)
                scale, offset = file.scales[self.band - 1], file.offsets[self.band - 1]
        except RasterioError as error:
            raise InputError(
                f"{self.path.name} is damaged or cut short ({error.__cause__ or error}). "
                "Download or export it again."
            ) from error
        values = blank_no_data(stored, self.nodata)
        return values if (scale, offset) == (1, 0) else values * scale + offset


@dataclass(frozen=True)
class NonZero(Raster):
    """A band read as one where it is neither zero nor missing, and as zero elsewhere."""

    def _read(self, window: Window) -> np.ndarray:
        return (np.abs(super()._read(window)) > 0).astype(float)


def _apply(transform: Affine, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b, c, d, e, f = transform[:6]
    x, y = np.asarray(x), np.asarray(y)
    with np.errstate(invalid="ignore"):  # a position that a projection cannot show is infinite
        return a * x + b * y + c, d * x + e * y + f


def blank_no_data(stored: np.ma.MaskedArray, nodata: tuple[float, ...] = SENTINELS) -> np.ndarray:
    """Cells as floats, with NaN where they are masked, absurdly large or a no-data value."""
    values = stored.data.astype(float)
    # A float32 file holds its no-data value rounded.
    with np.errstate(over="ignore"):
        blanks = np.array(nodata, np.float32 if stored.dtype == np.float32 else float)
    values[stored.mask | np.isin(values, blanks) | (np.abs(values) > _LARGEST_REAL_VALUE)] = np.nan
    return values


def open_dataset(path: Path) -> rasterio.DatasetReader:
    """`rasterio.open` without its warning for a file that is not georeferenced."""
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(path)


def open_raster(
    path: Path,
    *,
    band: int | str | None = None,
    crs: str | None = None,
    nodata: float | None = None,
) -> Raster:
    """Check a raster's header. ``crs`` overrides the file's, and ``nodata`` adds to it."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        file = open_dataset(path)
    except RasterioError as error:
        raise InputError(
            f"{path.name} cannot be read as a raster ({error}). If it holds polygons, "
            "name the attribute to use with `field`."
        ) from error
    with file:
        if not file.count:
            raise InputError(f"{path.name} holds several rasters. Export one as a GeoTIFF.")
        if file.transform.is_identity:
            raise InputError(f"{path.name} is not georeferenced. Export it with its position.")
        if not (crs or file.crs):
            raise InputError(f'{path.name} has no CRS. State it, such as crs = "EPSG:3035".')
        return Raster(
            path=path,
            band=_band_number(path, band, file.descriptions),
            crs=CRS.from_user_input(crs or file.crs).to_wkt(),
            transform=file.transform,
            rows=file.height,
            columns=file.width,
            nodata=SENTINELS if nodata is None else (*SENTINELS, nodata),
        )


def _band_number(path: Path, band: int | str | None, names: tuple[str | None, ...]) -> int:
    if band is None and len(names) > 1:
        raise InputError(f"{path.name} has {len(names)} bands. Choose one with `band`.")
    if isinstance(band, str):
        if band not in names:
            raise InputError(
                f"{path.name} has no band '{band}'. {suggestion(band, filter(None, names))}"
            )
        return names.index(band) + 1
    if band is not None and not 1 <= band <= len(names):
        raise InputError(f"{path.name} has no band {band}. Choose one from 1 to {len(names)}.")
    return band or 1
