"""The averaging of rasters against GDAL's exact warp, and windows on several threads."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from pyproj import CRS
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, open_runner
from geodisagg.io.rasters import open_raster
from geodisagg.pipeline.reader import Reader
from geodisagg.units import grid
from geodisagg.units.grid import Grid
from geodisagg.units.maps import RasterMap
from tests.units.landscapes import block, north_up, patches, study, write_raster


def on_grid(path, target):
    return RasterMap(open_raster(path), categorical=False).on(target)


@pytest.mark.parametrize(
    ("crs", "transform", "target"),
    [
        ("EPSG:3035", north_up(4399913, 2500071, 37), (4400000, 2500000, 100, 100)),
        ("EPSG:32632", north_up(655e3, 5055e3, 60), (4400000, 2500000, 100, 100)),
        ("EPSG:4326", north_up(-30, 72, 0.6), (2500000, 5400000, 30_000, 30_000)),
    ],
    ids=["finer", "projected", "continental"],
)
def test_means_agree_with_gdal(tmp_path, monkeypatch, crs, transform, target):
    rng = np.random.default_rng(0)
    values = np.where(patches((120, 140), 5, seed=1, side=7) == 1, np.nan, rng.random((120, 140)))
    values[[0, -1]] = values[:, [0, -1]] = np.nan  # GDAL weighs the outermost cells wrongly
    path = write_raster(tmp_path / "z.tif", values, transform, crs, nodata=np.nan)
    target = Grid(CRS(3035).to_wkt(), *target, 40, 30)
    layout = {"crs": target.crs, "transform": target.transform, "width": 40, "height": 30}
    with (
        rasterio.open(path) as file,
        WarpedVRT(file, **layout, resampling=Resampling.average, tolerance=1e-9) as warped,
    ):
        expected = warped.read(1)
    assert 0 < np.isnan(expected).mean() < 0.5
    monkeypatch.delattr(RasterMap, "_warp")
    np.testing.assert_allclose(on_grid(path, target), expected, rtol=0, atol=1e-5)


def test_a_grid_across_the_date_line_gets_the_values_of_both_sides(tmp_path):
    east = np.tile(np.arange(360) >= 180, (180, 1)).astype(float)
    path = write_raster(tmp_path / "z.tif", east, north_up(-180, 90, 1), "EPSG:4326")
    pacific = CRS("+proj=laea +lon_0=180 +lat_0=-17 +datum=WGS84").to_wkt()
    found = on_grid(path, Grid(pacific, -2e5, 2e5, 2e4, 2e4, 20, 20))
    np.testing.assert_allclose(found[:, :9], 1)
    np.testing.assert_allclose(found[:, 11:], 0)


# With older NumPy, pyproj itself causes that warning for any array of one position.
@pytest.mark.filterwarnings("error", "ignore:Conversion of an array with ndim:DeprecationWarning")
def test_threads_give_the_same_units(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "WINDOW_SIDE", 5)
    height = np.random.default_rng(2).normal(500, 9, (150, 150))
    path = write_raster(tmp_path / "h.tif", height, north_up(10.9, 45.7, 0.002), "EPSG:4326")
    soil = write_raster(tmp_path / "s.tif", patches((130, 130), 2, seed=3), north_up(cell=25))
    layers = {
        "height": {"path": path},
        "slope": {"slope_of": "height", "breaks": [4]},
        "soil": {"path": soil, "categorical": True},
    }
    regions = {"A": block(0, 0, 11, 30), "B": block(11, 0, 30, 30)}
    same = study(tmp_path, patches((30, 30), 3, seed=0), regions, layers=layers)
    serial = Reader(same, SERIAL, Notes()).units([])
    with open_runner(4, None) as runner:
        threaded = Reader(same, runner, Notes()).units([])
    pd.testing.assert_frame_equal(threaded.layers, serial.layers, check_exact=True)
    np.testing.assert_array_equal(threaded.footprints.runs, serial.footprints.runs)
