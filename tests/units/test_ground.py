"""Hectares and slopes on the ground, whatever the projection."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import Geod, Transformer

import geodisagg as gd
from geodisagg.units import ground
from tests.units.landscapes import centres, north_up, patches, study, write_raster

WGS84 = Geod(ellps="WGS84")


def true_hectares(shapes, step):
    degrees = shapes.segmentize(step).to_crs(4326).orient_polygons()
    return [WGS84.geometry_area_perimeter(shape)[0] / 1e4 for shape in degrees]


@pytest.mark.parametrize(
    ("crs", "west", "north", "cell"),
    [
        ("EPSG:4326", 10, 62, 0.1),
        ("EPSG:3857", 1.1e6, 8.4e6, 10_000),
        ("EPSG:2263", 9e5, 2.5e5, 300),
        ("EPSG:32632", 8e5, 5e6, 1000),
    ],
    ids=["degrees", "web mercator", "feet", "utm"],
)
def test_hectares_are_true(tmp_path, crs, west, north, cell):
    path = write_raster(
        tmp_path / "c.tif", patches((30, 30), 4, 0), north_up(west, north, cell), crs
    )
    region = shapely.box(west, north - 30 * cell, west + 30 * cell, north)
    units = gd.build_units(study(tmp_path, {"path": path}, {"A": region}, crs))
    np.testing.assert_allclose(units["area_ha"], true_hectares(units.geometry, cell / 9), rtol=2e-5)


def test_resolution_and_tile_are_metres_on_a_grid_in_feet(tmp_path):
    feet = north_up(9e5, 2.5e5, 300)
    path = write_raster(tmp_path / "c.tif", np.ones((40, 40), "uint8"), feet, "EPSG:2263")
    region = {"A": shapely.box(9e5, 2.38e5, 9.12e5, 2.5e5)}
    layout = {"resolution": 50, "tile": 1000, "tile_shape": "square"}
    units = gd.build_units(study(tmp_path, {"path": path}, region, "EPSG:2263", units=layout))
    assert units["area_ha"].max() == pytest.approx(100, rel=1e-3)


def test_slope_of_a_plane_also_at_edges_and_gaps(tmp_path):
    x, y = centres((12, 12))
    plane = 0.03 * (x - x.min()) - 0.04 * (y - y.max())
    plane[5, 5] = np.nan
    layers = {"z": {"path": write_raster(tmp_path / "z.tif", plane)}, "slope": {"slope_of": "z"}}
    every_cell = np.arange(144, dtype="uint8").reshape(12, 12)
    units = gd.build_units(study(tmp_path, every_cell, layers=layers))
    np.testing.assert_allclose(units["slope"], 5)


@pytest.mark.parametrize(
    ("crs", "transform", "rows"),
    [
        ("EPSG:4326", north_up(10, 60, 0.001), 20),
        ("EPSG:3857", north_up(0, 8.4e6, 200), 20),
        ("EPSG:3857", north_up(0, 8.4e6, 2000), 8400),
        ("EPSG:2263", north_up(9e5, 2.5e5, 300), 20),
    ],
    ids=["degrees", "web mercator", "web mercator across the equator", "feet"],
)
def test_slope_is_per_metre_on_the_ground(tmp_path, crs, transform, rows):
    x, y = centres((20, 20), transform)
    local = gpd.GeoSeries.from_xy(x.ravel(), y.ravel(), crs=crs).to_crs(4326)
    local = local.to_crs(f"+proj=aeqd +lon_0={local.x.mean()} +lat_0={local.y.mean()} +datum=WGS84")
    plane = np.full((rows, 20), np.nan)
    plane[:20] = (0.03 * local.x + 0.04 * local.y).to_numpy().reshape(20, 20)
    layers = {
        "z": {"path": write_raster(tmp_path / "z.tif", plane, transform, crs)},
        "slope": {"slope_of": "z"},
    }
    cover = {"path": write_raster(tmp_path / "c.tif", patches((20, 20), 3, 0), transform, crs)}
    region = {"A": shapely.box(*transform @ (0, 20), *transform @ (20, 0))}
    units = gd.build_units(study(tmp_path, cover, region, crs, layers=layers))
    np.testing.assert_allclose(units["slope"], 5, rtol=1e-3)


@pytest.mark.parametrize(
    "other", ["EPSG:4326", "OGC:CRS84", "EPSG:32632", "EPSG:3857", "EPSG:4230", "EPSG:2100"]
)
def test_a_transformer_gives_what_proj_finds_by_its_own_search(other):
    europe = np.array([4.3e6, 5.4e6]), np.array([2.6e6, 1.8e6])
    expected = Transformer.from_crs("EPSG:3035", other, always_xy=True).transform(*europe)
    found = ground.transformer("EPSG:3035", other).transform(*europe)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    back = ground.transformer(other, "EPSG:3035").transform(*found)
    np.testing.assert_allclose(back, europe, atol=0.01)
