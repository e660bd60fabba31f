"""What is written past GDAL, as SQLite and GDAL read it."""

import pickle
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import shapely

from geodisagg.core.runner import Runner
from geodisagg.export.geopackage import dataframes
from geodisagg.export.geopackage.dataframes import read_frame, write_frame
from tests.export.results import assert_same_table, make_result


class Restricted(sqlite3.Connection):
    """As a build of SQLite that is older than 3.36, and guards the tables behind an index."""

    deserialize = property()

    def execute(self, statement, *values):
        if statement.startswith('DELETE FROM "rtree'):
            raise sqlite3.OperationalError("table may not be modified")
        return super().execute(statement, *values)


def test_tasks_carry_only_their_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(dataframes, "BATCH_ROWS", 400)
    units, sent = make_result(side=40).units, []
    with ThreadPoolExecutor(2) as pool:

        def submit(*task):
            sent.append(pickle.dumps(task))
            return pool.submit(*pickle.loads(sent[-1]))

        described = write_frame(tmp_path / "a.gpkg", "units", units, runner=Runner(submit=submit))
    assert len(sent) == 5  # the last is the spatial index
    assert max(map(len, sent)) < 0.35 * len(pickle.dumps(units))
    assert_same_table(read_frame(tmp_path / "a.gpkg", described), units)


@pytest.mark.parametrize(
    ("count", "build"), [*((n, sqlite3.Connection) for n in (3, 53, 54, 3000)), (54, Restricted)]
)
def test_the_spatial_index_finds_what_shapely_does_also_after_edits(
    count, build, tmp_path, monkeypatch
):
    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=build))
    x, y, side = np.random.default_rng(0).random((3, count)) * [[1e6], [-1e6], [3e4]]
    shapes = shapely.multipolygons(shapely.box(x, y, x + side, y + side)[:, None])
    shapes[:2] = None, shapely.MultiPolygon()
    frame = gpd.GeoDataFrame({"number": np.arange(count)}, geometry=shapes, crs=3035)
    write_frame(path := tmp_path / "boxes.gpkg", "boxes", frame)

    info = pyogrio.read_info(path)
    assert info["features"] == count
    with closing(sqlite3.connect(path)) as database:
        extent = database.execute("SELECT min_x, min_y, max_x, max_y FROM gpkg_contents").fetchone()
    assert extent == tuple(frame.total_bounds)
    assert info["total_bounds"] == pytest.approx(extent, rel=1e-14)  # older GDALs read 15 digits
    assert info["capabilities"]["fast_spatial_filter"]
    assert shapely.to_wkb(gpd.read_file(path).geometry).tolist() == shapely.to_wkb(shapes).tolist()

    pyogrio.write_dataframe(frame[2:60], path, layer="boxes", append=True)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT rtreecheck('rtree_boxes_geom')").fetchone() == ("ok",)
    every = frame.iloc[[*range(count), *range(2, min(count, 60))]]
    east, north = shapes[-1].bounds[2:]
    for box in (2e5, -7e5, 6e5, -1e5), (east - 1e-6, north - 1e-6, east + 1, north + 1):
        expected = every["number"][every.intersects(shapely.box(*box))]
        assert sorted(gpd.read_file(path, bbox=box)["number"]) == sorted(expected)


def test_a_ring_is_stored_as_a_line(tmp_path):
    ring = shapely.box(0, 0, 1, 1).exterior
    write_frame(tmp_path / "a.gpkg", "rings", gpd.GeoDataFrame(geometry=[ring], crs=3035))
    assert gpd.read_file(tmp_path / "a.gpkg").geometry[0] == shapely.LineString(ring)
