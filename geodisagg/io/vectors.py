"""Read points and polygons from vector files and GeoDataFrames."""

import codecs
import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely
from numpy.typing import ArrayLike
from pyogrio.errors import DataLayerError, DataSourceError

from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io import formats, longitudes


def read_vectors(
    source: Path | tuple[Path, ...] | gpd.GeoDataFrame,
    *,
    layer: str | None = None,
    where: str | None = None,
    crs: str | None = None,
    encoding: str | None = None,
    fields: Sequence[str] = (),
) -> gpd.GeoDataFrame:
    """Read the features of a vector file or GeoDataFrame, with all their fields.

    Parameters
    ----------
    source
        A GeoPackage, Shapefile (also zipped), GeoJSON or GeoParquet file, or a GeoDataFrame.
    layer
        The layer to read, where the file has several.
    where
        An OGR SQL condition that selects features.
    crs
        Supplies the coordinate system, or overrides the stated one.
    encoding
        That of a Shapefile's text, where it states none or a wrong one.
    fields
        Fields that must exist. They match in any letter case and are returned as spelled here.

    Returns
    -------
    GeoDataFrame
        At least one feature, numbered from zero, with a CRS and a column ``geometry``.
    """
    name = describe(source)
    if isinstance(source, tuple):
        raise InputError(f"{name}: only a raster can be a list of files. Merge the polygons.")
    if isinstance(source, Path) and not source.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    if isinstance(source, Path) and source.suffix.lower() not in formats.PARQUET:
        features = _read_layer(source, layer, where, encoding)
    else:
        features = _select(_as_features(source), where, name)
    if features.empty:
        cause = f'where = "{where}" selects nothing. Check its values' if where else "it is empty"
        raise InputError(f"{name} gives no features: {cause}.")
    features = _with_fields(features.reset_index(drop=True), fields, name)
    bounds = features.geometry.bounds.to_numpy()
    system = checked_crs(crs or features.crs, bounds[:, ::2], bounds[:, 1::2], name)
    return features.set_crs(system, allow_override=True)


def read_polygons(
    source: Path | tuple[Path, ...] | gpd.GeoDataFrame,
    field: str,
    *,
    layer: str | None = None,
    where: str | None = None,
    crs: str | None = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read one field and valid 2D polygons. Features that cover no land are left out."""
    features = read_vectors(
        source, layer=layer, where=where, crs=crs, encoding=encoding, fields=[field]
    )
    return as_polygons(features[[field, "geometry"]], describe(source))


def as_polygons(features: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    """The features as valid 2D polygons, without those that have no area."""
    features = features[~(features.geometry.isna() | features.geometry.is_empty)]
    shapes = shapely.force_2d(features.geometry.to_numpy())
    if (flat := shapely.get_dimensions(shapes) < 2).any():
        raise InputError(
            f"{name}: feature {features.index[flat][0] + 1} is a {shapes[flat][0].geom_type}, "
            "not a polygon. Choose a layer of polygons, or select them with `where`."
        )
    if features.crs and longitudes.in_degrees(features.crs):
        shapes = longitudes.unbroken(shapes)
    # Unlike the default method, "structure" keeps land that two parts of a feature both cover.
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    for i in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[i])
        shapes[i] = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    polygons = features.set_geometry(shapes, crs=features.crs)[~shapely.is_empty(shapes)]
    if polygons.empty:
        raise InputError(f"{name} has no polygon that covers any land. Check the file.")
    return polygons.reset_index(drop=True)


def list_layers(path: Path) -> list[tuple[str, str]]:
    """The GDAL dataset and the name of each layer that has geometry."""
    datasets = [str(path)]
    if path.suffix.lower() == ".zip":
        # GDAL looks only at the top of an archive, and publishers often zip a folder.
        members = formats.zipped(path, formats.ZIPPED_VECTORS)
        datasets = [f"/vsizip/{path.as_posix()}/{member}" for member in members] or datasets
    return [(data, name) for data in datasets for name, kind in pyogrio.list_layers(data) if kind]


def beyond_degrees(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Which positions cannot be a longitude and a latitude."""
    return (np.abs(x) > 361) | (np.abs(y) > 91)


def checked_crs(
    crs: str | pyproj.CRS | None, x: np.ndarray, y: np.ndarray, name: str
) -> pyproj.CRS:
    """The coordinate system, once it is known to exist and to suit the coordinates."""
    try:
        system = None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{name}: crs '{crs}' is not a coordinate system. Write it like \"EPSG:3035\"."
        ) from None
    # A GeoPackage stores a missing CRS as "Undefined geographic SRS" or "Undefined Cartesian SRS".
    if system is None or system.name.startswith("Undefined"):
        raise InputError(f'{name} has no coordinate system. Give it, such as crs = "EPSG:3035".')
    if system.is_geographic and beyond_degrees(x, y).any():
        raise InputError(
            f"{name} is said to be in degrees ({system.name}), but x runs from {np.nanmin(x):.7g} "
            f"to {np.nanmax(x):.7g} and y from {np.nanmin(y):.7g} to {np.nanmax(y):.7g}. "
            "Give its true `crs`, and check that x and y are not swapped."
        )
    return system


def _as_features(source: Path | pd.DataFrame) -> gpd.GeoDataFrame:
    name = describe(source)
    if isinstance(source, Path):
        try:
            source = gpd.read_parquet(source)
        except (ValueError, OSError) as error:
            raise InputError(f"{name} is not GeoParquet. Save it with its geometry.") from error
    if not isinstance(source, gpd.GeoDataFrame) or source.active_geometry_name not in source:
        raise InputError(f"{name} has no geometry. Give a GeoDataFrame or a vector file.")
    fields = pd.DataFrame(source).drop(
        columns=[source.active_geometry_name, "geometry"], errors="ignore"
    )
    named_levels = [level for level in fields.index.names if level and level not in fields]
    fields = fields.reset_index(named_levels).reset_index(drop=True).rename(columns=str)
    return gpd.GeoDataFrame(fields, geometry=source.geometry.array.copy())


def _with_fields(features: gpd.GeoDataFrame, fields: Sequence[str], name: str) -> gpd.GeoDataFrame:
    known = features.columns.drop("geometry")
    spellings = {}
    for field in fields:
        if field in known:
            continue
        matches = [column for column in known if column.casefold() == field.casefold()]
        if len(matches) != 1:
            raise InputError(f"{name} has no field '{field}'. {suggestion(field, known)}")
        spellings[matches[0]] = field
    return features.rename(columns=spellings)


def shapefile_encoding(path: Path, dataset: str, layer: str) -> str | None:
    """UTF-8 for a Shapefile that has no .cpg file and is valid as such, as other text seldom is."""
    if not (dataset.lower().endswith(".shp") or (path / f"{layer}.shp").exists()):
        return None
    if path.suffix.lower() == ".zip":
        beside = formats.zipped(path)
    else:
        beside = [file.name for file in (path if path.is_dir() else path.parent).iterdir()]
    if f"{layer.lower()}.cpg" in {Path(name).name.lower() for name in beside}:
        return None
    try:
        pyogrio.read_dataframe(dataset, layer=layer, encoding="UTF-8", read_geometry=False)
    except UnicodeDecodeError:  # GDAL recodes text that has a mark, and reports it as UTF-8
        assumed = pyogrio.read_info(dataset, layer=layer)["encoding"]
        return None if assumed == "UTF-8" else assumed
    return "UTF-8"


def _gdal_encoding(encoding: str, name: str) -> str:
    """GDAL knows fewer spellings than Python does, and passes over the others in silence."""
    try:
        return codecs.lookup(encoding).name.upper().replace("ISO8859", "ISO-8859")
    except LookupError:
        raise InputError(
            f"{name}: there is no encoding '{encoding}'. Give one such as 'utf-8' or 'cp1250'."
        ) from None


def _read_layer(
    path: Path, layer: str | None, where: str | None, encoding: str | None
) -> gpd.GeoDataFrame:
    """The features of one layer that meet the condition."""
    try:
        dataset, layer = _choose_layer(path, layer)
        stated = encoding and _gdal_encoding(encoding, path.name)
        return _query(
            dataset, layer, where, path.name, stated or shapefile_encoding(path, dataset, layer)
        )
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path.name}: its text is not in {encoding or 'the encoding that it states'}. "
            "Give the true one with `encoding`, such as 'cp1252' or 'cp1250'."
        ) from error
    except (DataSourceError, DataLayerError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path.name} cannot be read as a vector file ({error}). "
            "Save it as a GeoPackage, Shapefile, GeoJSON or GeoParquet."
        ) from error


def _select(features: gpd.GeoDataFrame, where: str | None, name: str) -> gpd.GeoDataFrame:
    """Apply OGR SQL to features in memory, by handing GDAL their fields as an in-memory file."""
    if where is None or features.empty:
        return features
    file = io.BytesIO()
    fields = features.select_dtypes(exclude="geometry")
    if fields.columns.empty:
        raise InputError(f"{name} has no fields to select by. Leave out `where`.")
    pyogrio.write_dataframe(fields, file, driver="FlatGeobuf", layer="fields", SPATIAL_INDEX="NO")
    return features.iloc[_query(file.getvalue(), None, where, name).index]


def _choose_layer(path: Path, layer: str | None) -> tuple[str, str]:
    """The dataset that holds the layer, and the layer's name."""
    layers = list_layers(path)
    names = [name for _, name in layers]
    if not layers:
        raise InputError(f"{path.name} holds no geometry. Give a file of points or polygons.")
    chosen = [pair for pair in layers if layer is None or pair[1].casefold() == layer.casefold()]
    if not chosen:
        raise InputError(f"{path.name} has no layer '{layer}'. {suggestion(layer, names)}")
    if len(chosen) > 1:
        raise InputError(f"{path.name} has several layers: {listing(names)}. Set `layer` to one.")
    return chosen[0]


def _query(
    dataset: str | bytes,
    layer: str | None,
    where: str | None,
    name: str,
    encoding: str | None = None,
) -> pd.DataFrame:
    """The features that meet the condition, indexed by feature id."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Measured")  # only x and y are used
            features = pyogrio.read_dataframe(
                dataset,
                layer=layer,
                where=where,
                encoding=encoding,
                fid_as_index=True,
                on_invalid="fix",
            )
    except UnicodeDecodeError:
        raise
    except (ValueError, pyogrio.errors.FeatureError) as error:
        if where is None:
            raise InputError(f"{name} is damaged ({error}). Save it again.") from error
        raise InputError(
            f'{name}: where = "{where}" is not valid OGR SQL. Put text in single quotes, and use '
            f"these fields: {listing(pyogrio.read_info(dataset, layer=layer)['fields'], most=20)}."
        ) from error
    # GDAL hides a GeoPackage's primary key, which a GIS shows as a field like any other.
    if isinstance(dataset, str) and dataset.lower().endswith(".gpkg"):
        key = pyogrio.read_info(dataset, layer=layer)["fid_column"]
        if key and key not in features:
            features[key] = features.index
    return features
