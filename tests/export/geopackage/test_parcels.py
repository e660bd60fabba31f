"""Parcels against the rows that SQLite stores itself."""

import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from geodisagg.export.geopackage import parcels


def assert_as_sqlite_stores(folder, types, ids, columns):
    """Returns the number of parcels."""
    found, packed = [], parcels.pack(types, np.asarray(ids), columns)
    for parcel in packed:
        (folder / "parcel").write_bytes(parcel)
        with closing(sqlite3.connect(folder / "parcel")) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            rows = database.execute("SELECT * FROM parcel").fetchall()
            for row in rows[:: len(rows) // 50 + 1]:
                assert database.execute("SELECT * FROM parcel WHERE id = ?", row[:1]).fetchone()
            (statement,) = database.execute("SELECT sql FROM sqlite_master").fetchone()
            found += rows
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(statement)
        rows = zip(map(int, ids), *(column.tolist() for column in columns), strict=True)
        database.executemany(f"INSERT INTO parcel VALUES (?{', ?' * len(types)})", rows)
        expected = database.execute("SELECT * FROM parcel").fetchall()
    assert found == expected
    assert [[*map(type, row)] for row in found] == [[*map(type, row)] for row in expected]
    return len(packed)


def test_numbers_on_both_sides_of_each_size(tmp_path):
    edges = [sign * 2**bit + by for bit in range(63) for sign in (1, -1) for by in (-1, 0, 1)]
    whole = np.array([*edges, -(2**63), 2**63 - 1])
    odd = np.resize([np.nan, np.inf, -np.inf, -0.0, 5e-324, 1e300, 0.5, 0.1, 1.0], len(whole))
    gaps = np.arange(len(whole)) % 3 == 0
    columns = [
        ("INTEGER", whole),
        ("REAL", whole.astype(float)),
        ("REAL", odd),
        ("INTEGER", pa.array(whole, mask=gaps)),
        ("REAL", pa.array(odd, mask=gaps)),
        ("BOOLEAN", gaps),
        ("BOOLEAN", pa.array(whole > 0, mask=gaps)),
        ("REAL", whole.astype(np.float32) / 3),
    ]
    ids = np.cumsum(np.geomspace(1, 2**48, len(whole)).astype(int))
    types, values = zip(*columns, strict=True)
    assert_as_sqlite_stores(tmp_path, types, ids, values)


def test_text_and_bytes(tmp_path):
    texts = pa.array(["cut", "", None, "a\0b", "Öl 🌾", "'; --", "x" * 57, "x" * 58, "é" * 5000])
    columns = [texts[1:], np.arange(8), texts.cast(pa.binary())[1:], pa.nulls(8, pa.string())]
    assert_as_sqlite_stores(tmp_path, ["TEXT", "INTEGER", "BLOB", "TEXT"], range(1, 9), columns)


@pytest.mark.parametrize("width", [125, 126, 127, 1999])
def test_wide_rows(width, tmp_path):
    columns = list(np.random.default_rng(0).random((width, 70)))
    assert_as_sqlite_stores(tmp_path, ["REAL"] * width, range(1, 71), columns)


@pytest.mark.parametrize("around", [65_501, 65_532 + 8_199, 65_532 + 65_501, 3 * 65_532 + 8_199])
def test_rows_that_just_fit_a_page_or_overflow(around, tmp_path):
    random = np.random.default_rng(0).bytes
    blobs = [blob for size in range(around - 14, around + 2) for blob in (random(size), b"short")]
    assert_as_sqlite_stores(tmp_path, ["BLOB"], range(120, 152), [pa.array(blobs)])
    assert_as_sqlite_stores(tmp_path, ["BLOB"], [1], [pa.array(blobs[-2:-1])])


def test_many_rows_make_several_parcels(tmp_path, monkeypatch):
    monkeypatch.setattr(parcels, "_PARCEL_BYTES", 150_000)
    values = np.random.default_rng(0).random(30_000)
    assert assert_as_sqlite_stores(tmp_path, ["REAL"], range(1, 30_001), [values]) == 3
