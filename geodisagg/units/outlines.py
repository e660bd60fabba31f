"""Exact overlays of many polygons. All are valid, and in one CRS."""

from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geodisagg.units import ground

_BATCH = 20_000
_NOISE = 1e-9  # of a polygon


def batches(count: int) -> Iterator[slice]:
    """So that the shapes which an overlay makes are never all in memory."""
    return (slice(start, start + _BATCH) for start in range(0, count, _BATCH))


def twins(polygons: gpd.GeoSeries, zones: gpd.GeoSeries) -> np.ndarray:
    """The position of the polygon that each zone is, or -1. Among equals, its namesake."""
    one, other = (
        pd.DataFrame(shapely.bounds(each.array)).dropna().reset_index(names=name)
        for name, each in (("zone", zones), ("polygon", polygons))
    )
    zone, polygon = one.merge(other)[["zone", "polygon"]].to_numpy().T
    pair = np.asarray(zones.array)[zone], np.asarray(polygons.array)[polygon]
    equal = shapely.equals_exact(*pair)
    equal[~equal] = shapely.equals(pair[0][~equal], pair[1][~equal])
    namesake = zones.index.to_numpy()[zone] == polygons.index.to_numpy()[polygon]
    found = np.full(len(zones), -1)
    for chosen in equal, equal & namesake:
        found[zone[chosen]] = polygon[chosen]
    return found


def fractions_in(
    polygons: gpd.GeoSeries, zones: gpd.GeoSeries, match: bool = True
) -> sparse.csr_array:
    """The fraction of each polygon's true area (columns) that lies in each zone (rows).

    With `match`, a zone that is one of the polygons holds that one, and none that overlaps it.
    """
    twin = twins(polygons, zones) if match else np.full(len(zones), -1)
    same = np.flatnonzero(twin >= 0)
    found = [(np.ones(len(same)), same, twin[same])]
    others = np.flatnonzero((twin < 0) & np.isfinite(shapely.bounds(zones.array)).all(axis=1))
    shapes, outlines = np.asarray(polygons.array), np.asarray(zones.array)
    for batch in batches(len(others)):
        own = outlines[others[batch]]
        zone, polygon = polygons.sindex.query(own, predicate="intersects")
        # A test costs far less than an overlay, and most polygons lie inside one zone.
        inside = polygons.sindex.query(own, predicate="contains_properly")
        keys = zone * len(shapes) + polygon, inside[0] * len(shapes) + inside[1]
        cut, part = np.flatnonzero(~np.isin(*keys)), np.ones(len(zone))
        for pairs in (cut[each] for each in batches(len(cut))):
            part[pairs] = _part(shapes[polygon[pairs]], own[zone[pairs]], polygons.crs.to_wkt())
        kept = part > 0
        found.append((part[kept], others[batch][zone[kept]], polygon[kept]))
    part, zone, polygon = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((part, (zone, polygon)), shape=(len(zones), len(polygons)))


def _part(shapes: np.ndarray, zones: np.ndarray, crs: str) -> np.ndarray:
    """The fraction of each shape in its zone.

    The map's scale is taken to change evenly across a shape, so that its parts add up to one.
    """
    pieces = shapely.intersection(shapes, zones)
    part = shapely.area(pieces) / shapely.area(shapes)
    cut = (part > 0) & (part < 1 - _NOISE)
    centre, middle = (shapely.get_coordinates(shapely.centroid(s[cut])) for s in (shapes, pieces))
    bounds = shapely.bounds(shapes[cut])
    reach = (bounds[:, 2:] - bounds[:, :2]) / 8
    tilt = np.zeros(len(centre))
    for axis, step in enumerate(reach * np.eye(2)[:, None]):
        ahead, behind = (
            ground.square_metres(crs, *places.T, *reach.T)
            for places in (centre + step, centre - step)
        )
        tilt += (ahead - behind) / (ahead + behind) * (middle - centre)[:, axis] / reach[:, axis]
    part[cut] *= 1 + np.nan_to_num(tilt)
    return np.where(part < 1 - _NOISE, part, 1.0)


def overlapping(polygons: gpd.GeoSeries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs that share land: the earlier's position, the later's, and the earlier's part."""
    shapes, found = np.asarray(polygons.array), []
    bounds = shapely.bounds(shapes)
    for batch in batches(len(shapes)):
        one, other = polygons.sindex.query(shapes[batch])
        one += batch.start
        meet = (bounds[one, :2] < bounds[other, 2:]) & (bounds[other, :2] < bounds[one, 2:])
        one, other = (each[meet.all(axis=1) & (one < other)] for each in (one, other))
        inner = shapely.relate_pattern(shapes[one], shapes[other], "T********")
        one, other = one[inner], other[inner]
        shared = shapely.area(shapely.intersection(shapes[one], shapes[other]))
        found.append((one, other, shared / shapely.area(shapes[one])))
    one, other, part = map(np.concatenate, zip(*found, strict=True))
    return one, other, part


def polygon_at(polygons: gpd.GeoSeries, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The position of the polygon at each place, or -1. Of several, the smallest counts."""
    found = np.full(len(x), -1)
    placed = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    for own in (placed[batch] for batch in batches(len(placed))):
        point, polygon = polygons.sindex.query(shapely.points(x[own], y[own]), "intersects")
        area = shapely.area(np.asarray(polygons.array)[polygon])
        order = np.lexsort((polygon, area))[::-1]
        found[own[point[order]]] = polygon[order]
    return found


def largest(group: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The position of the largest entry of each group. Of equal ones, the first."""
    order = np.lexsort((-size.round(9), group))
    return order[np.diff(group[order], prepend=-1) > 0]
