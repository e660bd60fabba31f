"""Tiles, archives, NetCDF and pictures."""

import shutil

import numpy as np
import pytest
import rasterio.shutil
from rasterio.windows import Window
from scipy.io import netcdf_file

import geodisagg as gd
from geodisagg.io.rasters import open_raster
from geodisagg.pipeline.provenance import Digests
from tests.units.landscapes import at, block, north_up, notes, patches, study, write_raster

COVER = patches((12, 12), 4, seed=0)


def write_tiles(folder, values=COVER):
    folder.mkdir(exist_ok=True)
    return [
        write_raster(folder / f"t{r}_{c}.tif", values[r : r + 7, c : c + 7], north_up(*at(c, r)))
        for r in (0, 6)
        for c in (0, 6)
    ]


def write_climate(path):
    """Longitudes from 0 to 360 and latitudes that ascend, as climate models write them."""
    with netcdf_file(path, "w") as file:
        for name, units, values in [
            ("lat", "degrees_north", np.arange(-89.5, 90)),
            ("lon", "degrees_east", np.arange(0.5, 360)),
        ]:
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values, units
        file.createVariable("rain", "f", ("lat", "lon"))[:] = np.arange(360.0)
        file.createVariable("heat", "f", ("lat", "lon"))[:] = np.arange(-90.0, 90)[:, None]
    return path


def tiles_as(form, folder, values=COVER):
    tiles = write_tiles(folder / "tiles", values)
    shutil.make_archive(folder / "all", "zip", folder, "tiles")
    return tiles if form == "list" else folder / form


FORMS = ["list", "tiles", "tiles/*", "**/t*.tif", "all.zip", "all.zip/tiles/t*.tif"]


@pytest.mark.parametrize("form", FORMS)
def test_tiles_give_the_units_of_the_whole_map(tmp_path, form):
    path = tiles_as(form, tmp_path)
    layers = {"height": {"path": path}, "slope": {"slope_of": "height"}}
    regions = {"A": block(0, 0, 12, 12)}
    tiled = gd.build_units(study(tmp_path, {"path": path}, regions, layers=layers))
    layers["height"] = {"path": tmp_path / "cover.tif"}
    assert tiled["area_ha"].tolist() == np.bincount(COVER.ravel())[1:].tolist()
    assert tiled.equals(gd.build_units(study(tmp_path, COVER, layers=layers)))


@pytest.mark.parametrize("form", FORMS)
def test_digests_follow_the_last_tile(tmp_path, form):
    seen = []
    for corner in 1, 2:
        values = COVER.copy()
        values[-1, -1] = corner
        path = tiles_as(form, tmp_path, values)
        seen.append((Digests().key(path), Digests().checksums({"path": path})))
    assert None not in seen[0]
    assert seen[0][0] != seen[1][0] and seen[0][1] != seen[1][1]


def test_a_tile_that_is_added_during_a_run_is_noticed(tmp_path):
    digests, tiles = Digests(), write_tiles(tmp_path)
    digests.key(tmp_path / "*.tif")
    assert digests.still_hold()
    shutil.copy(tiles[0], tmp_path / "new.tif")
    assert not digests.still_hold()


def test_tiles_keep_their_own_cell_size_scale_and_no_data(tmp_path):
    write_raster(tmp_path / "a.tif", [[1.0, 9.0], [3.0, 4.0]], nodata=9)
    write_raster(tmp_path / "b.tif", [[5.0]], north_up(*at(3, 0), cell=200), scale=2)
    expected = [[1, np.nan, np.nan, 10, 10], [3, 4, np.nan, 10, 10]]
    np.testing.assert_array_equal(open_raster(tmp_path).read(Window(0, 0, 5, 2)), expected)


def test_different_maps_are_no_tiles_and_one_can_be_chosen_in_an_archive(tmp_path):
    (tmp_path / "maps").mkdir()
    for name, value in ("rain", 1.0), ("heat", 2.0):
        write_raster(tmp_path / "maps" / f"{name}.tif", [[value]])
    shutil.make_archive(tmp_path / "maps", "zip", tmp_path, "maps")
    with pytest.raises(gd.InputError, match="cover the same land"):
        open_raster(tmp_path / "maps.zip")
    assert open_raster(tmp_path / "maps.zip/heat.tif").read(Window(0, 0, 1, 1)) == 2
    with pytest.raises(gd.InputError, match="gives no raster"):
        open_raster(tmp_path / "maps.zip/snow.tif")
    with pytest.raises(gd.InputError, match="does not exist"):
        open_raster(tmp_path / "maps/snow*.tif")
    write_raster(tmp_path / "maps/rain.tif", [[1.0]], crs="EPSG:3857")
    with pytest.raises(gd.InputError, match="one CRS"):
        open_raster(tmp_path / "maps")


@pytest.mark.parametrize("name", ["climate.nc", "climate.zip"])
def test_a_netcdf_variable_is_a_layer(tmp_path, name):
    write_climate(tmp_path / "climate.nc")
    shutil.make_archive(tmp_path / "climate", "zip", tmp_path, "climate.nc")
    path = tmp_path / name
    layers = {key: {"path": path, "variable": key} for key in ("rain", "heat")}
    units = gd.build_units(study(tmp_path, COVER, layers=layers))
    centre = units.to_crs(4326).union_all().centroid
    assert units["rain"].tolist() == pytest.approx([int(centre.x)] * 4)
    assert units["heat"].tolist() == pytest.approx([int(centre.y)] * 4)
    with pytest.raises(gd.InputError, match=r"rain.*Choose one with `variable`"):
        open_raster(path)
    with pytest.raises(gd.InputError, match="Did you mean 'rain'"):
        open_raster(path, variable="rian")


@pytest.mark.parametrize("driver", ["GTiff", "PNG"])
def test_a_picture_is_called_one(tmp_path, driver):
    colours = np.array([[0, 255, 255, 0, 0], [0, 0, 255, 255, 0], [0, 9, 9, 9, 9]], "uint8")
    path = tmp_path / f"picture.{driver}"
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", colours[:, COVER]), path, driver=driver)
    regions = {"A": block(0, 0, 12, 12)}
    with pytest.raises(gd.InputError, match="is a picture"):
        gd.build_units(study(tmp_path, {"path": path}, regions))
    assert "picture" in notes(gd.build_units(study(tmp_path, {"path": path, "band": 1}, regions)))
