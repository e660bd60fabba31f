"""Notice features that share an id, but are different places: two counties called Washington."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from geodisagg.core.notes import Notes
from geodisagg.errors import listing

# Distances are in widths of the largest stretch of land that has the id.
_APART = 0.5
_OVERSEAS = 10
_TOUCHING = 0.01
_COMPARABLE = 0.1  # of the largest place's area


def note_namesakes(features: gpd.GeoDataFrame, id: str, name: str, notes: Notes) -> None:
    """Warn of ids whose features lie far apart, unless they look like the islands of one zone."""
    shapes, ids = features.geometry.to_numpy(), features[id].to_numpy()
    tree = shapely.STRtree(shapes)
    place = np.zeros(len(features), dtype=int)
    shared = []
    for key, rows in features.groupby(id).indices.items():
        if len(rows) > 1 and (groups := _distant_places(rows, ids, tree)).any():
            place[rows] = groups
            shared.append(key)
    if shared:
        notes.warn(
            "units",
            f"{name}: features that lie far apart share the {id} {listing(shared)}, and are "
            f"merged. If they are different places, {_remedy(features, id, place, shared)}.",
        )


def _distant_places(rows: np.ndarray, ids: np.ndarray, tree: shapely.STRtree) -> np.ndarray:
    """The place that each of an id's features belongs to, counted from zero."""
    shapes = tree.geometries[rows]
    areas = shapely.area(shapes)
    boxes = shapely.envelope(shapes)
    width = np.sqrt(np.bincount(_groups(boxes, 0), areas).max())
    near = _groups(boxes, _APART * width)
    if not near.any():
        return near
    own, other = tree.query(shapes, "dwithin", _TOUCHING * width)
    has_border = np.unique(near[own[ids[other] != ids[rows[0]]]])
    if len(has_border) > 1:  # an island borders on nothing
        return near
    far = _groups(boxes, _OVERSEAS * width)
    sizes = np.bincount(far, areas)
    return far * ((sizes > _COMPARABLE * sizes.max()).sum() > 1)


def _groups(shapes: np.ndarray, reach: float) -> np.ndarray:
    west, south, east, north = shapely.bounds(shapes).T
    grown = shapely.box(west - reach, south - reach, east + reach, north + reach)
    one, other = shapely.STRtree(shapes).query(grown)
    links = coo_array((np.ones(len(one)), (one, other)), shape=(len(shapes),) * 2)
    return connected_components(links, directed=False)[1]


def _remedy(features: gpd.GeoDataFrame, id: str, place: np.ndarray, shared: list[str]) -> str:
    """Name the fields that tell the places apart, and best those that can serve as the id."""
    fields = pd.DataFrame(features).select_dtypes(exclude=["geometry", "floating"])
    fields = fields.dropna(axis="columns").astype(str)
    ids, doubtful = features[id], features[id].isin(shared).to_numpy()
    places = pd.Series(place, features.index)[doubtful]
    telling = [
        field
        for field, cells in fields.items()
        if places.groupby([ids[doubtful], cells[doubtful]]).nunique().max() == 1
    ]
    telling.sort(key=lambda field: fields[field].nunique())
    unique = [field for field in telling if ids.groupby(fields[field]).nunique().max() == 1]
    if unique:
        return f"set `id` to a field that tells them apart: {listing(unique, most=4)}"
    if telling:
        return f"the field {telling[0]} tells them apart: select by it, or join it to the {id}"
    return "give each an id of its own"
