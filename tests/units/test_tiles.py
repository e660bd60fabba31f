import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from rasterio.features import rasterize

import geodisagg as gd
from geodisagg.units import grid
from tests.studies import sample_study
from tests.units.landscapes import block, north_up, patches, study, write_raster

PLAIN = np.ones((200, 200), dtype="int16")
ROW, COLUMN = np.indices(PLAIN.shape)


def painted(folder, cover=PLAIN, tile=2000, shape=None, **tables):
    """The unit id of each cell."""
    layout = {"tile": tile, "tile_shape": shape}
    units = gd.build_units(study(folder, cover, units=layout, **tables))
    shapes = zip(units.geometry, units["unit_id"], strict=True)
    return rasterize(shapes, cover.shape, transform=north_up(), dtype="int32")


def layer(folder, values, **raster):
    return {"height": {"path": write_raster(folder / "height.tif", values, **raster)}}


def test_no_row_or_column_is_an_edge_from_end_to_end(tmp_path):
    def straightest(ids):
        return max((np.diff(ids, axis=k) != 0).mean(axis=1 - k).max() for k in (0, 1))

    assert straightest(painted(tmp_path, shape="square")) == 1
    assert straightest(painted(tmp_path)) < 0.4


def test_tiles_are_compact_and_as_large_as_squares(tmp_path):
    units = gd.build_units(study(tmp_path, PLAIN, units={"tile": 1000}))
    whole = units[units.within(block(1, 1, 199, 199))]
    assert whole["area_ha"].mean() == pytest.approx(100, rel=0.03)
    assert whole["area_ha"].between(50, 160).all()
    assert shapely.minimum_bounding_radius(whole.geometry.array).max() < 1000


def test_edges_of_one_cover_do_not_run_on_into_the_next(tmp_path):
    stripes = (1 + ROW % 2).astype("int16")
    edges = np.diff(painted(tmp_path, stripes), axis=1) != 0
    assert (edges[::2] & edges[1::2]).sum() < 0.2 * edges[::2].sum()


def test_edges_move_to_an_escarpment(tmp_path):
    above = np.sin(COLUMN / 11 + np.sin(ROW / 17)) > 0
    cliff = np.diff(above, axis=1)

    def followed(**tables):
        return (np.diff(painted(tmp_path, **tables), axis=1) != 0)[cliff].mean()

    assert followed() < 0.1
    assert followed(layers=layer(tmp_path, 300.0 * above)) > 0.3


@pytest.mark.parametrize("kind", ["level", "coarse"])
def test_a_level_or_coarse_layer_moves_no_edge(tmp_path, kind):
    values, cell = {
        "level": (np.full((300, 300), 0.1), 100),
        "coarse": (np.random.default_rng(0).normal(size=(30, 30)), 1000),
    }[kind]
    layers = layer(tmp_path, values, transform=north_up(4_395_000, 2_505_000, cell))
    np.testing.assert_array_equal(painted(tmp_path, layers=layers), painted(tmp_path))


def test_neither_windows_nor_the_unit_of_a_layer_change_the_tiles(tmp_path, monkeypatch):
    height = np.sin(ROW / 9) * np.cos(COLUMN / 13)
    height[60:90, 20:120] = np.nan
    cover = patches(PLAIN.shape, 3, seed=1, side=7)
    whole = painted(tmp_path, cover, layers=layer(tmp_path, height))
    monkeypatch.setattr(grid, "WINDOW_SIDE", 37)
    split = painted(tmp_path, cover, layers=layer(tmp_path, height * 1024))
    np.testing.assert_array_equal(whole, split)


def test_tiles_are_metres_on_a_grid_in_degrees(tmp_path):
    degrees = {"transform": north_up(-70, -59.9, 0.002), "crs": "EPSG:4326"}
    cover = {"path": write_raster(tmp_path / "c.tif", PLAIN, **degrees)}
    region = shapely.box(-70, -60.3, -69.6, -59.9)
    layers = layer(tmp_path, np.sin(ROW / 9.0), **degrees)
    tables = {"units": {"tile": 2000}, "layers": layers}
    units = gd.build_units(study(tmp_path, cover, {"A": region}, "EPSG:4326", **tables))
    whole = units[units.within(region.buffer(-0.001))]
    assert whole["area_ha"].mean() == pytest.approx(400, rel=0.05)


def test_a_tile_of_one_cell_makes_each_cell_a_unit(tmp_path):
    assert len(np.unique(painted(tmp_path, PLAIN[:20, :20], tile=100))) == 400


@pytest.mark.parametrize("model", ["cover", "kempen"])
def test_the_simple_models_keep_squares(tmp_path, model):
    ids = painted(tmp_path, prior={"model": model})
    np.testing.assert_array_equal(ids, 1 + (9 - ROW // 20) * 10 + COLUMN // 20)


SQUARES = {"tile": 20_000, "tile_shape": "square"}
EITHER = {"tile": 20_000}


@pytest.fixture(scope="module")
def on_squares():
    return gd.run(sample_study(units=SQUARES, prior={"model": "cover"}))


def test_shares_made_on_squares_can_still_be_validated(on_squares):
    assert len(gd.build_units(sample_study(units=EITHER))) != len(on_squares.units)
    scored = gd.validate(sample_study(units=EITHER), on_squares.shares)
    np.testing.assert_allclose(scored.table["allocated_ha"], on_squares.validation["allocated_ha"])
    with pytest.raises(gd.InputError, match="a full row for each"):
        gd.validate(sample_study(units=EITHER | {"tile_shape": "land"}), on_squares.shares)


def test_a_result_made_on_squares_keeps_its_units_as_a_prior(on_squares):
    again = gd.run(sample_study(units=EITHER, prior={"model": "result", "path": on_squares}))
    pd.testing.assert_frame_equal(again.shares, on_squares.shares, atol=1e-3)
    assert any('`tile_shape = "square"`' in note.text for note in again.notes)


@pytest.mark.parametrize("shape", ["square", "land"])
@pytest.mark.parametrize("table", ["lags", "prior"])
def test_weights_find_the_units_that_they_were_made_for(shape, table):
    units = gd.build_units(sample_study(units=EITHER | {"tile_shape": shape}))
    weights = Graph.build_knn(units.representative_point(), 2)
    tables = {
        "lags": {"around": {"layer": "elevation", "weights": weights}},
        "prior": {"model": "spatial_logit", "weights": weights},
    }
    found = gd.build_units(sample_study(units=EITHER, **{table: tables[table]}))
    assert found["area_ha"].equals(units["area_ha"])
