import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from rasterio.features import rasterize

import geodisagg as gd
from geodisagg.errors import InputError, OutputError
from geodisagg.export.rasters import write_unit_ids
from geodisagg.units import grid
from tests.export.geopackage.test_replacing import posix_only, room_for
from tests.export.islands import DEGREES, FEET, METRES, island_result
from tests.export.results import AWKWARD_CLASSES, make_result, without_polygons
from tests.needs import require, system_python
from tests.units.landscapes import block, outline, patches, points, study


def rasterized(result, folder, **options):
    result.rasterize(folder / "out.tif", **options)
    with rasterio.open(folder / "out.tif") as file:
        return file.read(masked=True).astype(float), file.transform


@pytest.mark.parametrize("grid", [METRES, DEGREES, FEET], ids=["metres", "degrees", "feet"])
def test_hectares_are_kept_at_any_resolution(tmp_path, grid):
    result = island_result(tmp_path, grid)
    expected, side = result.shares.T @ result.units["area_ha"], result.footprints.grid.cell_metres
    for resolution in [None, *(side * np.array([1 / 30, 0.37, 0.5, 1, 1.7, 3, 50]))]:
        bands, _ = rasterized(result, tmp_path, resolution=resolution)
        np.testing.assert_allclose(bands.sum(axis=(1, 2)), expected, rtol=1e-6)


@pytest.mark.parametrize("resolution", [None, 250, 730, 2500])
def test_each_cell_agrees_with_an_overlay(tmp_path, resolution):
    result = make_result(side=6)
    bands, transform = rasterized(result, tmp_path, resolution=resolution)
    row, column = np.indices(bands.shape[1:]).reshape(2, -1)
    cells = shapely.box(*(transform @ (column, row + 1)), *(transform @ (column + 1, row)))
    shared = shapely.area(shapely.intersection(cells[:, None], result.units.geometry.to_numpy()))
    expected = shared / 1e4 @ result.shares.to_numpy()
    np.testing.assert_allclose(bands.filled(np.nan).reshape(3, -1).T, expected, rtol=1e-5)
    assert transform.a == -transform.e == (resolution or 1000)


def test_cells_in_degrees_hold_their_true_area(tmp_path):
    bands, transform = rasterized(island_result(tmp_path, DEGREES), tmp_path)
    boxes = [shapely.box(*(transform @ (0, n + 1)), *(transform @ (1, n))) for n in range(12)]
    true = gpd.GeoSeries(boxes, crs=4326).to_crs(6933).area / 1e4
    np.testing.assert_allclose(bands.sum(axis=0)[:, 0], true, rtol=1e-4)


def test_shares_add_up_to_one_on_land_and_the_rest_has_no_data(tmp_path):
    result = island_result(tmp_path)
    shares, _ = rasterized(result, tmp_path, shares=True)
    land = np.zeros((12, 14), dtype=bool)
    land[:, :12] = land[2, 13] = True
    assert (shares.mask == ~land).all()
    np.testing.assert_allclose(shares.sum(axis=0)[land], 1, rtol=1e-6)


def test_is_a_valid_cog_with_named_bands(tmp_path):
    make_result(AWKWARD_CLASSES).rasterize(tmp_path / "out.tif", resolution=6)
    assert [path.name for path in tmp_path.iterdir()] == ["out.tif"]
    with rasterio.open(tmp_path / "out.tif") as file:
        assert list(file.descriptions) == AWKWARD_CLASSES
        assert file.crs.to_epsg() == 3035
        assert set(file.units) == {"ha"}
        assert file.overviews(1)
    require("gdal")
    validator = "osgeo_utils.samples.validate_cloud_optimized_geotiff"
    checked = system_python("-m", validator, "--full-check=yes", tmp_path / "out.tif")
    assert "is a valid cloud optimized GeoTIFF" in checked.stdout, checked


def test_overviews_hold_the_means_over_land(tmp_path):
    result = island_result(tmp_path)
    side = result.footprints.grid.cell_metres / 43.3
    (band, *_), _ = rasterized(result, tmp_path, resolution=side)
    for level, by in enumerate((2, 4)):
        with rasterio.open(tmp_path / "out.tif", overview_level=level) as file:
            found = file.read(1)
        padded = np.ma.masked_all(np.multiply(found.shape, by))
        padded[: len(band), : band.shape[1]] = band
        means = padded.reshape(len(found), by, -1, by).mean(axis=(1, 3))
        np.testing.assert_allclose(found, means.filled(np.nan), rtol=1e-6)


@pytest.mark.parametrize(
    ("resolution", "message"),
    [(0.01, "1.6e.11 cells.*1,920 GB"), (1e-300, "GB"), (0, "zero"), (np.nan, "zero")],
)
def test_an_absurd_resolution_is_refused(tmp_path, resolution, message):
    with pytest.raises(InputError, match=message):
        make_result().rasterize(tmp_path / "out.tif", resolution=resolution)
    assert not list(tmp_path.iterdir())


def test_a_file_cut_short_does_not_replace_the_old_one(tmp_path, monkeypatch):
    def copy_in_part(source, target, **options):
        copy(source, target, **options)
        target.write_bytes(target.read_bytes()[:-200])

    copy = rasterio.shutil.copy
    monkeypatch.setattr(rasterio.shutil, "copy", copy_in_part)
    (tmp_path / "out.tif").write_text("old")
    with pytest.raises(OutputError):
        make_result().rasterize(tmp_path / "out.tif")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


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
