"""Add a table without geometry, just as GDAL would. It takes 5 ms to open the file for each."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import pyarrow as pa

_SQL_TYPES = {
    pa.bool_(): "BOOLEAN",
    pa.int64(): "INTEGER",
    pa.float64(): "REAL",
    pa.string(): "TEXT",
    pa.binary(): "BLOB",
}
_REGISTER = (
    "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
    "VALUES (:table, 'attributes', :table, 0)",
    "INSERT INTO gpkg_ogr_contents (table_name, feature_count) VALUES (:table, 0)",
)
_KEEP_COUNT = (
    'CREATE TRIGGER "trigger_{event}_feature_count_{table}" AFTER {EVENT} ON "{table}" BEGIN '
    "UPDATE gpkg_ogr_contents SET feature_count = feature_count {sign} 1 "
    "WHERE lower(table_name) = lower('{text}'); END"
)


def add_attribute_table(path: Path, table: str, fields: Sequence[tuple[str, pa.DataType]]) -> None:
    """The first field is the key. Names are as `storable_names` gives them."""
    (key, _), *others = fields
    columns = "".join(f', "{name}" {_SQL_TYPES[kind]}' for name, kind in others)
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF; BEGIN")
        database.execute(
            f'CREATE TABLE "{table}" ( "{key}" INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL{columns})'
        )
        for statement in _REGISTER:
            database.execute(statement, {"table": table})
        names = {"table": table, "text": table.replace("'", "''")}
        for event, sign in ("insert", "+"), ("delete", "-"):
            database.execute(
                _KEEP_COUNT.format(event=event, EVENT=event.upper(), sign=sign, **names)
            )
