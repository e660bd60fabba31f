"""The units of a run, whose polygons are traced when they are needed."""

import copy
import pickle
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geodisagg import load
from geodisagg.export.deferred import TracedUnits
from geodisagg.io.wkb import encode
from geodisagg.units import tracing
from geodisagg.units.footprints import Footprints, find_runs
from tests.export.results import assert_same_result, make_result


@pytest.fixture
def result():
    whole = make_result()
    table = pd.DataFrame(whole.units.drop(columns="geometry"))
    return replace(whole, units=TracedUnits(table, tracing.Tracing(whole.footprints)))


def test_batches_are_encoded_as_shapely_encodes_the_whole(monkeypatch):
    labels = np.random.default_rng(0).choice([1, 2, 3, 4], (40, 40), p=[0.7, 0.1, 0.1, 0.1])
    grid = replace(make_result().footprints.grid, rows=40, columns=40)
    outline = shapely.MultiPolygon([shapely.box(0, 0, 1, 1)])
    traced = tracing.Tracing(Footprints(grid, find_runs(labels)), {4: outline})
    shapes = traced.shapes()
    assert shapes[3] == outline and shapely.get_num_interior_rings(shapes[0].geoms).any()
    monkeypatch.setattr(tracing, "RUNS_PER_BATCH", 200)
    rows, batches = zip(*((rows, make()) for rows, make in traced.outlines(2)), strict=True)
    assert rows == (slice(0, 1), slice(1, 3), slice(3, 4))  # the first unit alone has over 200 runs
    monkeypatch.undo()
    assert [rows for rows, _ in traced.outlines(3)] == [slice(0, 3), slice(3, 4)]
    assert [wkb for batch in batches for wkb in batch.wkb] == list(encode(shapes).wkb)
    assert np.array_equal(np.concatenate([b.bounds for b in batches]), shapely.bounds(shapes))


def test_saving_builds_no_polygons_and_writes_those_of_the_units(result, tmp_path, monkeypatch):
    result.points["dropped"] = None
    with monkeypatch.context() as patch:
        patch.setattr(tracing.Tracing, "shapes", lambda _: pytest.fail("all were built"))
        result.save(tmp_path)
        result.to_parquet(tmp_path / "units.parquet")
    assert_same_result(load(tmp_path / "result.gpkg"), result)
    assert result.units.geom_equals(make_result().units).all()
    assert gpd.read_parquet(tmp_path / "units.parquet").equals(result.units.reset_index(drop=True))


def test_changes_to_the_units_count_and_only_a_shallow_copy_shares_them(result, tmp_path):
    shallow = copy.copy(result)
    pickled = pickle.loads(pickle.dumps(result))
    result.units.loc[1, "share_OLIV"] = 0.125
    result.units["mine"] = 2
    shallow.to_geopackage(tmp_path / "result.gpkg")
    for changed in result, shallow, load(tmp_path / "result.gpkg"):
        assert changed.shares.loc[1, "OLIV"] == 0.125 and (changed.units["mine"] == 2).all()
    assert pickled.shares.equals(make_result().shares)
