"""Read one band of a raster, window by window, in real values with NaN for no data."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError
from rasterio.windows import Window

from geodisagg.core.settings import describe
from geodisagg.errors import InputError, suggestion
from geodisagg.io.longitudes import TURN, in_degrees, wrapped
from geodisagg.io.raster_files import RasterSource, datasets_of, open_dataset, with_variable

SENTINELS = (-9999.0, -99999.0, -32768.0, -32767.0, -2147483648.0, -2147483647.0)
"""Values that files use for no data without saying so, and that no real layer takes."""

_LARGEST_REAL_VALUE = 1e30
_SAME_LAND = 0.9
_COLOURS = {ColorInterp.red, ColorInterp.green, ColorInterp.blue}


@dataclass(frozen=True)
class Sheet:
    """One band of one file: the whole of a raster, or one of its tiles."""

    name: str
    dataset: str
    band: int
    crs: str
    transform: Affine
    rows: int
    columns: int
    is_picture: bool

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        x, y = _apply(self.transform, [0, self.columns], [0, self.rows])
        return x.min(), y.min(), x.max(), y.max()

    def read(self, window: Window, nodata: tuple[float, ...]) -> np.ndarray:
        try:
            with rasterio.open(self.dataset) as file:
                stored = file.read(self.band, window=window, masked=True)
                scale, offset = file.scales[self.band - 1], file.offsets[self.band - 1]
        except RasterioError as error:
            raise InputError(
                f"{self.name} is damaged or cut short ({error.__cause__ or error}). "
                "Download or export it again."
            ) from error
        values = blank_no_data(stored, nodata)
        return values if (scale, offset) == (1, 0) else values * scale + offset

    def fill(
        self, values: np.ndarray, x: np.ndarray, y: np.ndarray, nodata: tuple[float, ...]
    ) -> None:
        """Fill the gaps in `values`, whose columns and rows have their centres at `x` and `y`."""
        a, _, west, _, e, north = self.transform[:6]
        row = np.floor((y - north) / e).astype(int)
        down = np.flatnonzero((row >= 0) & (row < self.rows))
        if not len(down):
            return
        if in_degrees(self.crs):
            x = wrapped(x, west + a * self.columns / 2)
        column = np.floor((x - west) / a).astype(int)
        inside = np.flatnonzero((column >= 0) & (column < self.columns))
        row, top = row[down], row[down].min()
        # Across the seam of a global raster, its two ends are read one after the other.
        for across in np.split(inside, np.flatnonzero(np.diff(x[inside]) * a < 0) + 1):
            if len(across):
                left = column[across].min()
                window = Window(left, top, column[across].max() + 1 - left, row.max() + 1 - top)
                own = self.read(window, nodata)[np.ix_(row - top, column[across] - left)]
                cells = np.ix_(down, across)
                values[cells] = np.where(np.isnan(values[cells]), own, values[cells])


@dataclass(frozen=True)
class Raster:
    """One band of a file, or of tiles. It holds no handle, so it can travel to another process."""

    name: str
    sheets: tuple[Sheet, ...]
    crs: str
    transform: Affine
    rows: int
    columns: int
    nodata: tuple[float, ...]

    @property
    def _wraps(self) -> bool:
        return in_degrees(self.crs) and not (self.transform.b or self.transform.d)

    @property
    def _middle(self) -> float:
        return self.transform.c + self.transform.a * self.columns / 2

    def facing(self, x: float) -> "Raster":
        """The same band with its longitudes numbered as they are around `x`, and no seam there."""
        if not (self._wraps and math.isfinite(x)):
            return self
        turns = round((x - self._middle) / TURN)
        transform, columns = Affine.translation(turns * TURN, 0) @ self.transform, self.columns
        width = abs(transform.a)
        if abs(self._middle + turns * TURN - x) + width * columns / 2 > TURN / 2:
            columns = math.ceil(TURN / width - 1e-6)
            first = round((x - transform.c) / transform.a - columns / 2)
            transform @= Affine.translation(first, 0)
        return replace(self, transform=transform, columns=columns)

    def without(self, values: list[int]) -> "Raster":
        """The same band, with further values read as no data."""
        return replace(self, nodata=(*self.nodata, *values))

    def position(self, column: ArrayLike, row: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of places given in columns and rows."""
        return _apply(self.transform, column, row)

    def place(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `position`."""
        return _apply(~self.transform, wrapped(x, self._middle) if self._wraps else x, y)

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
        first = self.sheets[0]
        if (first.transform, first.columns, len(self.sheets)) == (self.transform, self.columns, 1):
            return first.read(window, self.nodata)
        values = np.full((window.height, window.width), np.nan)
        x, _ = self.position(window.col_off + np.arange(window.width) + 0.5, 0)
        _, y = self.position(0, window.row_off + np.arange(window.height) + 0.5)
        for sheet in self.sheets:
            sheet.fill(values, x, y, self.nodata)
        return values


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
    if stored.dtype.kind in "iu":  # few no-data values fit in a byte, and each costs a pass
        limits = np.iinfo(stored.dtype)
        blank = np.isin(values, [value for value in nodata if limits.min <= value <= limits.max])
    else:
        # A float32 file holds its no-data value rounded.
        with np.errstate(over="ignore"):
            blanks = np.array(nodata, np.float32 if stored.dtype == np.float32 else float)
        blank = np.isin(values, blanks) | (np.abs(values) > _LARGEST_REAL_VALUE)
    values[stored.mask | blank] = np.nan
    return values


def open_raster(
    source: RasterSource,
    *,
    band: int | str | None = None,
    variable: str | None = None,
    crs: str | None = None,
    nodata: float | None = None,
) -> Raster:
    """Check the header of a raster or of its tiles. ``crs`` overrides, and ``nodata`` adds."""
    sheets = tuple(_open_sheet(dataset, band, variable, crs) for dataset in datasets_of(source))
    name, first = describe(source), sheets[0]
    layout = _mosaic(sheets, name) if sheets[1:] else (first.transform, first.rows, first.columns)
    blanks = SENTINELS if nodata is None else (*SENTINELS, nodata)
    return Raster(name, sheets, first.crs, *layout, blanks)


def stated_crs(file: rasterio.DatasetReader) -> str | None:
    """The file's CRS. NetCDF files in degrees seldom name a datum, and are taken as WGS 84."""
    if file.crs:
        return str(file.crs.to_wkt())
    units = {value.lower() for key, value in file.tags().items() if key.endswith("#units")}
    return "EPSG:4326" if units & {"degrees_east", "degree_east", "degrees_e"} else None


def is_picture(file: rasterio.DatasetReader) -> bool:
    """Whether the bands are red, green and blue. GDAL calls any three bands of bytes so."""
    names = {name.lower() for name in file.descriptions if name}
    return set(file.colorinterp) >= _COLOURS and names <= {"red", "green", "blue", "alpha"}


def _open_sheet(
    dataset: str, band: int | str | None, variable: str | None, crs: str | None
) -> Sheet:
    name = Path(dataset).name
    try:
        dataset = with_variable(dataset, variable)
        file = open_dataset(dataset)
    except RasterioError as error:
        raise InputError(
            f"{name} cannot be read as a raster ({error}). If it holds polygons, "
            "name the attribute to use with `field`."
        ) from error
    with file:
        if band is None and is_picture(file):
            raise InputError(
                f"{name} is a picture: its bands are red, green and blue, and none of them holds "
                "the map's classes or values. Get the raster that it was drawn from. Only if the "
                "bands are separate maps, name one with `band`."
            )
        if file.transform.is_identity:
            raise InputError(f"{name} is not georeferenced. Export it with its position.")
        if not (crs := crs or stated_crs(file)):
            raise InputError(f'{name} has no CRS. State it, such as crs = "EPSG:3035".')
        number, wkt = _band_number(name, band, file.descriptions), CRS(crs).to_wkt()
        return Sheet(
            name, dataset, number, wkt, file.transform, file.height, file.width, is_picture(file)
        )


def _mosaic(sheets: tuple[Sheet, ...], name: str) -> tuple[Affine, int, int]:
    """The transform, rows and columns that hold all the tiles, with the finest one's cells."""
    first = sheets[0]
    for sheet in sheets:
        if sheet.transform.b or sheet.transform.d:
            raise InputError(f"{name}: the tile {sheet.name} is rotated. Warp it to north-up.")
        if sheet.crs != first.crs and not CRS(sheet.crs).equals(first.crs, ignore_axis_order=True):
            raise InputError(
                f"{name}: {first.name} is in {CRS(first.crs).name}, but {sheet.name} in "
                f"{CRS(sheet.crs).name}. Warp the tiles to one CRS."
            )
    boxes = shapely.box(*np.transpose([sheet.bounds for sheet in sheets]))
    for i, j in shapely.STRtree(boxes).query(boxes).T:
        if i < j and (boxes[i] & boxes[j]).area > _SAME_LAND * max(boxes[i].area, boxes[j].area):
            raise InputError(
                f"{name}: {sheets[i].name} and {sheets[j].name} cover the same land, so they are "
                'not tiles of one map. Name the files that are, as in "tiles/dem_*.tif" or '
                '"maps.zip/dem.tif".'
            )
    west, south, east, north = map(float, shapely.total_bounds(boxes))
    width, height = np.abs([(s.transform.a, s.transform.e) for s in sheets]).min(axis=0).tolist()
    rows, columns = round((north - south) / height), round((east - west) / width)
    return Affine(width, 0, west, 0, -height, north), rows, columns


def _band_number(name: str, band: int | str | None, names: tuple[str | None, ...]) -> int:
    if band is None and len(names) > 1:
        raise InputError(f"{name} has {len(names)} bands. Choose one with `band`.")
    if isinstance(band, str):
        if band not in names:
            raise InputError(
                f"{name} has no band '{band}'. {suggestion(band, filter(None, names))}"
            )
        return names.index(band) + 1
    if band is not None and not 1 <= band <= len(names):
        raise InputError(f"{name} has no band {band}. Choose one from 1 to {len(names)}.")
    return band or 1
