"""Fill a table that GDAL has made, and its spatial index, straight through SQLite.

GDAL would parse every geometry again and hold the GIL throughout. Here tasks pack the rows as
parcels, and this process only appends those.
"""

import sqlite3
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geodisagg.core.runner import Runner
from geodisagg.export.geopackage import parcels
from geodisagg.export.geopackage.parcels import Column
from geodisagg.export.geopackage.spatial_index import boxes_around, tree_rows
from geodisagg.io import scratch
from geodisagg.io.wkb import Encoded

_LITTLE_ENDIAN, _EMPTY = 0b1, 0b10000
_INDEX_ROWS_AT_ONCE = 2**16
_SET_EXTENT = (
    "UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ? WHERE table_name = ?"
)


class Batch(NamedTuple):
    """Rows by their positions, and the calls that give their fields and their geometries."""

    rows: slice
    fields: Callable[[], Sequence[Column]]
    shapes: Callable[[], Encoded] | None


class _Packed(NamedTuple):
    parcels: list[np.ndarray]
    ids: np.ndarray  # of the rows that have a place
    boxes: np.ndarray
    extent: list[float]


@contextmanager
def filling(path: Path, table: str) -> Iterator[sqlite3.Connection]:
    """A draft, without the table's triggers for now. It needs no journal: a failure discards it."""
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF; PRAGMA secure_delete = OFF; "
            "ATTACH ':memory:' AS arrived"
        )
        triggers = database.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?", [table]
        ).fetchall()
        database.executescript("".join(f'DROP TRIGGER "{name}";' for name, _ in triggers))
        yield database
        database.executescript("".join(f"{statement};" for _, statement in triggers))


def append(
    database: sqlite3.Connection, table: str, batches: Iterable[Batch], after: int, runner: Runner
) -> None:
    """Add the rows to the ``after`` that are there. A table with geometry is filled only once."""
    entry = database.execute(
        "SELECT column_name, srs_id FROM gpkg_geometry_columns WHERE table_name = ?", [table]
    ).fetchone()
    field, srs = entry or (None, None)
    pack, placed = partial(_pack, _types(database, table), after + 1, srs), []
    for packed in runner.in_order(pack, batches):
        _unpack(database, table, packed.parcels)
        scratch.release()
        if len(packed.ids):
            placed.append(packed[1:])
    if placed:
        ids, boxes, extents = zip(*placed, strict=True)
        extent = [*np.min(extents, axis=0)[:2].tolist(), *np.max(extents, axis=0)[2:].tolist()]
        database.execute(_SET_EXTENT, [*extent, table])
        _index(database, f"rtree_{table}_{field}", np.concatenate(ids), np.vstack(boxes), runner)


def _types(database: sqlite3.Connection, table: str) -> list[str]:
    """Those of the columns after the key."""
    found = database.execute("SELECT type FROM pragma_table_info(?)", [table]).fetchall()
    if not found:
        raise OSError(f"table '{table}' is missing")
    return [kind for (kind,) in found[1:]]


def _pack(types: list[str], first_id: int, srs: int | None, batch: Batch) -> _Packed:
    ids, columns = np.arange(batch.rows.start, batch.rows.stop) + first_id, batch.fields()
    if batch.shapes is None:
        return _Packed(parcels.pack(types, ids, columns), ids[:0], np.empty((0, 4)), [])
    if srs is None:  # GDAL enters it on closing the file, where a full disk raises no error
        raise OSError("a table's geometry is not entered")
    wkb, bounds = batch.shapes()
    # Each goes without the optional envelope, which the index holds too.
    usual, empty = (
        pa.scalar(struct.pack("<2sBBi", b"GP", 0, flags, srs), wkb.type)
        for flags in (_LITTLE_ENDIAN, _LITTLE_ENDIAN | _EMPTY)
    )
    heads = pc.if_else(np.isnan(bounds[:, 0]), empty, usual)
    blobs = pc.binary_join_element_wise(heads, wkb, pa.scalar(b"", wkb.type))
    bounds = bounds[has_place := ~np.isnan(bounds).any(axis=1)]
    extent = [*bounds[:, :2].min(0, initial=np.inf), *bounds[:, 2:].max(0, initial=-np.inf)]
    packed = parcels.pack(types, ids, [blobs, *columns])
    return _Packed(packed, ids[has_place], boxes_around(bounds), extent)


def _unpack(database: sqlite3.Connection, table: str, packed: list[np.ndarray]) -> None:
    """Between tables that are declared alike, SQLite copies the rows without decoding them."""
    copy = f'INSERT INTO main."{table}" SELECT * FROM arrived.{parcels.TABLE}'
    for parcel in packed:
        if hasattr(database, "deserialize"):
            database.deserialize(parcel.data, name="arrived")
            database.execute(copy)
            continue
        # SQLite before 3.36 opens only files.
        file = Path(database.execute("PRAGMA database_list").fetchone()[2] + "-parcel")
        file.write_bytes(parcel.data)
        database.execute("DETACH arrived")
        database.execute("ATTACH ? AS arrived", [str(file)])
        database.executescript(f"{copy}; DETACH arrived; ATTACH ':memory:' AS arrived")
        file.unlink()


def _index(
    database: sqlite3.Connection, tree: str, ids: np.ndarray, boxes: np.ndarray, runner: Runner
) -> None:
    (size,) = database.execute(f'SELECT length(data) FROM "{tree}_node"').fetchone()
    try:
        database.execute(f'DELETE FROM "{tree}_node"')
    except sqlite3.OperationalError:  # some builds let only the index itself write its nodes
        database.execute("BEGIN")
        rows = ((int(one), *box.tolist()) for one, box in zip(ids, boxes, strict=True))
        database.executemany(f'INSERT INTO "{tree}" VALUES (?, ?, ?, ?, ?)', rows)
        database.execute("COMMIT")
        return
    for ending, keys, values in tree_rows(ids, boxes, size):
        for start in range(0, len(keys), _INDEX_ROWS_AT_ONCE):
            some = slice(start, start + _INDEX_ROWS_AT_ONCE)
            _unpack(database, f"{tree}_{ending}", parcels.pack([""], keys[some], [values[some]]))
