import html
import re
import zipfile
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from matplotlib.colors import to_rgb

from geodisagg.errors import OutputError
from geodisagg.export.colours import complete_colours
from geodisagg.export.qgis import rasters
from geodisagg.export.qgis.legends import SHARE_RAMP
from geodisagg.export.qgis.project import prepare_project
from geodisagg.export.qgis.styles import NEXT_TO_NOTHING, error_ranges, fraction_ranges
from tests.export.results import (
    AWKWARD_CLASSES,
    AWKWARD_LAYERS,
    CELL,
    NORTH,
    WEST,
    make_result,
    make_series,
    without_polygons,
)
from tests.qgis_tools import open_project

FIRST = "=l'a\\b [% 1 + 1 %] <i>$x|layername=y"
CLASSES = [FIRST, *AWKWARD_CLASSES]
SHARE, SD, ERROR = (f"Land of {FIRST}{end}" for end in ("", ": standard deviation", ": error"))
ZONES = ["l'ouest", "01", "1", "unpublished"]


def saved_and_moved(result, folder):
    result.to_geopackage(folder / "first" / "result.gpkg")
    prepare_project(result, folder / "first" / "result.gpkg")()
    return (folder / "first").rename(folder / "Récolte de l'été") / "result.qgz"


def cell(column, row):
    return WEST + (column + 0.5) * CELL, NORTH - (row + 0.5) * CELL


def tip_values(layer):
    return [html.unescape(value) for value in re.findall("<b>(.*?)</b>", layer["tip"])]


@pytest.fixture(scope="module")
def result():
    """Each column of units is a validation zone."""
    result = make_result(CLASSES, AWKWARD_LAYERS)
    west = WEST + CELL * np.arange(4)
    zones = shapely.box(west, NORTH - 4 * CELL, west + CELL, NORTH)
    result.tables["validation_zones"] = gpd.GeoDataFrame({"zone": ZONES}, geometry=zones, crs=3035)
    result.validation = pd.DataFrame(
        {
            "zone": ZONES[:3] * 2,
            "class": ["Rye"] * 3 + [FIRST] * 3,
            "observed_ha": 100.0,
            "allocated_ha": [130.0, 100.0, 70.0, 10.0, 100.0, 190.0],
            "by_area_ha": 120.0,
        }
    )
    result.points = gpd.GeoDataFrame(
        {"class": [FIRST, "OTHER", "Rye", None], "dropped": [None, None, "a <border>", "nowhere"]},
        geometry=[*shapely.points([cell(1, 1), cell(1, 1), cell(0, 2)]), None],
        crs=3035,
    )
    result.regions = result.regions.set_geometry([shapely.union_all(zones), None], crs=3035)
    return result


@pytest.fixture(scope="module")
def project(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    ticked = [SHARE, SD, ERROR, "Used points", "Dropped points"]
    return open_project(saved_and_moved(result, folder), folder, ticked)


def test_every_layer_is_valid_after_the_folder_is_moved(project):
    assert [name for name, layer in project.layers.items() if not layer["valid"]] == []
    assert all("Récolte de l'été" in layer["source"] for layer in project.layers.values())
    groups = pd.Series([layer["group"] for layer in project.layers.values()]).value_counts()
    assert groups.to_dict() == {
        "": 2,
        "Survey points": 2,
        "Validation errors": 3,
        "Uncertainty": len(CLASSES),
        "Share of the land": len(CLASSES),
        "Tables": 6,
    }


def test_it_opens_on_the_dominant_class(result, project):
    assert (project.title, project.crs) == ("Synthetic", "EPSG:3035")
    assert project.canvas_centre == pytest.approx(cell(1.5, 1.5), abs=1)
    shown = [name for name, layer in project.layers.items() if layer["shown"]]
    assert shown == ["Regions", "Dominant class"]
    expected = result.units["dominant"].map(complete_colours(result.classes)["colour"])
    drawn = [project.maps[None].colour_at(at.x, at.y) for at in result.units.centroid]
    assert drawn == list(expected)


@pytest.mark.parametrize("name", [SHARE, SD])
def test_a_class_is_darker_where_its_value_is_higher(result, project, name):
    drawn = [project.maps[name].colour_at(at.x, at.y) for at in result.units.centroid]
    lightness = np.array([sum(to_rgb(colour)) for colour in drawn])
    high = (result.units["dominant"] == FIRST).to_numpy()
    assert len(set(drawn)) == 2
    assert lightness[high].max() < lightness[~high].min()
    assert project.layers[name]["exclusive"]


def test_errors_are_red_for_too_few_blue_for_too_many_and_grey_with_no_figure(project):
    few, right, many, unknown = (
        to_rgb(project.maps[ERROR].colour_at(*cell(n, 0))) for n in range(4)
    )
    assert few[0] > few[2] + 0.2
    assert many[2] > many[0] + 0.2
    assert min(right) > 0.9
    assert unknown == to_rgb("#b3b3b3")
    assert tip_values(project.layers[ERROR]) == ["l'ouest", "100 ha", "10 ha", "120 ha", "-90 ha"]
    assert tip_values(project.layers["Misplaced share"]) == ["l'ouest", "30.0%", "10.0%"]


def test_used_and_dropped_points_are_apart(project):
    used, dropped = project.layers["Used points"], project.layers["Dropped points"]
    assert (used["features"], used["legend"]) == (2, [SHARE, "Land of OTHER"])
    assert dropped["legend"] == ["a <border> (1)"]
    assert project.maps["Used points"].colour_at(*cell(1, 1)) == "#e6b800"
    before = project.maps[None].colour_at(*cell(0, 2))
    assert project.maps["Used points"].colour_at(*cell(0, 2)) == before
    assert project.maps["Dropped points"].colour_at(*cell(0, 2)) != before


def test_names_stay_text(result, project):
    dominant = project.layers["Dominant class"]
    assert dominant["legend"] == list(result.classes["label"])
    assert dominant["aliases"]["share_say _hay_"] == 'Land of say "hay": share'
    assert tip_values(dominant) == [SHARE, "22.2%", "2.5%", "1", "NA", "211", "100 ha"]
    assert SHARE in html.unescape(project.layers[SHARE]["tip"])
    assert "<i>" not in dominant["tip"] + project.layers[SHARE]["tip"]


def test_units_without_polygons_are_drawn_from_their_raster(tmp_path):
    full = make_result()
    units = pd.DataFrame(full.units.drop(columns="geometry"))
    units["dominant"] = ["OLIV"] * 5 + ["SWHE", "OLIV"] + ["SWHE"] * 9
    regions = full.regions.set_geometry([full.units.union_all(), None], crs=3035)
    bare = {"points": full.points[:0], "validation": full.validation[:0], "regions": regions}
    path = saved_and_moved(replace(full, units=units[::-1], **bare), tmp_path)
    with rasterio.open(path.with_name("units.vrt")) as raster:
        assert list(raster.read(1).ravel()) == [2] * 5 + [1, 2] + [1] * 9

    project = open_project(path, tmp_path)
    assert all(layer["valid"] for layer in project.layers.values())
    assert {layer["group"] for layer in project.layers.values()} == {
        "",
        "Uncertainty",
        "Share of the land",
        "Tables",
    }
    assert project.layers["Dominant class"]["legend"][-2:] == ["Land of SWHE", "Land of OLIV"]
    expected = units["dominant"].map(complete_colours(full.classes)["colour"])
    drawn = [project.maps[None].colour_at(at.x, at.y) for at in full.units.centroid]
    assert drawn == list(expected)


def test_shares_without_polygons_look_as_they_do_with_them(result, project, tmp_path):
    bare = open_project(saved_and_moved(without_polygons(result), tmp_path), tmp_path, [SHARE, SD])
    for name in SHARE, SD:
        assert bare.layers[name]["legend"][-2:] == project.layers[name]["legend"][-2:]
        drawn, expected = (
            [one.maps[name].colour_at(at.x, at.y) for at in result.units.centroid]
            for one in (bare, project)
        )
        assert drawn == expected


def test_the_raster_of_shares_keeps_rare_classes_and_gaps(tmp_path):
    result = without_polygons(make_series())
    result.units["share_OLIV"] /= 1e5
    result.units.loc[2, "sd_SWHE"] = np.nan
    path = saved_and_moved(result, tmp_path)
    with rasterio.open(path.with_name("units-drawn.tif")) as raster:
        for band in raster.indexes[1:]:
            values = raster.read(band, masked=True) * raster.scales[band - 1]
            expected = result.units[raster.descriptions[band - 1]]
            np.testing.assert_allclose(values.filled(np.nan).ravel(), expected, rtol=1e-3)
    assert b"Share of the land in 2017" in zipfile.ZipFile(path).read("project.qgs")


@pytest.mark.parametrize("limit", [{"MOST_CELLS": 16}, {"MOST_VALUES": 16 * 7}])
def test_a_large_grid_is_thinned_and_says_so(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(rasters, *limit.popitem())
    result = without_polygons(make_result(side=10))
    result.units["share_SWHE"] = result.units.index / 100
    path = saved_and_moved(result, tmp_path)
    with rasterio.open(path.with_name("units-drawn.tif")) as raster:
        assert (raster.shape, raster.res) == ((4, 4), (3000, 3000))
        places = [cell(1, 1), cell(7, 4), cell(9, 9)]
        assert [values[1] for values in raster.sample(places)] == [1200, 4800, 10_000]
    assert b"Uncertainty (every 3,000 m)" in zipfile.ZipFile(path).read("project.qgs")


def test_a_failed_write_leaves_the_old_project(result, tmp_path, monkeypatch):
    path = saved_and_moved(result, tmp_path)
    before = path.read_bytes()

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", full_disk)
    with pytest.raises(OutputError, match="No space"):
        prepare_project(result, path.with_suffix(".gpkg"))()
    assert path.read_bytes() == before
    assert sorted(file.name for file in path.parent.iterdir()) == ["result.gpkg", "result.qgz"]


@pytest.mark.parametrize("largest", [1.0, 0.01, 1e-4])
def test_breaks_follow_the_class(largest):
    shares = largest * np.random.default_rng(0).beta(0.1, 2, 5000)
    ranges = fraction_ranges(shares, np.ones(5000), SHARE_RAMP)
    ends = [ranges[0][0], *(upper for _, upper, _, _ in ranges)]
    held, _ = np.histogram(shares, ends, weights=shares / shares.sum())
    assert held.sum() == pytest.approx(1)
    assert held[0] < 0.02
    assert held.min() > 0
    assert held.max() < 0.4


@pytest.mark.parametrize("share", [0.0, 1e-12, 0.2, 1.0])
def test_one_share_everywhere_is_grey_only_if_next_to_nothing(share):
    ranges = fraction_ranges([share] * 3, [1, 2, 3], SHARE_RAMP)
    colour = next(colour for lower, upper, _, colour in ranges if lower <= share <= upper)
    assert (colour == NEXT_TO_NOTHING) == (share < 1e-6)


@pytest.mark.parametrize("errors", [[0.0], [np.nan, 3.0], [-5e4, 10.0, 2e3]])
def test_error_ranges_mirror_each_other(errors):
    ranges = error_ranges(errors)
    assert all(lower < upper for lower, upper, _, _ in ranges)
    assert [-lower for lower, *_ in ranges] == [upper for _, upper, *_ in reversed(ranges)]
