"""A series in QGIS, stepped through by its own temporal controller."""

import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from geodisagg.export.colours import complete_colours
from geodisagg.export.qgis.styles import amount_ranges, misplaced_ranges
from tests.export.qgis.test_project import CLASSES, FIRST, SHARE, cell, saved_and_moved, tip_values
from tests.export.results import CATTLE, make_result, make_series, with_amounts
from tests.qgis_tools import assert_valid_geopackage, open_project

YIELD, MISPLACED = f"{SHARE}: production", "Misplaced share"


@pytest.fixture(scope="module")
def series():
    series = make_series(CLASSES)
    whole = [shapely.union_all(series.units.geometry)]
    series.tables["validation_zones"] = gpd.GeoDataFrame({"zone": ["01"]}, geometry=whole, crs=3035)
    return series


@pytest.fixture(scope="module")
def project(series, tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    names = "Dominant class", SHARE, YIELD, CATTLE, MISPLACED
    ticked = [f"{name}@{frame}" for name in names for frame in range(3)]
    return open_project(saved_and_moved(series, folder), folder, ticked)


def last_row(picture):
    """The corner that the regions' labels leave free."""
    return [picture.colour_at(*cell(column, 3)) for column in range(3)]


def test_the_controller_has_a_frame_for_each_year(project):
    assert project.years == [2015, 2016, 2017]
    assert all(layer["valid"] for layer in project.layers.values())
    assert project.layers[f"{SHARE}: standard deviation"]["group"] == "Uncertainty in 2017"


def test_each_frame_draws_its_own_year(project, series):
    colours = complete_colours(series.classes)["colour"]
    for frame, year in enumerate(series.years):
        expected = colours[series[year].units["dominant"].iloc[12:15]]
        assert last_row(project.maps[f"Dominant class@{frame}"]) == list(expected)


def test_a_share_has_one_colour_in_all_years(project):
    """The first class dominates the ninth unit, and moves on by one each year."""
    drawn = [
        [project.maps[f"{SHARE}@{frame}"].colour_at(*cell(column, 2)) for column in range(4)]
        for frame in range(3)
    ]
    high, low = drawn[0][:2]
    assert high != low
    assert drawn == [
        [high if column == frame else low for column in range(4)] for frame in range(3)
    ]


def test_yields_darken_as_they_rise_in_space_and_time(project):
    yields = np.outer([1, 1.1, 1.2], [2, 3, 4])
    drawn = np.ravel([last_row(project.maps[f"{YIELD}@{frame}"]) for frame in range(3)])
    brightness = np.array([int(colour[3:5], 16) for colour in drawn])[yields.ravel().argsort()]
    assert (np.diff(brightness) <= 0).all() and len(set(brightness)) > 3
    assert tip_values(project.layers[YIELD])[1] == "2.00"
    assert project.layers[YIELD]["legend"][0] == "up to 2 t/ha"
    assert project.layers[CATTLE]["features"] == 3 * 4
    assert tip_values(project.layers[CATTLE])[:2] == ["50.0", "0.50"]


def test_validation_follows_the_years(project):
    colours = [colour for *_, colour in misplaced_ranges()]
    drawn = [last_row(project.maps[f"{MISPLACED}@{frame}"])[0] for frame in range(3)]
    assert drawn == [colours[0], colours[5], "#b3b3b3"]


def test_densities_are_drawn_without_years(tmp_path):
    result = with_amounts(make_result(CLASSES))
    project = open_project(saved_and_moved(result, tmp_path), tmp_path, [YIELD])
    assert project.years == [] and len(set(last_row(project.maps[YIELD]))) == 3


def test_the_views_are_valid_indexed_and_no_tables_of_the_result(series, tmp_path):
    series.to_geopackage(path := tmp_path / "result.gpkg")
    assert_valid_geopackage(path)
    assert list(gd.load(path).tables) == list(series.tables)
    rows = gpd.read_file(path, layer="map_shares", where="year = 2016")
    assert list(rows[f"share_{FIRST}"]) == list(series[2016].shares[FIRST])
    with closing(sqlite3.connect(path)) as database:
        for view in "map_shares", "map_amounts":
            plan = database.execute(f"EXPLAIN QUERY PLAN SELECT * FROM {view} WHERE ends > '2016'")
            steps = [step for *_, step in plan]
            assert steps[0].startswith("SEARCH p") and all(
                "INDEX geodisagg_" in step for step in steps[1:]
            )


def test_ranges_of_amounts_resolve_yields_that_differ_little():
    ranges = amount_ranges(pd.Series(np.linspace(5, 6, 101)), pd.Series(np.ones(101)), "t/ha")
    assert [upper for _, upper, *_ in ranges[:-1]] == [5.0, 5.2, 5.4, 5.6, 5.8, 6.0]
