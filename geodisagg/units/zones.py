"""Read regions and other zones: one valid polygon for each id."""

import contextlib
import math
from collections.abc import Collection
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing
from geodisagg.io.cells import as_text
from geodisagg.io.vectors import as_polygons, read_vectors
from geodisagg.units import ground
from geodisagg.units.namesakes import note_namesakes
from geodisagg.units.settings import Layout, Zones

SLIVER = 0.02
"""Two zones may share this fraction of the smaller one before they count as overlapping."""


def read_zones(
    source: Path | gpd.GeoDataFrame,
    id: str,
    *,
    layer: str | None = None,
    where: str | None = None,
    crs: str | None = None,
    encoding: str | None = None,
    only: Collection[str] | None = None,
    notes: Notes | None = None,
) -> gpd.GeoSeries:
    """Read one valid polygon for each id, indexed by the id as text and sorted.

    Features that share an id are merged, with a note if they seem to be different places. `only`
    keeps just those ids; the ones that the source lacks are the caller's to report, unless it
    lacks them all.
    """
    name = describe(source)
    features = read_vectors(
        source, layer=layer, where=where, crs=crs, encoding=encoding, fields=[id]
    )
    features = features.assign(**{id: as_text(features[id])})
    if only is not None:
        features = _keep_ids(features, id, only, name)
    refuse_blank_ids(features[id], name)
    polygons = as_polygons(features, name)
    if landless := sorted(set(features[id]) - set(polygons[id])):
        raise InputError(
            f"{name}: {id} {listing(landless)} has no polygon. "
            "Repair it, or leave it out with `where`."
        )
    polygons = polygons.set_geometry(ground.reproject(polygons.geometry, polygons.crs))
    shapes = polygons.geometry.to_numpy()
    rows = polygons.groupby(id).indices
    ids = pd.Index(sorted(rows), name=id)
    zones = gpd.GeoSeries([_merge(shapes[rows[key]]) for key in ids], index=ids, crs=polygons.crs)
    if notes is not None:
        note_namesakes(polygons, id, name, notes)
    return zones


def refuse_blank_ids(ids: pd.Series, name: str) -> None:
    if (blank := ids.isna()).any():
        raise InputError(
            f"{name}: field '{ids.name}' is empty in feature {listing(ids.index[blank] + 1)}. "
            "Fill it in, or leave those features out with `where`."
        )


def same_file(one: Zones | Layout, other: Zones) -> bool:
    """Whether two tables of a study name the same layer of polygons."""
    if isinstance(one.path, Path) and isinstance(other.path, Path):
        return one.path.samefile(other.path) and one.layer == other.layer
    return one.path is other.path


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
