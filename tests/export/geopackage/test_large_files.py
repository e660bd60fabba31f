"""A large file is read in parts. Here every file counts as large."""

import copy
import gc
import gzip
import json
import pickle
import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
from pyarrow.parquet import read_schema

import geodisagg as gd
from geodisagg import load
from geodisagg.errors import InputError, OutputError
from geodisagg.export.geopackage import result_file, stored
from geodisagg.io import scratch, wkb
from tests.export.geopackage.test_replacing import posix_only, room_for
from tests.export.results import (
    AWKWARD_CLASSES,
    AWKWARD_LAYERS,
    assert_same_result,
    assert_same_table,
    make_result,
    make_series,
    without_polygons,
)
from tests.units.test_own import REGIONS, study


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(stored, "READ_AT_ONCE_BYTES", 0)
    monkeypatch.setattr(scratch, "SMALL_BYTES", 256)
    monkeypatch.setattr(wkb, "BATCH_BYTES", 200)
    return folder


@pytest.fixture
def path(tmp_path):
    make_result().to_geopackage(tmp_path / "result.gpkg")
    return tmp_path / "result.gpkg"


def read_whole(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "READ_AT_ONCE_BYTES", 2**40)
        return load(path)


@pytest.mark.parametrize("change", [lambda result: result, without_polygons])
def test_exports_and_a_second_file_need_no_whole_table(change, tmp_path, monkeypatch):
    result = change(make_result(AWKWARD_CLASSES, AWKWARD_LAYERS))
    result.units.insert(2, "late", pd.Series([None] * 15 + ["text"], result.units.index, object))
    result.to_geopackage(path := tmp_path / "result.gpkg")
    loaded = load(path)
    with monkeypatch.context() as patch:
        patch.setattr(stored.StoredUnits, "_build", lambda _: pytest.fail("read whole"))
        loaded.plot("RYE")
        assert_same_table(loaded.sd, result.sd)
        assert_same_table(*(one.aggregate(result.regions, "region") for one in (loaded, result)))
        for name, one in {"loaded": loaded, "whole": result}.items():
            one.to_csv(tmp_path / f"{name}.csv")
            one.to_parquet(tmp_path / f"{name}.parquet")
            one.rasterize(tmp_path / f"{name}.tif")
        loaded.to_geopackage(path)
    for suffix in "csv", "tif":
        assert len({file.read_bytes() for file in tmp_path.glob(f"[lw]*.{suffix}")}) == 1
    read = gpd.read_parquet if "geometry" in result.units else pd.read_parquet
    assert_same_table(read(tmp_path / "loaded.parquet"), read(tmp_path / "whole.parquet"))
    assert_same_result(loaded, result)
    assert_same_result(load(path), result)


def test_loading_reads_only_the_summaries(path, monkeypatch):
    read, tables = pyogrio.read_arrow, set()

    def watched(*arguments, layer, **options):
        tables.add(layer)
        return read(*arguments, layer=layer, **options)

    monkeypatch.setattr(pyogrio, "read_arrow", watched)
    loaded = load(path)
    assert tables == {"regions", "balance", "coefficients", "validation", "classes", "notes"}
    assert_same_result(loaded, make_result())


def test_own_polygons_are_read_on_first_use(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "SMALL_BYTES", 2**20)  # so that the shapes alone cut the batches
    result = gd.run(study())
    result.to_geopackage(path := tmp_path / "result.gpkg")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM units WHERE unit_id = 2")
    loaded, whole = load(path), read_whole(path, monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(stored.StoredUnits, "_build", lambda _: pytest.fail("read whole"))
        with monkeypatch.context() as inner:
            inner.setattr(result_file, "stored_shapes", lambda *_: pytest.fail("shapes were read"))
            loaded.plot("wheat")
            loaded.to_parquet(tmp_path / "units.parquet")
        assert_same_table(*(one.aggregate(REGIONS, "id") for one in (loaded, whole)))
        loaded.to_geopackage(path)
    assert set(whole.units.geom_type) == {"Polygon", "MultiPolygon"}
    whole.units.to_parquet(tmp_path / "whole.parquet", index=False)
    files = [tmp_path / f"{name}.parquet" for name in ("units", "whole")]
    assert_same_table(*map(gpd.read_parquet, files))
    found, expected = (json.loads(read_schema(file).metadata[b"geo"]) for file in files)
    for key in "bbox", "geometry_types":
        assert found["columns"]["geometry"][key] == expected["columns"]["geometry"][key]
    assert_same_table(load(path).units, whole.units)
    assert pickle.loads(pickle.dumps(load(path))).footprints.shapes.equals(whole.footprints.shapes)


def test_a_result_outlives_its_file_and_its_copy_goes_with_it(path, copies):
    with ThreadPoolExecutor(1) as other_thread:
        loaded = other_thread.submit(load, path).result()
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM units")
    assert_same_table(loaded.shares, make_result().shares)
    path.unlink()
    assert_same_result(loaded, make_result())
    del loaded
    gc.collect()
    assert not list(copies.iterdir())


def test_edits_that_a_gis_has_only_logged_are_read(path, monkeypatch):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript(
            "PRAGMA journal_mode = WAL; DELETE FROM units WHERE unit_id = 3;"
            "ALTER TABLE units ADD COLUMN mine REAL DEFAULT 2; ALTER TABLE units DROP COLUMN slope"
        )
        loaded, whole = load(path), read_whole(path, monkeypatch)
    assert len(loaded.shares) == 15
    loaded.to_geopackage(path)
    assert_same_result(loaded, whole)
    assert_same_result(load(path), whole)


def test_copies_and_pickles_hold_everything(path):
    for made in (
        pickle.loads(pickle.dumps(load(path))),
        copy.deepcopy(load(path)),
        replace(load(path)),
    ):
        assert_same_result(made, make_result())


def test_a_series_is_read_year_by_year(tmp_path):
    series = make_series()
    series.to_geopackage(path := tmp_path / "result.gpkg")
    loaded = load(path)
    loaded[2015].to_geopackage(path)
    assert_same_result(load(path), series[2015])
    loaded[2015].units["area_ha"] = 0.0
    for year in series:
        assert_same_result(loaded[year], series[year])
    assert_same_table(pickle.loads(pickle.dumps(loaded)).amounts, series.amounts)


def test_the_first_format_is_read_in_parts_too(tmp_path, monkeypatch):
    packed = Path(__file__).with_name("format-1.gpkg.gz")
    (path := tmp_path / "old.gpkg").write_bytes(gzip.decompress(packed.read_bytes()))
    loaded, whole = load(path), read_whole(path, monkeypatch)
    assert_same_table(loaded.prior, whole.prior)
    assert_same_result(loaded, whole)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("table", ["units", "points"])
def test_damage_is_reported_under_the_name_of_the_file(table, tmp_path):
    result = make_result(side=30)
    result.points = pd.concat([result.points.assign(dropped=None)] * 1000, ignore_index=True)
    result.to_geopackage(path := tmp_path / "result.gpkg")
    with closing(sqlite3.connect(path)) as database:
        (size,) = database.execute("PRAGMA page_size").fetchone()
        query = "SELECT rootpage FROM sqlite_master WHERE name = ?"
        (root,) = database.execute(query, [table]).fetchone()
    data = bytearray(path.read_bytes())
    last_leaf = int.from_bytes(data[(root - 1) * size + 8 :][:4])
    data[(last_leaf - 1) * size : last_leaf * size] = bytes(size)
    path.write_bytes(data)
    with pytest.raises(InputError, match="is damaged") as caught:
        load(path).summary()
    assert str(caught.value).startswith(str(path))


@posix_only
def test_no_room_for_the_copy_names_the_folder(path, copies):
    with pytest.raises(OutputError, match="TMPDIR"), room_for(50_000):
        load(path)
