"""Longitudes repeat every 360 degrees. Bring places to the same turn of the globe."""

import math
from functools import lru_cache

import numpy as np
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS
from shapely.affinity import translate

TURN = 360.0
_WIDEST_GATHERING = 240  # land that spans more goes around the globe, and stays as it is drawn


@lru_cache(maxsize=64)
def in_degrees(crs: str | CRS) -> bool:
    """Whether x is a longitude in degrees."""
    system = CRS(crs)
    return system.is_geographic and math.isclose(
        system.axis_info[0].unit_conversion_factor, math.radians(1)
    )


def wrapped(longitude: ArrayLike, around: float) -> np.ndarray:
    """The same meridians, numbered within half a turn of another."""
    longitude = np.asarray(longitude, dtype=float)
    turns = np.floor((longitude - around) / TURN + 0.5)
    return longitude - TURN * np.where(np.isfinite(turns), turns, 0)


def middle(west: np.ndarray, east: np.ndarray) -> float:
    """The middle of the shortest arc that holds all these spans, between -180 and 180."""
    known = np.isfinite(west) & np.isfinite(east)
    if not known.any():
        return 0.0
    start = wrapped(west[known], 0)
    order = np.argsort(start)
    start, reached = start[order], np.maximum.accumulate((start + (east - west)[known])[order])
    gaps = start - np.maximum(np.roll(reached, 1), reached[-1] - TURN)
    gaps[0] = start[0] + TURN - reached[-1]
    span = TURN - gaps.max()
    if span > _WIDEST_GATHERING:
        return 0.0
    return float(wrapped(start[gaps.argmax()] + span / 2, 0))


def unbroken(shapes: np.ndarray) -> np.ndarray:
    """Polygons in which an edge from 179 to -179 takes the short way."""
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for i in np.flatnonzero(np.isfinite(east) & (east > west + TURN / 2)):
        parts = [_unbroken(part) for part in shapely.get_parts(shapes[i])]
        if shapes[i].geom_type in ("Polygon", "MultiPolygon"):
            shapes[i] = shapely.multipolygons(parts) if len(parts) > 1 else parts[0]
    return shapes


def _unbroken(part: shapely.Geometry) -> shapely.Geometry:
    x, y = shapely.get_coordinates(part).T
    if not len(x) or np.ptp(y) > 60:  # a box around the world has long edges that are meant
        return part
    joined = np.unwrap(x, period=TURN)
    if not 0 < np.ptp(joined) < TURN / 2:  # a band around the globe, or a cap on a pole
        return part
    x = x + TURN * np.round((joined - x) / TURN)
    return shapely.transform(part, lambda _: np.column_stack([x, y]))


def gathered(shapes: np.ndarray, around: float | None = None) -> np.ndarray:
    """Valid polygons, moved to within half a turn of a meridian: by default their own middle."""
    if around is None:
        around = middle(*shapely.bounds(shapely.get_parts(shapes))[:, ::2].T)
    west, _, east, _ = shapely.bounds(shapes).T
    beyond = (west < around - TURN / 2) | (east > around + TURN / 2)
    shapes = shapes.copy()
    for i in np.flatnonzero(beyond & np.isfinite(west) & np.isfinite(east)):
        pieces = []
        for shift in TURN * np.arange(-2, 3):
            frame = shapely.box(around + shift - TURN / 2, -91, around + shift + TURN / 2, 91)
            parts = shapely.get_parts(shapes[i].intersection(frame))
            pieces += [translate(part, -shift) for part in parts if part.area]
        valid = shapely.make_valid(pieces, method="structure", keep_collapsed=False)
        shapes[i] = shapely.union_all(valid)
    return shapes
