"""A large result file, whose parts are read only when they are needed."""

import os
import shutil
import sqlite3
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from threading import Lock
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from geodisagg.errors import InputError, OutputError
from geodisagg.export.deferred import Deferred, OnUse, UnitTable, side_by_side
from geodisagg.export.geopackage.dataframes import (
    Description,
    decode_shapes,
    read_frame,
    rows_at_once,
)
from geodisagg.io import scratch
from geodisagg.io.atomic import owned_folder
from geodisagg.io.binary import offsets_of
from geodisagg.io.wkb import Encoded, Outlines, are_plain_multipolygons, cut_by_size, encode
from geodisagg.units.footprints import Footprints

Value = TypeVar("Value")

DATABASE_ERRORS = (DataLayerError, DataSourceError, sqlite3.Error)
READ_AT_ONCE_BYTES = 2**25
"""A file of up to this size is read whole."""

_KINDS = ("share", "prior", "sd")
_BORROWED: list[ExitStack] = []
_NO_ROOM = ("SQLITE_FULL", "SQLITE_IOERR_WRITE")


@contextmanager
def reading(path: Path, remedy: str = "run the study again") -> Iterator[None]:
    """Word the errors that a damaged file causes."""
    try:
        yield
    except (InputError, OutputError):
        raise
    except (*DATABASE_ERRORS, OSError, zlib.error, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or locked ({type(error).__name__}: {error}). "
            f"Close any program that is writing to it, or {remedy}."
        ) from error


class Source:
    """The file ``given``, to be read at ``path``.

    That is a private copy if the file is large, since the result outlives any change to the file.
    """

    def __init__(self, given: Path) -> None:
        self.given = self.path = given
        self.is_large = given.stat().st_size > READ_AT_ONCE_BYTES
        if self.is_large:
            held = ExitStack()
            weakref.finalize(self, _close_in, os.getpid(), held)
            self.path = _copied(given, held)

    def later(self, read: Callable[[], Value]) -> Value | Deferred[Value]:
        def checked() -> Value:
            with reading(self.given):
                return read()

        return Deferred(checked) if self.is_large else read()


def _copied(path: Path, held: ExitStack) -> Path:
    with closing(sqlite3.connect(path)) as database:
        # The lock keeps the file as it is, and fails where the copy would wait for ever.
        database.executescript("BEGIN; SELECT count(*) FROM sqlite_master")
        try:
            copy = held.enter_context(owned_folder(Path(tempfile.gettempdir()))) / "result.gpkg"
            if database.execute("PRAGMA journal_mode").fetchone() != ("wal",):
                return shutil.copyfile(path, copy)
            # SQLite's own copy is slower, but includes the edits that a GIS has only logged so far.
            with closing(sqlite3.connect(copy)) as private:
                private.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF")
                database.backup(private)
                private.execute("PRAGMA journal_mode = OFF")  # it has taken the file's mode
        except (OSError, sqlite3.OperationalError) as error:
            if isinstance(error, sqlite3.Error) and error.sqlite_errorname not in _NO_ROOM:
                raise
            raise OutputError(
                f"A working copy of {path} could not be kept in {tempfile.gettempdir()}: {error}. "
                "Make room there, or name another folder in TMPDIR."
            ) from error
    return copy


def _close_in(process: int, held: ExitStack) -> None:
    if os.getpid() == process:
        held.close()
    else:  # a forked process, where even dropping it would remove the parent's copy
        _BORROWED.append(held)


class StoredFootprints(Footprints):
    """Their ``shapes`` may be given as a `Deferred`, since maps need only the runs."""

    shapes = OnUse("shapes")


def read_units(
    source: Source, description: Description, classes: pd.Index
) -> pd.DataFrame | UnitTable:
    """Whole if the file is small, or has other shapes than flat polygons."""
    geometry = description.get("geometry")
    kind = dict(pyogrio.list_layers(source.path))[description["table"]]
    is_usual = not geometry or (
        (kind, geometry["name"]) == ("MultiPolygon", "geometry") and geometry["crs"]
    )
    if source.is_large and is_usual:
        return StoredUnits(source, description, classes)
    return read_frame(source.path, description)


class StoredUnits(UnitTable):
    """The classes' columns are read into scratch tables: all shares in one pass, and so on.

    The other columns are thin, and are read together.
    """

    def __init__(self, source: Source, description: Description, classes: pd.Index) -> None:
        self._source, self._description = source, description
        present = list(pyogrio.read_info(source.path, layer=description["table"])["fields"])
        columns = [column for column in description["columns"] if column["field"] in present]
        self._fields = {c["name"]: c["field"] for c in columns if c["dtype"] == "float64"}
        self._unread = [
            [name for own in classes if (name := f"{kind}_{own}") in self._fields]
            for kind in _KINDS
        ]
        waiting = {self._fields[name] for group in self._unread for name in group}
        self._thin = [field for field in present if field not in waiting]
        self._parts: list[pd.DataFrame] = []
        self._is_untouched, self._reading = True, Lock()

        known = {column["field"] for column in description["columns"] + description["index"]}
        names = [c["name"] for c in columns] + [field for field in present if field not in known]
        geometry = description.get("geometry", {})
        super().__init__(pd.Index(names, name=description["columns_name"]), geometry.get("crs"))
        self.geometry_position = min(geometry.get("position", 0), len(self.columns))

    def outlines(self, most: int) -> Outlines:
        promoted = pd.Index(self._description["geometry"]["promoted"], dtype=int)
        with reading(self._source.given):
            for rows, batch in self._batches([], len(self), most, with_geometry=True):
                fids, wkb = batch[0], batch[1].cast(pa.large_binary())
                was_single = promoted.get_indexer(fids.to_numpy()) >= 0
                for some in cut_by_size(np.diff(offsets_of(wkb)), most):
                    make = partial(_encoded, self._source.given, wkb[some], was_single[some])
                    yield slice(rows.start + some.start, rows.start + some.stop), make

    def by_rows(self) -> Iterator[tuple[slice, pd.DataFrame]]:
        """The columns that are still unread pass straight through."""
        unread = [name for group in self._unread for name in group]
        if not unread:
            yield from super().by_rows()
            return
        known = self._select(list(self.columns.drop(unread)))
        fields = [self._fields[name] for name in unread]
        most = 2 * rows_at_once(len(fields))  # GDAL reads several batches ahead
        with reading(self._source.given):
            for rows, batch in self._batches(fields, len(known), most):
                read = np.array([batch[field] for field in fields], float)
                parts = [
                    known.iloc[rows],
                    pd.DataFrame(read.T, known.index[rows], unread, copy=False),
                ]
                yield rows, side_by_side(parts, list(self.columns))
                scratch.release()

    def _select(self, names: list[str]) -> pd.DataFrame:
        with self._reading, reading(self._source.given):
            if not self._parts:
                path, description = self._source.path, self._description
                self._parts.append(
                    read_frame(path, description, fields=self._thin, with_geometry=False)
                )
            if groups := [group for group in self._unread if set(group) & set(names)]:
                if self._is_untouched and len(names) == 1:  # such as for one map
                    self._is_untouched = False
                    return self._read(names)
                self._parts.append(self._read([name for group in groups for name in group]))
                self._unread = [group for group in self._unread if group not in groups]
            parts = [part[[name for name in names if name in part]] for part in self._parts]
        return side_by_side(parts, names)

    def _build(self) -> pd.DataFrame:
        with reading(self._source.given):
            return read_frame(self._source.path, self._description)

    def _read(self, names: list[str]) -> pd.DataFrame:
        index, fields = self._parts[0].index, [self._fields[name] for name in names]
        filling = scratch.Filling(index, names)
        for rows, batch in self._batches(fields, len(index), rows_at_once(len(fields))):
            for position, field in enumerate(fields):
                filling.values[rows, position] = np.asarray(batch[field], float)
            scratch.release()
        return filling.table

    def _batches(
        self, fields: list[str], count: int, most: int, with_geometry: bool = False
    ) -> Iterator[tuple[slice, pa.RecordBatch]]:
        rows, table = slice(0, 0), self._description["table"]
        with pyogrio.open_arrow(
            self._source.path,
            layer=table,
            columns=fields,
            read_geometry=with_geometry,
            return_fids=with_geometry,
            batch_size=most,
            use_pyarrow=True,
        ) as (_, batches):
            for batch in batches:
                rows = slice(rows.stop, rows.stop + len(batch))
                yield rows, batch
        if rows.stop != count:
            raise ValueError(f"table '{table}' gave {rows.stop} of its {count} rows")


def _encoded(path: Path, wkb: pa.Array, promoted: np.ndarray) -> Encoded:
    with reading(path):
        shapes = decode_shapes(wkb, promoted)
        if promoted.any() or not are_plain_multipolygons(wkb):
            return encode(shapes)
        return Encoded(wkb, shapely.bounds(shapes))
