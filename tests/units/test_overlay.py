"""Units against overlays by other libraries."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.pipeline.reader import Reader
from geodisagg.units import grid, maps, tracing
from tests.units.landscapes import (
    CRS,
    block,
    cells,
    centres,
    features,
    north_up,
    notes,
    outline,
    patches,
    study,
    write_raster,
)

HALVES = {"A": block(0, 0, 11, 20), "B": block(11, 0, 24, 20)}
SLANTED = {
    "A": outline((0.3, 0.2), (15.2, 1.1), (8.7, 19.6), (1.4, 18.3)),
    "B": outline((15.2, 1.1), (23.6, 0.4), (22.9, 19.1), (8.7, 19.6)),
}
COVER = patches((20, 24), 3, seed=0)


def test_areas_and_means_agree_with_geopandas_and_exactextract(tmp_path):
    rng = np.random.default_rng(1)
    height, rain = rng.uniform(0, 900, COVER.shape), rng.uniform(300, 900, (70, 80))
    layers = {
        "height": {"path": write_raster(tmp_path / "h.tif", height), "breaks": [300, 600]},
        "rain": {"path": write_raster(tmp_path / "r.tif", rain, north_up(4399913, 2500071, 37))},
    }
    units = gd.build_units(study(tmp_path, COVER, HALVES, layers=layers))

    pieces = gpd.overlay(
        features(HALVES.values(), region=list(HALVES)),
        cells(cover=COVER, band=height // 300),
        keep_geom_type=True,
    )
    expected = pieces.dissolve(["region", "cover", "band"])
    assert units[["region", "cover"]].to_numpy().tolist() == [[*key[:2]] for key in expected.index]
    np.testing.assert_allclose(units["area_ha"], expected.area / 1e4)
    assert shapely.equals(units.geometry.array, expected.geometry.array).all()
    exact_extract = pytest.importorskip("exactextract").exact_extract
    for name, layer in layers.items():
        means = exact_extract(str(layer["path"]), units[["geometry"]], "mean", output="pandas")
        np.testing.assert_allclose(units[name], means["mean"], rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_each_unit_is_one_valid_multipolygon_of_its_cells(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(grid, "WINDOW_SIDE", 13)
    monkeypatch.setattr(tracing, "RUNS_PER_BATCH", 100)
    main = 0.35 + seed / 10  # from scattered cells to one sheet full of holes
    odds = [main, (1 - main) * 0.7, (1 - main) * 0.3]
    cover = np.random.default_rng(seed).choice([1, 2, 3], (30, 30), p=odds).astype("uint8")
    units = gd.build_units(study(tmp_path, cover))
    assert set(units.geom_type) == {"MultiPolygon"}
    assert units.is_valid.all()
    np.testing.assert_allclose(units.area / 1e4, units["area_ha"])
    assert shapely.equals(units.geometry.array, cells(c=cover).dissolve("c").geometry.array).all()


def test_diagonal_touches_and_islands_in_holes(tmp_path):
    rings = np.abs(np.indices((9, 9)) - 4).max(axis=0) % 2
    cover = np.hstack([rings, np.indices((9, 9)).sum(axis=0) % 2 + 2]).astype("uint8")
    units = gd.build_units(study(tmp_path, cover))
    assert units.is_valid.all()
    assert units.count_geometries().tolist() == [3, 2, 41, 40]
    assert units["area_ha"].tolist() == [49, 32, 41, 40]


def test_the_window_size_changes_nothing(tmp_path, monkeypatch):
    rng = np.random.default_rng(2)
    fine, degrees = north_up(4400000, 2500000, 25), north_up(10.9, 45.7, 0.002)
    height = write_raster(tmp_path / "h.tif", rng.normal(500, 9, (150, 150)), degrees, "EPSG:4326")
    soil = write_raster(tmp_path / "s.tif", patches((66, 66), 2, seed=3, side=1), fine)
    layers = {
        "height": {"path": height},
        "slope": {"slope_of": "height", "breaks": [4]},
        "soil": {"path": soil, "categorical": True},
        "rent": {"path": features(SLANTED.values(), rent=[1.5, 4]), "field": "rent"},
    }
    same = study(tmp_path, COVER, SLANTED, layers=layers, units={"tile": 1000})
    whole = gd.build_units(same)
    monkeypatch.setattr(grid, "WINDOW_SIDE", 8)
    split = gd.build_units(same)
    assert whole.geom_equals_exact(split, 0).all()
    pd.testing.assert_frame_equal(whole.drop(columns="geometry"), split.drop(columns="geometry"))


def test_a_wide_window_is_warped_to_a_thousandth_of_a_cell(tmp_path, monkeypatch):
    row = np.indices((60, 200), dtype=float)[0]
    path = write_raster(tmp_path / "row.tif", row, north_up(10.8, 45.8, 0.01), "EPSG:4326")
    strip = np.arange(1000, dtype="int16")[None]
    wide = study(tmp_path, strip, layers={"row": {"path": path}})
    usual = gd.build_units(wide)["row"]
    monkeypatch.setattr(maps, "place_corners", lambda *_: None)  # leaves it to GDAL
    monkeypatch.setattr(maps, "_WARP_TOLERANCE", 1e-9)
    # A cell is about a tenth of a row high, so its mean moves ten times as far as it does.
    np.testing.assert_allclose(usual, gd.build_units(wide)["row"], rtol=0, atol=1e-3 * 12)


def test_a_large_raster_is_read_in_parts(tmp_path, monkeypatch):
    rain = np.random.default_rng(3).uniform(300, 900, (80, 96))
    layers = {"rain": {"path": write_raster(tmp_path / "r.tif", rain, north_up(cell=25))}}
    monkeypatch.setattr(maps, "_MOST_CELLS_READ", 2000)
    units = gd.build_units(study(tmp_path, COVER, layers=layers))
    by_cell = rain.reshape(20, 4, 24, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(units["rain"], [by_cell[c == COVER].mean() for c in (1, 2, 3)])


def test_square_tiles_cut_units_on_round_coordinates(tmp_path):
    units = gd.build_units(study(tmp_path, COVER, units={"tile": 1000, "tile_shape": "square"}))
    row, column = np.indices(COVER.shape) // 10
    expected = cells(cover=COVER, north=-row, east=column).dissolve(["cover", "north", "east"])
    assert shapely.equals(units.geometry.array, expected.geometry.array).all()


def test_polygons_give_the_same_units_as_rasters(tmp_path):
    soil, depth = patches(COVER.shape, 2, seed=4), patches(COVER.shape, 9, seed=5) / 4
    rasters = {
        "soil": {"path": write_raster(tmp_path / "s.tif", soil), "categorical": True},
        "depth": {"path": write_raster(tmp_path / "d.tif", depth)},
    }
    expected = gd.build_units(study(tmp_path, COVER, HALVES, layers=rasters))
    names = np.array(["", "clay", "sand"])
    shapes = cells(code=COVER, soil=names[soil], depth=depth)
    layers = {
        "soil": {"path": shapes.to_crs(4326), "field": "soil", "categorical": True},
        "depth": {"path": shapes.to_crs(32632), "field": "depth"},
    }
    cover = {"path": shapes, "field": "code"}
    units = gd.build_units(study(tmp_path, cover, HALVES, layers=layers, units={"resolution": 100}))
    assert units.geom_equals(expected).all()
    assert units["soil"].tolist() == names[expected["soil"]].tolist()
    np.testing.assert_allclose(units[["cover", "depth"]], expected[["cover", "depth"]])


@pytest.mark.parametrize(
    ("crs", "transform"),
    [("EPSG:4326", north_up(10.98, 45.63, 0.0005)), ("EPSG:32632", north_up(655e3, 5055e3, 30))],
)
def test_a_layer_in_another_crs_lands_in_the_right_place(tmp_path, crs, transform):
    x, y = centres((300, 300), transform)
    easting = gpd.GeoSeries.from_xy(x.ravel(), y.ravel(), crs=crs).to_crs(CRS).x.to_numpy()
    path = write_raster(tmp_path / "e.tif", easting.reshape(x.shape), transform, crs)
    units = gd.build_units(study(tmp_path, COVER, HALVES, layers={"east": {"path": path}}))
    assert "no data" not in notes(units)
    np.testing.assert_allclose(units["east"], units.centroid.x, rtol=0, atol=2)


def test_a_coarser_grid_takes_the_majority_cover(tmp_path):
    cover = np.ones((9, 9), "uint8")
    cover[1::3, 1::3] = 2
    units = gd.build_units(study(tmp_path, cover, units={"resolution": 300}))
    assert units[["cover", "area_ha"]].to_numpy().tolist() == [[1, 81]]


def test_a_bow_tie_keeps_both_wings(tmp_path):
    bow_tie = outline((0, 0), (24, 20), (24, 0), (0, 20))
    units = gd.build_units(study(tmp_path, COVER, {"A": bow_tie}))
    assert units["area_ha"].sum() == pytest.approx(240, rel=0.02)


def test_an_island_belongs_to_its_region(tmp_path):
    land = shapely.MultiPolygon([block(0, 0, 10, 10), block(20, 17, 22, 19)])
    units = gd.build_units(study(tmp_path, COVER, {"A": land}))
    assert units.union_all().equals(land)


def test_a_region_smaller_than_a_cell_is_one_unit(tmp_path):
    speck = block(3.1, 3.1, 3.3, 3.4)
    regions = {"A": block(0, 0, 24, 20) - speck, "speck": speck}
    units = gd.build_units(study(tmp_path, COVER, regions))
    (unit,) = units[units["region"] == "speck"].itertuples()
    assert unit.area_ha == pytest.approx(0.06)
    assert unit.cover == COVER[3, 3]
    assert unit.geometry.geom_type == "MultiPolygon" and unit.geometry.equals(speck)
    assert "one unit each: speck" in notes(units)


@pytest.mark.parametrize("regions", [HALVES, SLANTED])
def test_fractions_in_zones_agree_with_shapely(tmp_path, monkeypatch, regions):
    monkeypatch.setattr(grid, "WINDOW_SIDE", 7)
    units = Reader(study(tmp_path, COVER, regions), SERIAL, Notes()).units([])
    ring = shapely.Point(4_401_130, 2_499_020).buffer(700) - block(9.5, 8.2, 12.3, 11.1)
    zones = gpd.GeoSeries([ring, block(-5, -5, 30, 30) - ring, block(40, 0, 41, 1)], crs=CRS)
    fractions = units.fractions_in(zones.to_crs(4326)).toarray()

    squares = cells(cover=COVER)
    for position, unit in enumerate(units.to_frame().itertuples()):
        land = squares[squares.within(unit.geometry)].intersection(regions[unit.region])
        expected = [(land.intersection(zone).area / land.area).mean() for zone in zones]
        np.testing.assert_allclose(fractions[:, position], expected, atol=1e-5)
