"""Recognise NUTS, CORINE and elevation from a sample of a map's features or cells."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
from rasterio.transform import rowcol
from rasterio.windows import Window

from geodisagg.errors import InputError
from geodisagg.io import formats
from geodisagg.io.cells import as_text
from geodisagg.io.longitudes import in_degrees
from geodisagg.io.raster_files import datasets_of, open_dataset, variables_of
from geodisagg.io.rasters import blank_no_data, is_picture, stated_crs
from geodisagg.io.vectors import list_layers, read_vectors, shapefile_encoding
from geodisagg.units import ground
from geodisagg.units.cover import cover_preset

_SAMPLED_FEATURES = 500
_NUTS_CODE = (
    "(AL|AT|BA|BE|BG|CH|CY|CZ|DE|DK|EE|EL|ES|FI|FR|GR|HR|HU|IE|IS|IT|LI|LT|LU|LV|ME|MK|MT|NL|NO|"
    "PL|PT|RO|RS|SE|SI|SK|TR|UA|UK|XK)[0-9A-Z]{0,3}"
)

_SAMPLE_SIDE = 512
_READ_WHOLE = 100_000_000
_PATCHES = 16
_MOST_CLASSES = 100
_COARSE_METRES, _COARSE_DEGREES = 2500, 0.025
_BLANKS = (0, -1, -128)
_COMMON_COVERS = (112, 211, 221, 223, 231, 242, 243, 311, 312, 313, 321, 322, 323, 324, 412, 523)
_ELEVATION_WORDS = re.compile(r"(?i)elev|altitud|srtm|gmted|(?<![a-z])(dem|dtm|dsm|dgm)(?![a-z])")
_OTHER_WORDS = re.compile(r"(?i)rain|prec|temp|bio|clim|soil|clay|sand|silt|popul|slope|aspect")


class Extent(NamedTuple):
    box: shapely.Polygon
    crs: str

    def part_of(self, regions: gpd.GeoSeries) -> pd.Series:
        """How much of each region lies within the extent."""
        shapes = ground.reproject(regions, self.crs, self.box.bounds)
        shapes = shapes[np.isfinite(shapes.bounds).all(axis="columns")]
        inside = shapely.area(shapely.intersection(shapes.array, self.box))
        parts = pd.Series(inside / shapely.area(shapes.array), shapes.index)
        return parts.reindex(regions.index, fill_value=0)


@dataclass(frozen=True, eq=False)
class PolygonFile:
    """``layer`` is None in a file of one layer. ``sample`` has its first features' fields."""

    path: Path
    layer: str | None
    extent: Extent | None
    count: int
    sample: pd.DataFrame

    def id_fields(self) -> list[str]:
        """The fields that tell the features apart."""
        return [name for name, cells in self.sample.items() if cells.is_unique]

    def corine_field(self) -> str | None:
        preset = cover_preset("corine")
        codes, nodata = list(map(str, preset.covers.index)), list(map(str, preset.nodata))
        for name, cells in self.sample.items():
            if cells.isin(codes).any() and cells.dropna().isin(codes + nodata).all():
                return str(name)
        return None

    def nuts_field(self) -> str | None:
        named_first = sorted(self.id_fields(), key=lambda name: "nuts" not in name.lower())
        for name in named_first:
            codes = self.sample[name].fillna("").astype(str)
            if codes.str.fullmatch(_NUTS_CODE).mean() > 0.9 and self.extent:
                return name
        return None

    def read(self, id: str) -> gpd.GeoDataFrame:
        features = read_vectors(self.path, layer=self.layer).dropna(subset=[id, "geometry"])
        return features.set_geometry(features.make_valid()).set_index(id, drop=False)


def inspect_polygons(path: Path) -> Iterator[PolygonFile]:
    """Each layer of polygons in a file or a zip archive."""
    if path.suffix.lower() in formats.PARQUET:
        features = read_vectors(path)
        if _has_polygons(sample := features.head(_SAMPLED_FEATURES)):
            whole = Extent(shapely.box(*features.total_bounds), features.crs.to_wkt())
            yield PolygonFile(path, None, whole, len(features), _fields(sample))
        return
    layers = list_layers(path)
    for dataset, layer in layers:
        if layer == "regions" and "balance" in pyogrio.list_layers(dataset)[:, 0]:
            raise InputError("it is a result")
        sample = pyogrio.read_dataframe(
            dataset,
            layer=layer,
            encoding=shapefile_encoding(path, dataset, layer),
            max_features=_SAMPLED_FEATURES,
            on_invalid="fix",
        )
        if not _has_polygons(sample):
            continue
        info = pyogrio.read_info(
            dataset, layer=layer, force_feature_count=True, force_total_bounds=True
        )
        extent = sample.crs and Extent(shapely.box(*info["total_bounds"]), sample.crs.to_wkt())
        named = layer if len(layers) > 1 else None
        yield PolygonFile(path, named, extent, info["features"], _fields(sample))


def _has_polygons(features: gpd.GeoDataFrame) -> bool:
    return bool(features.geom_type.fillna("").astype(str).str.endswith("Polygon").any())


def _fields(features: gpd.GeoDataFrame) -> pd.DataFrame:
    fields = pd.DataFrame(features.drop(columns="geometry")).astype(object)
    return fields.map(lambda cell: cell if np.isscalar(cell) else None).apply(as_text)


@dataclass(frozen=True, eq=False)
class RasterFile:
    """``sample`` holds some cells of the first band, NaN for no data. Without a CRS, no extent.

    ``paths`` and ``datasets`` name each tile to a study and to GDAL. Tiles share their ``form``.
    """

    paths: tuple[Path, ...]
    datasets: tuple[str, ...]
    variable: str | None
    form: tuple[object, ...]
    cells: int
    extent: Extent | None
    is_coarse: bool
    bands: int
    title: str
    sample: np.ndarray

    @property
    def path(self) -> Path:
        return self.paths[0]

    @property
    def keys(self) -> dict[str, object]:
        """What a study needs to find the raster."""
        return {
            "path": list(self.paths) if self.paths[1:] else self.path,
            "variable": self.variable,
        }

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

    @property
    def roughness(self) -> float:
        """How much neighbouring cells differ, relative to the spread. Terrain is the roughest."""
        return np.nansum(np.abs(np.diff(self.sample))) / len(self.values) / self.values.std()

    def around(self, regions: gpd.GeoSeries) -> "RasterFile":
        """With a sample from the regions' bounding box, since the file may span the world."""
        if self.extent is None:
            return self
        bounds = ground.reproject(regions, self.extent.crs, self.extent.box.bounds).total_bounds
        if not np.isfinite(bounds).all():
            return self
        return replace(self, sample=stacked([_sample_in(each, bounds) for each in self.datasets]))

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
        """Much low land and a long tail of hills, in metres, on a grid finer than climate's."""
        low, middle, high = np.percentile(self.values, [1, 50, 99])
        plausible = -50 < low < high / 8 and middle < high / 2 and 200 < high < 6000
        return bool(plausible) and not self.is_coarse and not _OTHER_WORDS.search(self.title)


def inspect_rasters(path: Path) -> Iterator[RasterFile]:
    """Each raster in a file: an archive may hold several, and so may a NetCDF file."""
    datasets = datasets_of(path)
    for dataset in datasets:
        own = Path(dataset.removeprefix("/vsizip/")) if datasets[1:] else path
        with open_dataset(dataset) as file:
            variables = {} if file.count else variables_of(file)
        parts: list[tuple[str | None, str]] = [*variables.items()] or [(None, dataset)]
        for variable, part in parts:
            try:
                yield _inspect_raster(own, part, variable)
            except InputError:
                if len(datasets) == len(parts) == 1:
                    raise


def _inspect_raster(path: Path, dataset: str, variable: str | None) -> RasterFile:
    with open_dataset(dataset) as file:
        if not file.count or file.transform.is_identity:
            raise InputError("it is not one georeferenced raster")
        if file.descriptions[0] == "unit_id":
            raise InputError("it belongs to a result")
        if is_picture(file):
            raise InputError("it is a picture, with bands of red, green and blue")
        sample = _sample(dataset, Window(0, 0, file.width, file.height))
        if np.isnan(sample).all():
            raise InputError("it seems to hold no data")
        crs = stated_crs(file)
        return RasterFile(
            paths=(path,),
            datasets=(dataset,),
            variable=variable,
            form=(crs, f"{file.res[1]:.6g}", file.dtypes, variable),
            cells=file.width * file.height,
            extent=Extent(shapely.box(*file.bounds), crs) if crs else None,
            is_coarse=min(file.res)
            > (_COARSE_DEGREES if crs and in_degrees(crs) else _COARSE_METRES),
            bands=file.count,
            title=f"{variable or path.stem} {file.descriptions[0] or ''}",
            sample=sample,
        )


def stacked(samples: list[np.ndarray]) -> np.ndarray:
    """The samples of several tiles as one, which is about as large as one of them."""
    samples = [sample for sample in samples if sample.size] or [np.empty((0, 0))]
    width = max(sample.shape[1] for sample in samples)
    padded = [
        np.pad(
            sample[:: len(samples)], [(0, 0), (0, width - sample.shape[1])], constant_values=np.nan
        )
        for sample in samples
    ]
    return np.vstack(padded)


def _sample_in(dataset: str, bounds: np.ndarray) -> np.ndarray:
    west, south, east, north = bounds
    with rasterio.open(dataset) as file:
        rows, columns = rowcol(file.transform, [west, east], [north, south])
        top, bottom = np.clip([min(rows), max(rows) + 1], 0, file.height).tolist()
        left, right = np.clip([min(columns), max(columns) + 1], 0, file.width).tolist()
    if top == bottom or left == right:
        return np.empty((0, 0))
    return _sample(dataset, Window(left, top, right - left, bottom - top))


def _sample(dataset: str, window: Window) -> np.ndarray:
    """Every so many cells, or scattered patches of a window that would take long to read."""
    shape = int(window.height), int(window.width)
    # Overviews may hold averages of codes, and GDAL would prefer them.
    with rasterio.open(dataset, overview_level=-1) as file:
        if window.height * window.width <= _READ_WHOLE or min(shape) < _SAMPLE_SIDE:
            sampled = tuple(min(side, _SAMPLE_SIDE) for side in shape)
            stored = file.read(1, window=window, out_shape=sampled, masked=True)
        else:
            side = _SAMPLE_SIDE // _PATCHES
            corners = (np.linspace(0, size - side, _PATCHES, dtype=int) for size in shape)
            patches = (
                Window(window.col_off + left, window.row_off + top, side, side)
                for top, left in product(*corners)
            )
            stored = np.ma.vstack([file.read(1, window=patch, masked=True) for patch in patches])
        return blank_no_data(stored) * file.scales[0] + file.offsets[0]
