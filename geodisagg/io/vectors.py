"""Read points and polygons from vector files and GeoDataFrames."""

import contextlib
import math
from collections.abc import Collection, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io import ogr

PARQUET_SUFFIXES = (".parquet", ".geoparquet")

SLIVER = 0.02
"""Two zones may share this fraction of the smaller one before they count as overlapping."""


def read_vectors(
    source: Path | gpd.GeoDataFrame,
    *,
    layer: str | None = None,
    where: str | None = None,
    crs: str | None = None,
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
    fields
        Fields that must exist. They match in any letter case and are returned as spelt here.

    Returns
    -------
    GeoDataFrame
        At least one feature, numbered from zero, with a CRS and a column ``geometry``.
    """
    name = describe(source)
    if isinstance(source, Path) and not source.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    if isinstance(source, Path) and source.suffix.lower() not in PARQUET_SUFFIXES:
        features = ogr.read_layer(source, layer, where)
    else:
        features = ogr.select(_as_features(source), where, name)
    if features.empty:
        cause = f'where = "{where}" selects nothing. Check its values' if where else "it is empty"
        raise InputError(f"{name} gives no features: {cause}.")
    features = _with_fields(features.reset_index(drop=True), fields, name)
    bounds = features.geometry.bounds.to_numpy()
    system = checked_crs(crs or features.crs, bounds[:, ::2], bounds[:, 1::2], name)
    return features.set_crs(system, allow_override=True)


def read_polygons(
    source: Path | gpd.GeoDataFrame,
    field: str,
    *,
    layer: str | None = None,
    where: str | None = None,
    crs: str | None = None,
) -> gpd.GeoDataFrame:
    """Read one field and valid 2D polygons. Features that cover no land are left out."""
    features = read_vectors(source, layer=layer, where=where, crs=crs, fields=[field])
    return _as_polygons(features[[field, "geometry"]], describe(source))


def read_zones(
    source: Path | gpd.GeoDataFrame,
    id: str,
    *,
    layer: str | None = None,
    where: str | None = None,
    crs: str | None = None,
    only: Collection[str] | None = None,
) -> gpd.GeoSeries:
    """Read one valid polygon for each id, indexed by the id as text and sorted.

    Features that share an id are merged. `only` keeps just those ids; the ones that the source
    lacks are the caller's to report, unless it lacks them all.
    """
    name = describe(source)
    features = read_vectors(source, layer=layer, where=where, crs=crs, fields=[id])
    features = features[[id, "geometry"]].assign(**{id: as_text(features[id])})
    if only is not None:
        features = _keep_ids(features, id, only, name)
    if (missing := features[id].isna()).any():
        raise InputError(
            f"{name}: field '{id}' is empty in feature {listing(features.index[missing] + 1)}. "
            "Fill it in, or leave those features out with `where`."
        )
    polygons = _as_polygons(features, name)
    if landless := sorted(set(features[id]) - set(polygons[id])):
        raise InputError(
            f"{name}: {id} {listing(landless)} has no polygon. "
            "Repair it, or leave it out with `where`."
        )
    shapes = polygons.geometry.to_numpy()
    rows = polygons.groupby(id).indices
    ids = pd.Index(sorted(rows), name=id)
    return gpd.GeoSeries([_merge(shapes[rows[key]]) for key in ids], index=ids, crs=polygons.crs)


def refuse_overlaps(zones: gpd.GeoSeries, name: str) -> None:
    """Raise `InputError` if two zones share more land than a digitising sliver."""
    shapes = zones.to_numpy()
    areas = shapely.area(shapes)
    for i, j in zip(*shapely.STRtree(shapes).query(shapes), strict=True):
        if i >= j:
            continue
        smaller = min(areas[i], areas[j])
        shared = shapely.intersection(shapes[i], shapes[j]).area
        if shared > SLIVER * smaller:
            raise InputError(
                f"{name}: '{zones.index[i]}' and '{zones.index[j]}' overlap, by "
                f"{shared / smaller:.0%} of the smaller. If the layer holds several levels, "
                'choose one with `where`, such as where = "LEVL_CODE = 2".'
            )


def as_text(values: pd.Series) -> pd.Series:
    """Codes as stripped text, whole numbers without a decimal point, and NA for blanks."""
    positions, distinct = pd.factorize(values)
    texts = [
        str(int(value))
        if isinstance(value, float | np.floating) and value.is_integer()
        else str(value).strip() or None
        for value in distinct
    ]
    # factorize puts missing values at position -1, which is the appended None.
    return pd.Series(np.array([*texts, None], dtype=object)[positions], index=values.index)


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
    if system.is_geographic and ((abs(x) > 361) | (abs(y) > 91)).any():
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


def _keep_ids(
    features: gpd.GeoDataFrame, id: str, only: Collection[str], name: str
) -> gpd.GeoDataFrame:
    wanted = features[id].isin(list(only))
    if not wanted.any():
        raise InputError(
            f"{name}: field '{id}' holds {listing(features[id].dropna().unique(), most=4)}, "
            f"and none of {listing(sorted(only), most=4)}. Check that `id` names the right field."
        )
    return features[wanted]


def _as_polygons(features: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    features = features[~(features.geometry.isna() | features.geometry.is_empty)]
    shapes = shapely.force_2d(features.geometry.to_numpy())
    if (flat := shapely.get_dimensions(shapes) < 2).any():
        raise InputError(
            f"{name}: feature {features.index[flat][0] + 1} is a {shapes[flat][0].geom_type}, "
            "not a polygon. Choose a layer of polygons, or select them with `where`."
        )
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


def _merge(shapes: np.ndarray) -> shapely.Geometry:
    if len(shapes) == 1:
        return shapes[0]
    together = shapely.multipolygons(shapely.get_parts(shapes))
    if together.is_valid:
        return together
    # Neighbours that share their edges exactly need no overlay, only those edges removed.
    with contextlib.suppress(shapely.errors.GEOSException):
        joined = shapely.coverage_union_all(shapes)
        if joined.is_valid and math.isclose(joined.area, together.area):
            return joined
    return shapely.union_all(shapes)
