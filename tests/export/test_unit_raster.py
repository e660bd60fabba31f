"""Results whose units are a raster of ids in place of polygons."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio.features import rasterize

import geodisagg as gd
from geodisagg.errors import OutputError
from geodisagg.export.unit_raster import write_unit_ids
from geodisagg.units import grid
from tests.export.results import make_result
from tests.export.test_replacing import posix_only, room_for
from tests.units.landscapes import block, outline, patches, points, study


def without_polygons(result):
    return replace(result, units=pd.DataFrame(result.units.drop(columns="geometry")))


def test_the_raster_and_the_table_say_what_the_polygons_do(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "WINDOW_SIDE", 7)
    regions = {"A": outline((0, 0), (15, 1), (2, 19.6)), "B": block(20, 15, 24, 20)}
    survey = points(*np.random.default_rng(0).uniform(0, 20, (2, 300)), crop=["wheat", "maize"])

    def run(polygons):
        tables = {"units": {"polygons": polygons}, "points": survey, "prior": {"model": "cover"}}
        return gd.run(study(tmp_path, patches((20, 24), 3, seed=0), regions, **tables))

    traced = run(True)
    traced.to_geopackage(tmp_path / "out" / "traced.gpkg")
    run(False).to_geopackage(tmp_path / "out" / "result.gpkg")
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"traced.gpkg", "result.gpkg", "units.tif"}
    with rasterio.open(tmp_path / "out" / "units.tif") as file:
        assert (file.crs.to_epsg(), file.nodata, file.block_shapes) == (3035, 0, [(256, 256)])
        shapes = zip(traced.units.geometry, traced.units["unit_id"], strict=True)
        expected = rasterize(shapes, file.shape, transform=file.transform)
        np.testing.assert_array_equal(file.read(1), expected)
    loaded = gd.load(tmp_path / "out" / "result.gpkg")
    pd.testing.assert_frame_equal(loaded.units, without_polygons(traced).units)


def test_results_in_one_folder_keep_their_own_rasters(tmp_path):
    for name, side in ("result", 4), ("fine", 9):
        without_polygons(make_result(side=side)).to_geopackage(tmp_path / f"{name}.gpkg")
    for name, side in ("units.tif", 4), ("fine-units.tif", 9):
        with rasterio.open(tmp_path / name) as file:
            assert file.read(1).max() == side**2


@posix_only
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_full_disk_leaves_both_old_files_alone(tmp_path, tmp_path_factory):
    without_polygons(make_result()).to_geopackage(tmp_path / "result.gpkg")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    new, whole = without_polygons(make_result(side=9)), tmp_path_factory.mktemp("whole") / "u.tif"
    write_unit_ids(new.footprints, whole)
    size = whole.stat().st_size
    for room, name in (100, "units.tif"), (size - 20, "units.tif"), (size, "result.gpkg"):
        with pytest.raises(OutputError, match=name), room_for(room):
            new.to_geopackage(tmp_path / "result.gpkg")
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
