"""Layers and OGR SQL, through GDAL's vector drivers."""

import io
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from geodisagg.errors import InputError, listing, suggestion


def read_layer(path: Path, layer: str | None, where: str | None) -> gpd.GeoDataFrame:
    """The features of one layer that meet the condition."""
    try:
        dataset, layer = _choose_layer(path, layer)
        return _query(dataset, layer, where, path.name)
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, UnicodeDecodeError) as error:
        raise InputError(
            f"{path.name} cannot be read as a vector file ({error}). "
            "Save it as a GeoPackage, Shapefile, GeoJSON or GeoParquet."
        ) from error


def select(features: gpd.GeoDataFrame, where: str | None, name: str) -> gpd.GeoDataFrame:
    """Apply OGR SQL to features in memory, by lending GDAL their fields as a file."""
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
    datasets = [str(path)]
    if path.suffix.lower() == ".zip":
        # GDAL looks only at the top of an archive, and publishers often zip a folder.
        with zipfile.ZipFile(path) as archive:
            datasets = [
                f"/vsizip/{path.as_posix()}/{member}"
                for member in archive.namelist()
                if member.lower().endswith((".shp", ".gpkg", ".geojson"))
                and not member.startswith("__MACOSX")
            ] or datasets
    layers = [
        (dataset, name)
        for dataset in datasets
        for name, geometry_type in pyogrio.list_layers(dataset)
        if geometry_type is not None
    ]
    names = [name for _, name in layers]
    if not layers:
        raise InputError(f"{path.name} holds no geometry. Give a file of points or polygons.")
    chosen = [pair for pair in layers if layer is None or pair[1].casefold() == layer.casefold()]
    if not chosen:
        raise InputError(f"{path.name} has no layer '{layer}'. {suggestion(layer, names)}")
    if len(chosen) > 1:
        raise InputError(f"{path.name} has several layers: {listing(names)}. Set `layer` to one.")
    return chosen[0]


def _query(dataset: str | bytes, layer: str | None, where: str | None, name: str) -> pd.DataFrame:
    """The features that meet the condition, indexed by feature id."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Measured")  # only x and y are used
            features = pyogrio.read_dataframe(
                dataset, layer=layer, where=where, fid_as_index=True, on_invalid="fix"
            )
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
