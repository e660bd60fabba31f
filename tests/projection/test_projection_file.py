import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geodisagg as gd
from geodisagg.models import TransitionModel
from geodisagg.result import load_result
from tests.projection.worlds import fitted, landscape, table
from tests.qgis_tools import assert_valid_geopackage, render

UNITS, START = landscape()
COLOURS = {"crop": "#e6b800", "forest": "#1b7837", "urban": "#cc0000"}


def project(units=UNITS, period=2030):
    return gd.project(START, fitted(), table((period, None, None, "urban", 4000)), units=units)


def test_the_file_is_a_valid_geopackage_with_every_map(tmp_path):
    result, path = project(), tmp_path / "future.gpkg"
    result.to_geopackage(path)
    assert_valid_geopackage(path)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (10200,)
    for layer, areas in ("map_start", START), ("map_2030", result.areas[2030]):
        stored = gpd.read_file(path, layer=layer).set_index("unit_id").loc[areas.index]
        assert_allclose(stored.filter(like="share_").mul(stored["area_ha"], axis=0), areas)
        assert_allclose(stored["changed_ha"], (areas - START).clip(lower=0).sum(axis=1))
    assert_allclose(gpd.read_file(path, layer="balance")["allocated_ha"], 4000)
    assert_allclose(gpd.read_file(path, layer="transitions")["area_ha"].sum(), 12_000)


@pytest.mark.parametrize("shapes", [UNITS.geometry, UNITS.centroid], ids=["polygons", "points"])
def test_qgis_draws_the_dominant_use(tmp_path, shapes):
    result = project(UNITS.set_geometry(shapes))
    result.to_geopackage(tmp_path / "future.gpkg", COLOURS)
    drawn = render(tmp_path / "future.gpkg", tmp_path / "map.png", "map_2030", width=400)
    inner = UNITS.centroid.cx[4_322_000:4_332_000, 3_211_000:3_219_000]
    expected = result.areas[2030].idxmax(axis=1).map(COLOURS)[inner.index]
    assert [drawn.colour_at(point.x, point.y) for point in inner] == list(expected)
    assert expected.nunique() == 3


def test_awkward_periods_and_units_without_geometry_are_written(tmp_path):
    project(UNITS[["slope"]], "START").to_geopackage(tmp_path / "a.gpkg")
    assert {"map_start", "map_START_2"} <= set(pyogrio.list_layers(tmp_path / "a.gpkg")[:, 0])
    project(period='x"; DROP TABLE balance').to_geopackage(tmp_path / "b.gpkg")
    assert len(gpd.read_file(tmp_path / "b.gpkg", layer="balance")) == 1


def test_numbers_serve_as_uses_and_regions(tmp_path):
    plots = pd.DataFrame({"start": [1] * 4, "end": [1, 1, 1, 2]})
    model = TransitionModel("end ~ 1", plots, irreversible=[2]).fit()
    targets = table((1, 7, 1, 2, 5000), (1, None, None, 2, 6000))
    region = UNITS["region"].map({"west": 7, "east": 8})
    result = gd.project(pd.Series(1, UNITS.index), model, targets, units=UNITS, region=region)
    result.to_geopackage(tmp_path / "a.gpkg", {2: "red"})
    stored = gpd.read_file(tmp_path / "a.gpkg", layer="map_1")
    assert stored.groupby("region")["dominant"].unique().map(list).to_dict() == {7: ["2"], 8: ["1"]}
    assert_allclose(
        gpd.read_file(tmp_path / "a.gpkg", layer="balance")["allocated_ha"], [5000, 6000]
    )


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise sqlite3.OperationalError("disk is full")

    path = tmp_path / "future.gpkg"
    path.write_bytes(b"earlier")
    monkeypatch.setattr("geodisagg.projection.file.add_default_style", full_disk)
    with pytest.raises(gd.OutputError, match="disk is full"):
        project().to_geopackage(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"earlier", [path])
    with pytest.raises(gd.InputError, match=r"must end in \.gpkg"):
        project().to_geopackage(tmp_path / "future.shp")


@pytest.mark.parametrize("units", [UNITS, UNITS[["slope"]]], ids=["polygons", "no geometry"])
@pytest.mark.parametrize("period", [2030, "START", pd.Timestamp("2030-01-01")])
def test_load_returns_what_was_written(tmp_path, units, period):
    result = project(units, period)
    result.draws[period] = np.random.default_rng(0).random((12, *START.shape))
    result.to_geopackage(tmp_path / "a.gpkg")
    loaded = gd.load(tmp_path / "a.gpkg")
    for name in "start", "flows", "balance", "transitions":
        assert_frame_equal(getattr(loaded, name), getattr(result, name))
    assert_frame_equal(loaded.map(period), result.map(period))
    assert (loaded.draws[period] == result.draws[period]).all()


def test_a_file_of_the_first_release_opens_and_can_be_written_again(tmp_path):
    path = tmp_path / "old.gpkg"
    stored = Path(__file__).with_name("format-1-projection.gpkg.gz")
    path.write_bytes(gzip.decompress(stored.read_bytes()))
    gd.load(path).to_geopackage(tmp_path / "new.gpkg")
    for loaded in gd.load(path), gd.load(tmp_path / "new.gpkg"):
        assert loaded.start.to_dict("list") == {"crop": [100, 50, 0], "urban": [0, 50, 0]}
        assert_allclose(loaded.areas[2040].loc[["a", "b", "c"]], [[40, 60], [20, 80], [0, 0]])
        built = loaded.transitions.query("start == 'crop' and end == 'urban'")
        assert_allclose(built["area_ha"], [30, 60])
        assert loaded.flows.empty and "no flows" in loaded.notes[0].text
        assert loaded.geometry.crs == 3035


@pytest.mark.filterwarnings("ignore:Table.view balance")
def test_a_lost_table_is_named_and_a_projection_is_not_taken_for_a_result(tmp_path):
    project().to_geopackage(path := tmp_path / "a.gpkg")
    with pytest.raises(gd.InputError, match="holds a projection"):
        load_result(path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DROP TABLE balance")
    with pytest.raises(gd.InputError, match=r"lost these tables: .?balance"):
        gd.load(path)
