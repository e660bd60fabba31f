"""Fill a table that GDAL has made, and its spatial index, straight through SQLite.

GDAL would parse every geometry again and hold the GIL throughout. Here tasks pack the rows as
parcels, and this process only appends those.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geodisagg.core.runner import Runner
from geodisagg.export.geopackage import parcels
from geodisagg.export.geopackage.parcels import Column
from geodisagg.export.geopackage.spatial_index import boxes_around, tree_rows
from geodisagg.io import scratch
from geodisagg.io.binary import from_records, joined
from geodisagg.io.wkb import Encoded, promote

_LITTLE_ENDIAN, _EMPTY = 0b1, 0b10000
_HEAD = np.dtype([("magic", "S2"), ("version", "u1"), ("flags", "u1"), ("srs", "<i4")])
_INDEX_ROWS_AT_ONCE = 2**14
_SET_EXTENT = (
    "UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ? WHERE table_name = ?"
)


class Batch(NamedTuple):
    """Rows by their positions, and the calls that give their fields and their geometries."""

    rows: slice
    fields: Callable[[], Sequence[Column]]
    shapes: Callable[[], Encoded] | None


class _Places(NamedTuple):
    """``ids`` are of the rows that have a place, and ``promoted`` of those that were Polygons."""

    ids: np.ndarray
    boxes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    promoted: np.ndarray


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
) -> list[int]:
    """Add the rows to the ``after`` that are there. A table with geometry is filled only once.

    A layer has one type, so Polygons become MultiPolygons. Returns the ids of those.
    """
    entry = database.execute(
        "SELECT column_name, srs_id FROM gpkg_geometry_columns WHERE table_name = ?", [table]
    ).fetchone()
    field, srs = entry or (None, None)
    pack, found = partial(_pack, _types(database, table), after + 1, srs), []
    for packed, places in runner.in_order(pack, batches):
        _unpack(database, table, packed)
        scratch.release()
        found += [places] if places else []
    if not found:
        return []
    ids, boxes, low, high, promoted = map(np.concatenate, zip(*found, strict=True))
    if len(ids):
        database.execute(_SET_EXTENT, [*low.min(0).tolist(), *high.max(0).tolist(), table])
        _index(database, f"rtree_{table}_{field}", ids, boxes, runner)
    return promoted.tolist()


def _types(database: sqlite3.Connection, table: str) -> list[str]:
    """Those of the columns after the key."""
    found = database.execute("SELECT type FROM pragma_table_info(?)", [table]).fetchall()
    if not found:
        raise OSError(f"table '{table}' is missing")
    return [kind for (kind,) in found[1:]]


def _pack(
    types: list[str], first_id: int, srs: int | None, batch: Batch
) -> tuple[list[np.ndarray], _Places | None]:
    ids, columns = np.arange(batch.rows.start, batch.rows.stop) + first_id, batch.fields()
    if batch.shapes is None:
        return parcels.pack(types, ids, columns), None
    if srs is None:  # GDAL enters it on closing the file, where a full disk raises no error
        raise OSError("a table is incomplete")
    wkb, bounds = batch.shapes()
    wkb, promoted = promote(wkb)
    # Each goes without the optional envelope, which the index holds too.
    heads = np.full(len(ids), np.array((b"GP", 0, _LITTLE_ENDIAN, srs), _HEAD))
    heads["flags"][np.isnan(bounds[:, 0])] |= _EMPTY
    packed = parcels.pack(types, ids, [joined(from_records(heads), wkb), *columns])

    bounds = bounds[has_place := ~np.isnan(bounds).any(axis=1)]
    low = bounds[:, :2].min(axis=0, initial=np.inf, keepdims=True)
    high = bounds[:, 2:].max(axis=0, initial=-np.inf, keepdims=True)
    return packed, _Places(ids[has_place], boxes_around(bounds), low, high, ids[promoted])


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
    (tables,) = runner.in_order(partial(_pack_tree, size), [(ids, boxes)])
    for ending, packed in tables:
        _unpack(database, f"{tree}_{ending}", packed)


def _pack_tree(
    size: int, task: tuple[np.ndarray, np.ndarray]
) -> list[tuple[str, list[np.ndarray]]]:
    tables = []
    for ending, keys, values in tree_rows(*task, size):
        for start in range(0, len(keys), _INDEX_ROWS_AT_ONCE):
            some = slice(start, start + _INDEX_ROWS_AT_ONCE)
            tables.append((ending, parcels.pack([""], keys[some], [values[some]])))
    return tables
