"""Geometries as well-known binary (WKB) in Arrow arrays, which hold no Python objects."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import shapely

_LITTLE_ENDIAN, _POLYGON, _MULTIPOLYGON = 1, 3, 6
_HEAD = np.dtype([("order", "u1"), ("type", "<u4"), ("count", "<u4")])
_COUNT, _NUMBER = np.dtype("<u4"), np.dtype("<f8")


class Encoded(NamedTuple):
    """``bounds`` has a row of west, south, east and north for each: NaN if missing or empty."""

    wkb: pa.LargeBinaryArray
    bounds: np.ndarray


Outlines = Iterator[tuple[slice, Callable[[], Encoded]]]
"""Batches of a table's rows, in order, each with a call that pickles and gives its geometries."""


def in_batches(shapes: np.ndarray, most: int) -> Outlines:
    for start in range(0, len(shapes), most):
        rows = slice(start, min(start + most, len(shapes)))
        yield rows, partial(encode, shapes[rows])


def encode(shapes: np.ndarray) -> Encoded:
    wkb = shapely.to_wkb(shapes, byte_order=_LITTLE_ENDIAN, flavor="iso")
    return Encoded(pa.array(wkb, pa.large_binary()), shapely.bounds(shapes))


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

    buffers = [None, pa.py_buffer(np.r_[shape_at, len(data)].astype(np.int64)), pa.py_buffer(data)]
    first = rings[parts[shapes[:-1]]]
    bounds = [end.reduceat(along, first) for end in (np.minimum, np.maximum) for along in xy.T]
    wkb = pa.Array.from_buffers(pa.large_binary(), len(shape_at), buffers)
    return Encoded(wkb, np.column_stack(bounds))


def _heads(kind: int, counts: np.ndarray) -> np.ndarray:
    heads = np.empty(len(counts), _HEAD)
    heads["order"], heads["type"], heads["count"] = _LITTLE_ENDIAN, kind, counts
    return heads
