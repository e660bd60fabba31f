"""Geometries as well-known binary (WKB) in Arrow arrays, which hold no Python objects."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import shapely

from geodisagg.io.binary import bytes_of, from_bytes, from_records, joined, offsets_of

BATCH_BYTES = 2**22

_LITTLE_ENDIAN, _POINT, _POLYGON, _MULTIPOLYGON = 1, 1, 3, 6
_SINGLE_TYPES = ("Point", "LineString", "Polygon")
_TYPES = (*_SINGLE_TYPES, *(f"Multi{name}" for name in _SINGLE_TYPES), "GeometryCollection")
_DIMENSIONS, _NEXT_DIMENSION = ("", " Z", " M", " ZM"), 1000  # what each adds to a type's code
_HEAD = np.dtype([("order", "u1"), ("type", "<u4"), ("count", "<u4")])
_WHOLE_POINT = np.dtype([("order", "u1"), ("type", "<u4"), ("xy", "<f8", 2)])
_COUNT, _NUMBER = np.dtype("<u4"), np.dtype("<f8")


class Encoded(NamedTuple):
    """``bounds`` has a row of west, south, east and north for each: NaN if missing or empty."""

    wkb: pa.LargeBinaryArray
    bounds: np.ndarray


Outlines = Iterator[tuple[slice, Callable[[], Encoded]]]
"""Batches of a table's rows, in order, each with a call that pickles and gives its geometries."""


def in_batches(shapes: np.ndarray, most: int) -> Outlines:
    """Of at most so many shapes, and fewer where they have many vertices."""
    sizes = 2 * _NUMBER.itemsize * shapely.get_num_coordinates(shapes).astype(np.int64)
    return ((rows, partial(encode, shapes[rows])) for rows in cut_by_size(sizes, most))


def cut_by_size(sizes: np.ndarray, most: int) -> Iterator[slice]:
    """Batches of about `BATCH_BYTES`, or else of ``most`` rows."""
    ends, start = sizes.cumsum(), 0
    while start < len(ends):
        stop = min(int(ends.searchsorted(ends[start] + BATCH_BYTES)), start + most)
        yield slice(start, stop)
        start = stop


def encode(shapes: np.ndarray) -> Encoded:
    bounds = shapely.bounds(shapes)
    if _are_plain_points(shapes, bounds):  # shapely would hold the GIL, and take ten times as long
        points = np.empty(len(shapes), _WHOLE_POINT)
        points["order"], points["type"], points["xy"] = _LITTLE_ENDIAN, _POINT, bounds[:, :2]
        return Encoded(from_records(points), bounds)
    wkb = shapely.to_wkb(shapes, byte_order=_LITTLE_ENDIAN, flavor="iso")
    return Encoded(pa.array(wkb, pa.large_binary()), bounds)


def _are_plain_points(shapes: np.ndarray, bounds: np.ndarray) -> bool:
    return bool(
        (shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all()
        and (shapely.get_coordinate_dimension(shapes) == 2).all()
        and np.isfinite(bounds).all()
    )


def _type_codes(wkb: pa.LargeBinaryArray) -> np.ndarray:
    """Read as little-endian, with zero for a gap."""
    codes, present = np.zeros(len(wkb), np.int64), np.asarray(wkb.is_valid())
    places = offsets_of(wkb)[:-1][present, None] + np.arange(1, 5)
    codes[present] = bytes_of(wkb)[places].view("<u4").ravel()
    return codes


def are_plain_multipolygons(wkb: pa.LargeBinaryArray) -> bool:
    """Whether any valid WKB holds only those, just as `encode` would give them."""
    return bool((_type_codes(wkb) == _MULTIPOLYGON).all())


def geometry_types(wkb: pa.LargeBinaryArray) -> set[str]:
    """Of what `encode` gave, by names such as "MultiPolygon Z"."""
    found = divmod(np.setdiff1d(_type_codes(wkb), [0]), _NEXT_DIMENSION)
    return {_TYPES[kind - 1] + _DIMENSIONS[more] for more, kind in zip(*found, strict=True)}


def promote(wkb: pa.LargeBinaryArray) -> tuple[pa.LargeBinaryArray, np.ndarray]:
    """Polygons as MultiPolygons of one part, and which they are."""
    codes = _type_codes(wkb)
    if not (single := codes % _NEXT_DIMENSION == _POLYGON).any():
        return wkb, single
    heads = _heads(codes[single] + _MULTIPOLYGON - _POLYGON, np.ones(single.sum()))
    offsets = np.r_[0, single.cumsum()] * _HEAD.itemsize
    return joined(from_bytes(heads.view(np.uint8), offsets), wkb), single


def encode_multipolygons(xy: np.ndarray, offsets: tuple[np.ndarray, ...]) -> Encoded:
    """`encode` of what `shapely.from_ragged_array` would build. None may be empty."""
    rings, parts, shapes = offsets
    ring_bytes = _COUNT.itemsize + 2 * _NUMBER.itemsize * np.diff(rings)
    heads_before = np.bincount(np.r_[parts[:-1], parts[shapes[:-1]]], minlength=len(ring_bytes))
    ring_ends = np.cumsum(ring_bytes + _HEAD.itemsize * heads_before)
    ring_at = ring_ends - ring_bytes
    part_at = ring_at[parts[:-1]] - _HEAD.itemsize
    shape_at = part_at[shapes[:-1]] - _HEAD.itemsize

    data, is_vertex = np.empty(ring_ends[-1], np.uint8), np.ones(ring_ends[-1], bool)
    for at, records in (
        (shape_at, _heads(_MULTIPOLYGON, np.diff(shapes))),
        (part_at, _heads(_POLYGON, np.diff(parts))),
        (ring_at, np.diff(rings).astype(_COUNT)),
    ):
        places = (at[:, None] + np.arange(records.itemsize)).ravel()
        data[places], is_vertex[places] = records.view(np.uint8), False
    data[is_vertex] = np.ascontiguousarray(xy, _NUMBER).view(np.uint8).ravel()

    first = rings[parts[shapes[:-1]]]
    bounds = [end.reduceat(along, first) for end in (np.minimum, np.maximum) for along in xy.T]
    return Encoded(from_bytes(data, np.r_[shape_at, len(data)]), np.column_stack(bounds))


def _heads(kind: int | np.ndarray, counts: np.ndarray) -> np.ndarray:
    heads = np.empty(len(counts), _HEAD)
    heads["order"], heads["type"], heads["count"] = _LITTLE_ENDIAN, kind, counts
    return heads
