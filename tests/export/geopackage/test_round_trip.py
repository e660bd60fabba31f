import copy
import gzip
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from geodisagg import __version__
from geodisagg.errors import InputError
from geodisagg.export.geopackage import arrays, dataframes
from geodisagg.result import load
from tests.export.results import (
    AWKWARD_CLASSES,
    AWKWARD_LAYERS,
    assert_same_result,
    assert_same_table,
    make_result,
)
from tests.qgis_tools import assert_valid_geopackage

pytestmark = pytest.mark.filterwarnings("error")


def every_dtype():
    times = pd.to_datetime(["2015-06-01 12:00:00.123456", None, "2009-01-01 00:00:00.0"])
    times = times.as_unit("us")  # the default differs between versions of pandas
    return pd.DataFrame(
        {
            "int8": np.array([-1, 0, 1], "int8"),
            "uint32": np.array([0, 1, 2**32 - 1], "uint32"),
            "nullable": pd.array([2**62 + 1, None, 0], "Int64"),
            "float32": np.array([0.1, np.nan, 3], "float32"),
            "extreme": [np.inf, -np.inf, 5e-324],
            "bool": [True, False, True],
            "boolean": pd.array([True, None, False], "boolean"),
            "text": ["", None, "007"],
            "string": pd.array(["a", None, "é"], "string"),
            "objects": np.array([211, "211", None], object),
            "nothing": [None, None, None],
            "category": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
            "codes": pd.Categorical([211, None, 111]),
            "time": times,
            "zoned": times.tz_localize("Europe/Rome"),
            2015: [1, 2, 3],
        }
    )


def odd_tables():
    plain = pd.DataFrame({"a": ["x", "y", "y"], "b": [3, 1, 2], "c": 0.5})
    places = gpd.GeoDataFrame({"at": shapely.points([[1, 2, 3]]), "n": 1}, geometry="at")
    mixed = [shapely.Point(0, 0), shapely.box(0, 0, 1, 1)]
    tables = {
        "dtypes": every_dtype(),
        "no rows": every_dtype().iloc[:0],
        "two levels": plain.set_index(["a", "b"]),
        "index beside column": plain.set_index("a", drop=False),
        "shuffled": plain.iloc[[2, 0, 1]].rename_axis(columns="term"),
        "no crs": places,
        "own crs": gpd.GeoDataFrame(geometry=mixed, crs="+proj=laea +lat_0=-8 +lon_0=120"),
    }
    tables |= dict.fromkeys(["Units", "notes", "gpkg_contents", 'it\'s "x"', "(a)"], plain)
    return replace(make_result(), tables=tables)


def nearly_empty():
    result = make_result()
    return replace(
        result,
        balance=result.balance.iloc[:0],
        points=result.points.iloc[:0],
        coefficients=pd.DataFrame(),
        validation=pd.DataFrame(columns=["zone", "class"]),
        notes=type(result.notes)(),
    )


def no_polygons():
    result = make_result()
    return replace(result, units=pd.DataFrame(result.units.drop(columns="geometry")))


def awkward_names():
    return make_result(AWKWARD_CLASSES, AWKWARD_LAYERS)


@pytest.fixture(
    scope="module", params=[make_result, awkward_names, odd_tables, nearly_empty, no_polygons]
)
def written(request, tmp_path_factory):
    result = request.param()
    path = tmp_path_factory.mktemp("l'été #1") / "result.gpkg"
    result.to_geopackage(path)
    return result, path


@pytest.fixture
def path(tmp_path):
    make_result().to_geopackage(tmp_path / "result.gpkg")
    return tmp_path / "result.gpkg"


def execute(path, sql):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(sql).fetchall()


def test_a_result_loads_back_equal(written):
    result, path = written
    assert_same_result(load(path), result)


def test_gdal_finds_the_file_valid(written):
    assert_valid_geopackage(written[1])


def test_the_file_is_version_1_2_with_every_table_and_the_units_first(written):
    layers = dict(pyogrio.list_layers(written[1]))
    assert {"units", "balance", "regions", "points", "coefficients", "validation"} <= set(layers)
    assert (layers["regions"], layers["points"]) == ("MultiPolygon", "Point")
    assert execute(written[1], "PRAGMA user_version") == [(10200,)]
    assert (
        execute(written[1], "SELECT table_name FROM gpkg_contents ORDER BY rowid")[0][0] == "units"
    )


def test_other_programs_see_the_same_columns_and_the_metadata(path):
    result = make_result()
    assert_same_table(gpd.read_file(path, layer="units").set_axis(result.units.index), result.units)
    rows = execute(path, "SELECT key, value FROM geodisagg_metadata")
    metadata = {key: json.loads(value) for key, value in rows}
    assert (metadata["format_version"], metadata["package_version"]) == (2, __version__)
    assert (metadata["settings"], metadata["checksums"]) == (result.settings, result.checksums)


def test_shares_prior_and_sd_carry_the_names_of_the_classes():
    result = awkward_names()
    for prefix, table in {"share": result.shares, "prior": result.prior, "sd": result.sd}.items():
        assert list(table.columns) == AWKWARD_CLASSES
        assert table["RYE"].equals(result.units[f"{prefix}_RYE"])


def test_writing_in_small_batches_loses_nothing_and_changes_no_input(tmp_path, monkeypatch):
    monkeypatch.setattr(dataframes, "BATCH_ROWS", 5)
    monkeypatch.setattr(arrays, "CHUNK_RUNS", 7)
    result = make_result()
    before = copy.deepcopy(result)
    result.to_geopackage(tmp_path / "result.gpkg")
    assert_same_result(result, before)
    assert_same_result(load(tmp_path / "result.gpkg"), before)


@pytest.mark.parametrize("count", [0, 1, 1000])
def test_any_runs_survive_packing(count):
    given = np.random.default_rng(0).integers(0, 2**31 - 1, (count, 4), dtype=np.int32)
    np.testing.assert_array_equal(arrays.unpack_runs(arrays.pack_runs(given)), given, strict=True)


def test_empty_geometries_stay_empty(tmp_path):
    # Not given to the validator: that of GDAL 3.6 reads the wrong bit for the "empty" flag.
    shapes = gpd.GeoDataFrame(geometry=[shapely.Polygon(), None, shapely.Point()], crs=3035)
    replace(make_result(), tables={"shapes": shapes}).to_geopackage(tmp_path / "result.gpkg")
    assert_same_table(load(tmp_path / "result.gpkg").tables["shapes"], shapes)


def test_a_file_of_format_1_still_loads(tmp_path):
    # Written by release 0.1.0. Never write it again: it stands for the files that users hold.
    packed = Path(__file__).with_name("format-1.gpkg.gz").read_bytes()
    (tmp_path / "old.gpkg").write_bytes(gzip.decompress(packed))
    found, expected = load(tmp_path / "old.gpkg"), awkward_names()
    assert_same_table(found.units, expected.units)
    assert_same_table(found.classes, expected.classes)
    assert_same_table(found.tables["dtypes"], every_dtype())
    assert (found.notes, found.settings) == (expected.notes, expected.settings)
    np.testing.assert_array_equal(found.footprints.runs, expected.footprints.runs)


def test_tables_fields_and_keys_added_later_are_tolerated(path):
    added = pd.DataFrame({"farm": ["a"], "ha": [2.5]})
    pyogrio.write_dataframe(added, path, layer="farms")
    execute(path, "INSERT INTO geodisagg_metadata (key, value) VALUES ('later', '{}')")
    execute(path, "ALTER TABLE balance ADD COLUMN remark TEXT DEFAULT 'seen'")
    execute(path, "DELETE FROM units WHERE unit_id = 2")
    result = load(path)
    assert_same_table(result.tables["farms"], added)
    assert set(result.balance["remark"]) == {"seen"}
    assert_same_table(result.units, make_result().units.drop(index=2))


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("UPDATE geodisagg_metadata SET value = '3' WHERE key = 'format_version'", "3.*Upgrade"),
        ("DROP TABLE geodisagg_metadata", "not a geodisagg result"),
        ("DELETE FROM gpkg_contents WHERE table_name = 'balance'", "lost these tables: balance"),
        ("UPDATE geodisagg_footprints SET data = x'00'", "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(path, sql, message):
    execute(path, sql)
    with pytest.raises(InputError, match=message):
        load(path)


def test_a_cut_foreign_or_missing_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="damaged"):
        load(path)
    path.write_text("zone,class\n")
    with pytest.raises(InputError, match="not a geodisagg result"):
        load(path)
    path.unlink()
    with pytest.raises(InputError, match="Cannot read"):
        load(path)
    assert not path.exists()


def test_a_name_without_the_extension_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.gpkg"):
        make_result().to_geopackage(tmp_path / "result.shp")
