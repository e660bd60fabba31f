"""Fill a table that GDAL has made, and its spatial index, straight through SQLite.

GDAL would parse every geometry again and hold the GIL throughout, so that nothing else could be
written meanwhile. The layouts here are those of the GeoPackage standard and of SQLite's R*Tree.
"""

import math
import sqlite3
import struct
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geodisagg.io.wkb import Encoded

_VALUES_AT_ONCE = 4_000  # few enough to stay in the processor's cache
_LITTLE_ENDIAN, _EMPTY = 0b1, 0b10000
_CELL = np.dtype([("id", ">i8"), ("box", ">f4", 4)])
_NODE_HEAD_BYTES, _ROOT = 4, 1


@contextmanager
def filling(path: Path, table: str) -> Iterator[sqlite3.Connection]:
    """A draft, without the table's triggers for now. It needs no journal: a failure discards it."""
    with closing(sqlite3.connect(path)) as database:
        database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF; BEGIN")
        triggers = database.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?", [table]
        ).fetchall()
        for name, _ in triggers:
            database.execute(f'DROP TRIGGER "{name}"')
        yield database
        for _, statement in triggers:
            database.execute(statement)
        database.commit()


def insert(
    database: sqlite3.Connection, table: str, columns: dict[str, np.ndarray], count: int
) -> None:
    """Add ``count`` rows, many in each statement. None and NaN become NULL."""
    most = min(database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER), _VALUES_AT_ONCE)
    step, row = max(most // len(columns), 1), f"({','.join('?' * len(columns))})"
    fields = ",".join(f'"{name}"' for name in columns)
    # The real numbers become objects all at once, in the order in which they are needed.
    reals, others = np.zeros((count, len(columns)), order="F"), {}
    for position, values in enumerate(columns.values()):
        if values.dtype.kind == "f":
            reals[:, position] = values
        else:
            others[position] = values
    for start in range(0, count, step):
        cells = reals[start : start + step].ravel().tolist()
        for position, values in others.items():
            cells[position :: len(columns)] = values[start : start + step].tolist()
        rows = ",".join([row] * min(step, count - start))
        database.execute(f'INSERT INTO "{table}" ({fields}) VALUES {rows}', cells)


def as_values(array: pa.Array) -> np.ndarray:
    """What `insert` takes. NumPy would turn whole numbers with gaps into real ones."""
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.int64())
    if pa.types.is_integer(array.type) and array.null_count:
        values = array.fill_null(0).to_numpy().astype(object)
        values[array.is_null().to_numpy(zero_copy_only=False)] = None
        return values
    return array.to_numpy(zero_copy_only=False)


class Geometries:
    """A table's geometries as it stores them, and afterwards its extent and spatial index.

    Each goes without the optional envelope, which the index holds too.
    """

    def __init__(self, database: sqlite3.Connection, table: str, batches: Iterable[Encoded]):
        self._database, self._table, self._batches = database, table, batches
        self._bounds = [np.empty((0, 4))]
        entry = database.execute(
            "SELECT column_name, srs_id FROM gpkg_geometry_columns WHERE table_name = ?", [table]
        ).fetchone()
        if entry is None:  # GDAL enters it on closing the file, where a full disk raises no error
            raise OSError(f"table '{table}' is incomplete")
        self._field, self._srs = entry

    def __iter__(self) -> Iterator[bytes | None]:
        usual, empty, nothing = (
            pa.scalar(head, pa.large_binary())
            for head in (self._head(_LITTLE_ENDIAN), self._head(_LITTLE_ENDIAN | _EMPTY), b"")
        )
        for wkb, bounds in self._batches:
            self._bounds.append(bounds)
            heads = pc.if_else(np.isnan(bounds[:, 0]), empty, usual)
            yield from as_values(pc.binary_join_element_wise(heads, wkb, nothing))

    def _head(self, flags: int) -> bytes:
        return struct.pack("<2sBBi", b"GP", 0, flags, self._srs)

    def index(self) -> None:
        bounds = np.concatenate(self._bounds)
        rows = np.flatnonzero(~np.isnan(bounds).any(axis=1))
        if not len(rows):
            return
        low, high = bounds[rows, :2], bounds[rows, 2:]
        self._database.execute(
            "UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ? "
            "WHERE table_name = ?",
            [*low.min(axis=0).tolist(), *high.max(axis=0).tolist(), self._table],
        )
        boxes = np.stack([_single(low, -1), _single(high, 1)], axis=2).reshape(-1, 4)
        _fill_tree(self._database, f"rtree_{self._table}_{self._field}", rows + 1, boxes)


def _single(values: np.ndarray, side: int) -> np.ndarray:
    """In single precision, rounded to one side."""
    with np.errstate(over="ignore"):
        near = values.astype(np.float32)
        return np.where(side * near < side * values, np.nextafter(near, side * np.inf), near)


def _fill_tree(database: sqlite3.Connection, tree: str, ids: np.ndarray, boxes: np.ndarray) -> None:
    """Pack full nodes, level by level. A box is west, east, south and north.

    Rows that are inserted one by one take ten times as long, and leave a third of each node empty.
    """
    (size,) = database.execute(f'SELECT length(data) FROM "{tree}_node"').fetchone()
    try:
        database.execute(f'DELETE FROM "{tree}_node"')
    except sqlite3.OperationalError:  # some builds let only the index itself write its nodes
        sides = dict(zip(("minx", "maxx", "miny", "maxy"), boxes.T, strict=True))
        insert(database, tree, {"id": ids, **sides}, len(ids))
        return
    room = (size - _NODE_HEAD_BYTES) // _CELL.itemsize
    layout = {"names": ["depth", "count", "cells"], "formats": [">u2", ">u2", (_CELL, room)]}
    node = np.dtype(layout | {"itemsize": size})  # type: ignore[call-overload]
    depth, unused = 0, _ROOT + 1
    while True:
        order, starts = _in_tiles(boxes, room), np.arange(0, len(ids), room)
        is_root, (holder, place) = len(starts) == 1, np.divmod(np.arange(len(ids)), room)
        numbers = np.arange(len(starts)) + (_ROOT if is_root else unused)
        nodes = np.zeros(len(starts), node)
        nodes["depth"], nodes["count"] = depth * is_root, np.bincount(holder)
        nodes["cells"]["id"][holder, place] = ids[order]
        nodes["cells"]["box"][holder, place] = boxes = boxes[order]
        data = np.array(nodes.view(f"V{size}").tolist(), object)
        insert(database, f"{tree}_node", {"nodeno": numbers, "data": data}, len(nodes))

        above = np.empty_like(ids)
        above[order] = numbers[holder]
        table, *fields = (
            ("parent", "nodeno", "parentnode") if depth else ("rowid", "rowid", "nodeno")
        )
        insert(database, f"{tree}_{table}", dict(zip(fields, (ids, above), strict=True)), len(ids))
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
