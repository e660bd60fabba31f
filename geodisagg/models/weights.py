"""Spatial weights: build them as libpysal graphs, read them, and align them with data by id."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from geodisagg.errors import InputError, listing, require_option
from geodisagg.units import ground

# libpysal takes seconds to import, and most runs never need it.
if TYPE_CHECKING:
    from libpysal.graph import Graph
    from libpysal.weights import W

Weights: TypeAlias = "Graph | W | str | PathLike[str]"
Kind = Literal["queen", "rook", "nearest", "inverse_distance", "sphere_of_influence"]

_HAIRLINE = 1e-3  # of the square root of a polygon's area
_SHORTEST_EDGE = 20  # in hairlines

RHO_LIMIT = 0.99
"""The largest |ρ| of a model. At one, ``I - ρW`` has no inverse."""


def spatial_weights(
    places: gpd.GeoDataFrame | gpd.GeoSeries | pd.DataFrame,
    kind: Kind = "queen",
    *,
    k: int | None = None,
    radius: float | None = None,
) -> "Graph":
    """Build spatial weights: which places are neighbours, and how strongly.

    Parameters
    ----------
    places : GeoDataFrame, GeoSeries or DataFrame
        Polygons or points, or a table with ``x`` and ``y``. Its index gives the ids. Distances
        run between centroids: in metres if there is a CRS, else in the coordinates' own unit.
    kind : str
        ``"queen"`` or ``"rook"``: polygons that share a point, or an edge. Gaps and overlaps
        of up to a thousandth of the smaller polygon's width are bridged.
        ``"nearest"``: the `k` nearest places.
        ``"inverse_distance"``: one over the distance, up to `radius`.
        ``"sphere_of_influence"``: places whose circles overlap, when each circle reaches the
        place's nearest neighbour.
    k : int, optional
        The number of neighbours, for ``"nearest"``.
    radius : float, optional
        The largest distance between neighbours, for ``"inverse_distance"``.

    Returns
    -------
    libpysal.graph.Graph
        Not standardised.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import spatial_weights
    >>> places = pd.DataFrame({"x": [0, 1, 3], "y": 0}, index=["a", "b", "c"])
    >>> spatial_weights(places, "nearest", k=1).adjacency.index.tolist()
    [('a', 'b'), ('b', 'a'), ('c', 'b')]
    """
    from libpysal.graph import Graph

    check_rule(kind, k, radius)
    if len(places) <= (k or 1) or places.index.has_duplicates:
        raise InputError(
            f"These weights need at least {(k or 1) + 1} places, each with its own id in the index."
        )
    if kind in ("queen", "rook"):
        polygons = getattr(places, "geometry", None)
        if polygons is None or not polygons.geom_type.isin(["Polygon", "MultiPolygon"]).all():
            raise InputError(f"'{kind}' weights need polygons. For points, use 'nearest'.")
        if polygons.crs:  # which joins the two sides of 180 degrees
            polygons = ground.reproject(polygons, polygons.crs)
        focal, neighbour = _both_ways(_contiguous(polygons.to_numpy(), kind == "rook"))
        links = sparse.csr_array((np.ones(len(focal)), (focal, neighbour)), (len(places),) * 2)
        return Graph.from_sparse(links, ids=places.index)
    xy = coordinates(places)
    tree = KDTree(xy)
    if kind == "nearest":
        assert k is not None
        found = tree.query(xy, k + 1)[1]
        others = np.argsort(found == np.arange(len(xy))[:, None], axis=1, kind="stable")[:, :k]
        focal, neighbour = (
            np.arange(len(xy)).repeat(k),
            np.take_along_axis(found, others, 1).ravel(),
        )
        weights = np.ones(len(focal))
    elif kind == "inverse_distance":
        focal, neighbour = _both_ways(tree.query_pairs(radius, output_type="ndarray").T)
        distance = np.hypot(*(xy[focal] - xy[neighbour]).T)
        if not distance.all():
            raise InputError(
                f"{listing(places.index[np.unique(focal[distance == 0])])} share a position, so "
                "their inverse distance is infinite. Merge them, or use 'nearest'."
            )
        weights = 1 / distance
    else:
        focal, neighbour = _overlapping_spheres(tree)
        weights = np.ones(len(focal))
    matrix = sparse.csr_array((weights, (focal, neighbour)), shape=(len(xy), len(xy)))
    return Graph.from_sparse(matrix, ids=places.index)


def coordinates(places: gpd.GeoDataFrame | gpd.GeoSeries | pd.DataFrame) -> np.ndarray:
    """Each place's centroid, in metres if the places have a CRS."""
    if isinstance(places, gpd.GeoDataFrame | gpd.GeoSeries):
        xy = shapely.bounds(shapely.centroid(in_metres(places.geometry).to_numpy()))[:, :2]
    elif {"x", "y"} <= set(places.columns):
        xy = places[["x", "y"]].to_numpy(float)
    else:
        raise InputError("The places need a geometry, or the columns 'x' and 'y'.")
    if (lost := ~np.isfinite(xy).all(axis=1)).any():
        raise InputError(f"{listing(places.index[lost])} have no position. Drop or correct them.")
    return xy


def in_metres(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """The shapes in a CRS of true metres. Those with no place on Earth stay as they are."""
    if not shapes.crs or shapes.crs.geodetic_crs is None or shapes.empty:
        return shapes
    middle = shapes.total_bounds.reshape(2, 2).mean(axis=0)
    if not np.isfinite(middle).all():
        return shapes
    if shapes.crs.is_geographic and np.ptp(shapes.total_bounds[::2]) > 180:
        middle[0] = ground.middle(shapes)[0]
    return shapes.to_crs(ground.metric_crs(shapes.crs.to_wkt(), *middle))


def weight_matrix(weights: Weights, ids: pd.Index, *, standardise: bool = True) -> sparse.csr_array:
    """The weights with rows and columns in the order of `ids`. An island's row is zero.

    Places that only the weights know are left out, before rows are scaled to add up to one.
    """
    if ids.has_duplicates:
        raise InputError(
            f"The ids {listing(ids[ids.duplicated()].unique())} occur twice in the data, so the "
            "weights cannot be matched to them. Give each place its own id."
        )
    focal, neighbour, values, known = _links(weights, ids)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("The weights hold a negative or missing value. Give numbers from zero up.")
    position = _positions(known, ids)
    if len(absent := ids.delete(position[position >= 0])):
        raise InputError(
            f"The weights lack the ids {listing(absent)}; theirs are {listing(known, 3)}. "
            "Build them from the data, or index the data by their ids."
        )
    rows, columns = position[known.get_indexer(focal)], position[known.get_indexer(neighbour)]
    kept = (rows >= 0) & (columns >= 0) & (rows != columns) & (values > 0)
    matrix = sparse.csr_array((values[kept], (rows[kept], columns[kept])), (len(ids), len(ids)))
    return row_standardised(matrix) if standardise else matrix


def listed_ids(weights: Weights) -> pd.Index:
    """Every id that the weights name."""
    return _links(weights, pd.Index([]))[3]


def row_standardised(matrix: sparse.csr_array) -> sparse.csr_array:
    sums = matrix.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ matrix)


def _links(weights: Weights, ids: pd.Index) -> tuple[pd.Index, pd.Index, np.ndarray, pd.Index]:
    """Each link's two ids and its weight, and every id that the weights know."""
    from libpysal import graph
    from libpysal.weights import W

    unlisted_are_islands = False
    if isinstance(weights, str | PathLike):
        path = Path(weights)
        unlisted_are_islands = path.suffix.lower() == ".gwt"
        weights = _read(path)
    if isinstance(weights, W):
        weights = graph.Graph.from_W(weights)
    if not isinstance(weights, graph.Graph):
        raise InputError(
            "weights must be a libpysal Graph or W, or a .gal or .gwt file, not "
            f"{type(weights).__name__}: a bare matrix has no ids to align by."
        )
    adjacency = weights.adjacency
    focal, neighbour = (adjacency.index.get_level_values(level) for level in (0, 1))
    known = focal.append(neighbour).unique()
    if unlisted_are_islands and ((position := _positions(known, ids)) >= 0).all():
        known = known.astype(object).append(ids.delete(position).astype(object))
    return focal, neighbour, adjacency.to_numpy(float), known


def _read(path: Path) -> "Graph":
    from libpysal import graph

    readers = {".gal": graph.read_gal, ".gwt": graph.read_gwt}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path.name} is not a weights file. Give a .gal or .gwt file.")
    try:
        return readers[path.suffix.lower()](path)
    except (OSError, ValueError, LookupError) as error:
        raise InputError(f"The weights file {path} cannot be read: {error}") from error


def _positions(known: pd.Index, ids: pd.Index) -> np.ndarray:
    """Where each known id is among `ids`, or -1. A file turns the id "01001" into a number."""
    if pd.api.types.is_numeric_dtype(known) == pd.api.types.is_numeric_dtype(ids):
        exact = ids.get_indexer(known)
        if (exact >= 0).sum() == len(ids):
            return exact
    theirs, ours = (
        index.astype(str).str.replace(r"^0+(?=\d+$)", "", regex=True) for index in (known, ids)
    )
    is_clear = theirs.is_unique and ours.is_unique
    return ours.get_indexer(theirs) if is_clear else ids.get_indexer(known)


def check_rule(kind: str, k: int | None, radius: float | None) -> None:
    require_option("kind of weights", kind, get_args(Kind))
    for name, value, owner in ("k", k, "nearest"), ("radius", radius, "inverse_distance"):
        if (value is None) == (kind == owner):
            raise InputError(f"`{name}` goes with '{owner}' weights. Give both or neither.")
    if k is not None and not (isinstance(k, int | np.integer) and k > 0):
        raise InputError(f"k is {k}. Give a whole number from 1 up.")
    if radius is not None and not radius > 0:
        raise InputError(f"radius is {radius}. Give a distance above zero.")


def _contiguous(shapes: np.ndarray, needs_edge: bool) -> np.ndarray:
    """The pairs of polygons that meet, or would but for a hairline gap."""
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    reach = _HAIRLINE * np.sqrt(shapely.area(shapes))
    west, south, east, north = shapely.bounds(shapes).T
    around = shapely.box(west - reach, south - reach, east + reach, north + reach)
    pairs = shapely.STRtree(shapes).query(around)
    pairs = pairs[:, pairs[0] < pairs[1]]
    shapely.prepare(shapes)
    pairs = pairs[:, shapely.dwithin(*shapes[pairs], reach[pairs].min(axis=0))]
    if not needs_edge:
        return pairs
    has_edge = shapely.relate_pattern(*shapes[pairs], "****1****")
    for k in np.flatnonzero(~has_edge):
        (one, other), gap = shapes[pairs[:, k]], reach[pairs[:, k]].min()
        # Where only corners meet, the outlines stay close for a few gaps' length at most.
        near = shapely.clip_by_rect(other, *shapely.bounds(around[pairs[0, k]]))
        along = one.boundary.intersection(near.buffer(gap, quad_segs=2))
        stretches = shapely.get_parts(shapely.line_merge(along))
        has_edge[k] = (shapely.length(stretches) > _SHORTEST_EDGE * gap).any()
    return pairs[:, has_edge]


def _both_ways(pairs: np.ndarray) -> np.ndarray:
    return np.hstack([pairs, pairs[::-1]])


def _overlapping_spheres(tree: KDTree) -> np.ndarray:
    xy = tree.data
    reach = tree.query(xy, [2])[0].ravel()
    # Of two circles that overlap, the larger finds the other within twice its own radius.
    found = tree.query_ball_point(xy, 2 * reach)
    focal, other = np.arange(len(xy)).repeat([len(row) for row in found]), np.concatenate(found)
    distance = np.hypot(*(xy[focal] - xy[other]).T)
    limit = np.maximum((reach[focal] + reach[other]) * (1 - 1e-9), reach[focal] * (1 + 1e-9))
    return np.unique(
        _both_ways(np.array([focal, other])[:, (distance <= limit) & (focal != other)]), axis=1
    )
