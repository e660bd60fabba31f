"""Tell NUTS and CORINE from other polygons, by the values in their fields."""

import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from geodisagg.errors import InputError
from geodisagg.io.vectors import as_text, read_vectors
from geodisagg.units import ground
from geodisagg.units.cover import cover_preset

_SAMPLED_FEATURES = 500
_NUTS_CODE = (
    "(AL|AT|BA|BE|BG|CH|CY|CZ|DE|DK|EE|EL|ES|FI|FR|GR|HR|HU|IE|IS|IT|LI|LT|LU|LV|ME|MK|MT|NL|NO|"
    "PL|PT|RO|RS|SE|SI|SK|TR|UA|UK|XK)[0-9A-Z]{0,3}"
)


class Extent(NamedTuple):
    box: shapely.Polygon
    crs: str

    def part_of(self, regions: gpd.GeoSeries) -> pd.Series:
        """How much of each region lies within the extent."""
        shapes = ground.reproject(regions, self.crs)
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


def look_at_polygons(path: Path) -> Iterator[PolygonFile]:
    """Each layer of polygons in a file or a zip archive."""
    datasets = [str(path)]
    if path.suffix.lower() == ".zip":
        datasets = [f"/vsizip/{path.as_posix()}/{name}" for name in zipped_vectors(path)]
    layers = [(data, name) for data in datasets for name, kind in pyogrio.list_layers(data) if kind]
    for dataset, layer in layers:
        if layer == "regions" and "balance" in pyogrio.list_layers(dataset)[:, 0]:
            raise InputError("it is a result")
        sample = pyogrio.read_dataframe(
            dataset, layer=layer, max_features=_SAMPLED_FEATURES, on_invalid="fix"
        )
        if not sample.geom_type.fillna("").astype(str).str.endswith("Polygon").any():
            continue
        info = pyogrio.read_info(
            dataset, layer=layer, force_feature_count=True, force_total_bounds=True
        )
        extent = sample.crs and Extent(shapely.box(*info["total_bounds"]), sample.crs.to_wkt())
        fields = pd.DataFrame(sample.drop(columns="geometry")).astype(object)
        fields = fields.map(lambda cell: cell if np.isscalar(cell) else None).apply(as_text)
        yield PolygonFile(
            path, layer if len(layers) > 1 else None, extent, info["features"], fields
        )


def zipped_vectors(path: Path) -> list[str]:
    return [name for name in zipped(path) if name.lower().endswith((".shp", ".gpkg", ".geojson"))]


def zipped(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return [name for name in archive.namelist() if not name.startswith("__MACOSX")]
