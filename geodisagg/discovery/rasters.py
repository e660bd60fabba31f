"""What a sample of its cells says about a raster."""

import re
import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from geodisagg.discovery.vectors import Extent
from geodisagg.errors import InputError
from geodisagg.io.presets import cover_preset
from geodisagg.io.rasters import SENTINELS

_SAMPLE_SIDE = 512
_READ_WHOLE = 100_000_000
_PATCHES = 16
_MOST_CLASSES = 100
_BLANKS = (0, -1, -128)
_COMMON_COVERS = (112, 211, 221, 223, 231, 242, 243, 311, 312, 313, 321, 322, 323, 324, 412, 523)
_ELEVATION_WORDS = re.compile(r"(?i)elev|altitud|srtm|gmted|(?<![a-z])(dem|dtm|dsm|dgm)(?![a-z])")
_OTHER_WORDS = re.compile(r"(?i)rain|prec|temp|bio|clim|soil|clay|sand|silt|popul|slope|aspect")


@dataclass(frozen=True, eq=False)
class RasterFile:
    """``sample`` holds some cells of the first band, NaN for no data. Without a CRS, no extent."""

    path: Path
    extent: Extent | None
    bands: int
    title: str
    sample: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.sample[np.isfinite(self.sample)]

    @property
    def blank(self) -> int | None:
        """An undeclared no-data value that a clipped CORINE map has."""
        return next((value for value in _BLANKS if value in self.values), None)

    @property
    def holds_classes(self) -> bool:
        """Few whole numbers, which jump between neighbouring cells as no measurement does."""
        distinct = np.unique(self.values)
        if len(distinct) > _MOST_CLASSES or (distinct % 1).any():
            return False
        steps = np.abs(np.diff(np.searchsorted(distinct, self.sample)))
        steps = steps[np.isfinite(np.diff(self.sample)) & (steps > 0)]
        return len(distinct) < 3 or (len(steps) > 0 and steps.mean() > len(distinct) / 8 + 0.75)

    def corine_coding(self) -> str | None:
        """In which of its two codings this is CORINE, if it is."""
        preset = cover_preset("corine")
        values = self.values[~np.isin(self.values, [*preset.nodata, *_BLANKS])]
        if self.bands > 1 or len(np.unique(values)) < 2:
            return None
        if np.isin(values, preset.covers.index).mean() > 0.98:
            return "codes 111 to 523"
        if not (np.isin(values, list(preset.aliases)).all() and self.holds_classes):
            return None
        # Many maps count from 1 to 44. This one mostly has fields, pastures and woods.
        codes = np.array([preset.aliases[value] for value in values])
        if np.isin(codes, _COMMON_COVERS).mean() > 0.6 and {2, 3} <= set(codes // 100):
            return "grid codes 1 to 44"
        return None

    @property
    def is_called_elevation(self) -> bool:
        return bool(_ELEVATION_WORDS.search(self.title))

    @property
    def looks_like_elevation(self) -> bool:
        """Much low land and a long tail of hills, in metres. Rainfall does not start near zero."""
        low, middle, high = np.percentile(self.values, [1, 50, 99])
        plausible = -50 < low < high / 8 and middle < high / 2 and 200 < high < 6000
        return bool(plausible) and not _OTHER_WORDS.search(self.title)


def look_at_raster(path: Path) -> RasterFile:
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        file = rasterio.open(path)
    with file:
        if not file.count or file.transform.is_identity:
            raise InputError("it is not one georeferenced raster")
        if file.descriptions[0] == "unit_id":
            raise InputError("it belongs to a result")
        sample = np.ma.filled(_sample(file).astype(float), np.nan)
        sample[np.isin(sample, SENTINELS) | (np.abs(sample) > 1e30)] = np.nan
        if np.isnan(sample).all():
            raise InputError("it seems to hold no data")
        extent = Extent(shapely.box(*file.bounds), file.crs.to_wkt()) if file.crs else None
        title = f"{path.stem} {file.descriptions[0] or ''}"
        return RasterFile(
            path, extent, file.count, title, sample * file.scales[0] + file.offsets[0]
        )


def _sample(file: rasterio.DatasetReader) -> np.ma.MaskedArray:
    """Every so many cells, or scattered patches of a file that would take long to read."""
    if file.height * file.width <= _READ_WHOLE or min(file.shape) < _SAMPLE_SIDE:
        shape = tuple(min(side, _SAMPLE_SIDE) for side in file.shape)
        # Overviews may hold averages of codes, and GDAL would prefer them.
        with rasterio.open(file.name, overview_level=-1) as full:
            return full.read(1, out_shape=shape, masked=True)
    side = _SAMPLE_SIDE // _PATCHES
    corners = (np.linspace(0, size - side, _PATCHES, dtype=int) for size in file.shape)
    windows = (Window(left, top, side, side) for top, left in product(*corners))
    return np.ma.vstack([file.read(1, window=window, masked=True) for window in windows])
