"""What is written past GDAL, as SQLite and GDAL read it."""

import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import shapely

from geodisagg.export.geopackage.dataframes import write_frame


@pytest.mark.parametrize("count", [3, 53, 54, 3000])
def test_the_spatial_index_finds_what_shapely_does_also_after_edits(count, tmp_path):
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
