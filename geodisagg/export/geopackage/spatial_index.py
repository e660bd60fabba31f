"""The nodes of a table's spatial index, in the layout of SQLite's R*Tree.

Rows that are inserted one by one take ten times as long, and leave a third of each node empty.
"""

import math
from collections.abc import Iterator

import numpy as np

from geodisagg.export.geopackage.parcels import Column
from geodisagg.io.binary import from_records

_CELL = np.dtype([("id", ">i8"), ("box", ">f4", 4)])
_NODE_HEAD_BYTES, _ROOT = 4, 1


def boxes_around(bounds: np.ndarray) -> np.ndarray:
    """West, east, south and north, as the index holds them."""
    return np.stack([_single(bounds[:, :2], -1), _single(bounds[:, 2:], 1)], axis=2).reshape(-1, 4)


def _single(values: np.ndarray, side: int) -> np.ndarray:
    """In single precision, rounded to one side."""
    with np.errstate(over="ignore"):
        near = values.astype(np.float32)
        return np.where(side * near < side * values, np.nextafter(near, side * np.inf), near)


def tree_rows(
    ids: np.ndarray, boxes: np.ndarray, size: int
) -> Iterator[tuple[str, np.ndarray, Column]]:
    """Full nodes of ``size`` bytes, level by level: the end of a table's name, keys and values."""
    room = (size - _NODE_HEAD_BYTES) // _CELL.itemsize
    layout = {"names": ["depth", "count", "cells"], "formats": [">u2", ">u2", (_CELL, room)]}
    node = np.dtype(layout | {"itemsize": size})  # type: ignore[call-overload]
    depth, unused = 0, _ROOT + 1
    while True:
        order, starts = _in_tiles(boxes, room), np.arange(0, len(ids), room)
        is_root, boxes = len(starts) == 1, boxes.take(order, axis=0)
        numbers = np.arange(len(starts)) + (_ROOT if is_root else unused)
        nodes, cells = np.zeros(len(starts), node), np.zeros(len(starts) * room, _CELL)
        cells["id"][: len(ids)], cells["box"][: len(ids)] = ids[order], boxes
        nodes["depth"], nodes["count"] = depth * is_root, np.diff(starts, append=len(ids))
        nodes["cells"] = cells.reshape(-1, room)
        yield "node", numbers, from_records(nodes)

        above = np.empty_like(ids)
        above[order] = numbers.repeat(nodes["count"])
        yield "parent" if depth else "rowid", ids, above
        if is_root:
            return
        least, most = np.minimum.reduceat(boxes, starts), np.maximum.reduceat(boxes, starts)
        ids, boxes = numbers, np.where([True, False, True, False], least, most)
        depth, unused = depth + 1, unused + len(numbers)


def _in_tiles(boxes: np.ndarray, room: int) -> np.ndarray:
    """An order in which each ``room`` boxes lie together: strips by x, and each strip by y."""
    order = np.argsort(boxes[:, 0], kind="stable")
    step = room * math.ceil(math.sqrt(len(boxes) / room))
    strips = (order[start : start + step] for start in range(0, len(order), step))
    return np.concatenate([strip[np.argsort(boxes[strip, 2], kind="stable")] for strip in strips])
