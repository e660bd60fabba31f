"""Maps and regions on the two lines where longitudes start anew: 0 and 180 degrees."""

import numpy as np
import pytest
import shapely
from pyproj import Geod

import geodisagg as gd
from tests.units.landscapes import features, north_up, study, write_raster

DEGREES, CELL = "EPSG:4326", 0.25


def hectares(west, east):
    box = shapely.segmentize(shapely.box(west, 10, east, 11), 0.01)
    return Geod(ellps="WGS84").geometry_area_perimeter(box)[0] / 1e4


def degree_map(path, west, width):
    """Each cell holds its whole degree east of Greenwich, plus one: 1 to 360."""
    longitude = west + CELL * (np.arange(width / CELL) + 0.5)
    values = np.tile(np.floor(longitude % 360) + 1, (12, 1)).astype("int16")
    return write_raster(path, values, north_up(west, 12, CELL), DEGREES)


def two_degrees(line, form):
    halves = shapely.box(line - 1, 10, line, 11), shapely.box(line - 360, 10, line - 359, 11)
    whole = shapely.box(line - 1, 10, line + 1, 11)
    return {
        "whole": {"A": whole},
        "cut": {"A": shapely.MultiPolygon(halves)},
        "two": dict(zip("AB", halves, strict=True)),
        "jumping": {"A": shapely.box(line - 359, 10, line - 1, 11)},
    }[form]


def check(units, line, rel):
    areas = units.groupby(units["cover"].astype(int))["area_ha"].sum().to_dict()
    assert areas == pytest.approx(dict.fromkeys([line, line % 360 + 1], hectares(0, 1)), rel=rel)


@pytest.mark.parametrize("form", ["whole", "cut", "two", "jumping"])
@pytest.mark.parametrize(
    ("line", "west", "width"),
    [(180, -180, 360), (180, 0, 360), (180, 170, 20), (180, -190, 20), (360, 0, 360)],
)
def test_a_cover_keeps_its_cells_across_the_line(tmp_path, line, west, width, form):
    cover = {"path": degree_map(tmp_path / "a.tif", west, width)}
    check(gd.build_units(study(tmp_path, cover, two_degrees(line, form), DEGREES)), line, 1e-5)


@pytest.mark.parametrize("crs", ["EPSG:3832", "EPSG:3857", "EPSG:4269"])
@pytest.mark.parametrize("west", [-180, 0])
def test_maps_are_resampled_across_the_line(tmp_path, west, crs):
    path = degree_map(tmp_path / "a.tif", west, 360)
    layout = {"crs": crs, "resolution": 1000}
    tables = {"units": layout, "layers": {"degree": {"path": path}}}
    units = gd.build_units(
        study(tmp_path, {"path": path}, two_degrees(180, "two"), DEGREES, **tables)
    )
    check(units, 180, 0.02)
    assert units["degree"].tolist() == pytest.approx([180, 181], abs=0.02)


def test_the_western_half_of_a_map_from_0_to_360_is_found(tmp_path):
    cover = {"path": degree_map(tmp_path / "a.tif", 0, 360)}
    units = gd.build_units(study(tmp_path, cover, {"A": shapely.box(-61, 10, -59, 11)}, DEGREES))
    check(units, 300, 1e-5)
    assert units.total_bounds.tolist() == [-61, 10, -59, 11]


def test_tiles_projected_regions_and_polygon_layers_meet_at_the_line(tmp_path):
    tiles = [degree_map(tmp_path / f"{west}.tif", west, 2) for west in (178, -180)]
    region = features([shapely.box(179, 10, 181, 11)], DEGREES).to_crs(3832).geometry[0]
    soil = features(two_degrees(180, "two").values(), DEGREES, depth=[3, 7])
    layers = {"soil": {"path": soil, "field": "depth"}}
    units = gd.build_units(study(tmp_path, {"path": tiles}, {"A": region}, 3832, layers=layers))
    check(units, 180, 1e-5)
    assert units["soil"].tolist() == pytest.approx([3, 7])


def test_points_totals_and_zones_on_both_sides_reach_the_result(tmp_path):
    cover = {"path": degree_map(tmp_path / "a.tif", -180, 360)}
    x = np.r_[np.linspace(179.1, 179.9, 20), np.linspace(-179.9, -179.1, 20)]
    survey = features(shapely.points(x, 10.4), DEGREES, crop=np.resize(["taro", "cane"], 40))
    zones = features(two_degrees(180, "two").values(), DEGREES, id=["west", "east"])
    table = zones[["id"]].assign(crop="taro", ha=[1000.0, 3000.0])
    totals = {"path": table, "region": "id", "class": "crop", "value": "ha"}
    tables = {
        "points": {"path": survey, "class": "crop"},
        "totals": totals | {"zones": {"path": zones, "id": "id"}},
    }
    whole = study(tmp_path, cover, two_degrees(180, "cut"), DEGREES, **tables)
    assert gd.join_points(whole)["cover"].astype(int).tolist() == [180] * 20 + [181] * 20
    taro = gd.run(whole).aggregate(zones, "id")["taro"]
    assert taro.to_dict() == pytest.approx({"west": 1000, "east": 3000})
