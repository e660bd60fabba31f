import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import xarray as xr
from pyproj import CRS
from typer.testing import CliRunner

import geodisagg as gd
from geodisagg.cli import app
from geodisagg.export import netcdf
from tests.export.geopackage.test_replacing import posix_only, room_for
from tests.export.islands import DEGREES, FEET, METRES, island_result
from tests.export.results import AWKWARD_CLASSES, NORTH, WEST, make_result, make_series
from tests.needs import require, system_python

CATTLE = "l__levage____b_"


@pytest.fixture(scope="module")
def series():
    return make_series(AWKWARD_CLASSES)


@pytest.mark.parametrize("resolution", [None, 13, 730, 50_000])
def test_hectares_and_amounts_are_kept_in_every_year(series, resolution):
    dataset = series.to_xarray(resolution)
    assert dataset["area"].dims == dataset["production"].dims == ("time", "class", "y", "x")
    assert list(dataset["time"].dt.year) == series.years
    assert list(dataset["class"]) == AWKWARD_CLASSES
    sums = dataset.astype(float).sum(["y", "x"], min_count=1)
    for place, year in enumerate(series.years):
        one = series[year]
        amounts = one.year_amounts.groupby("quantity", sort=False)["amount"].sum()
        np.testing.assert_allclose(sums["area"][place], 100 * one.shares.sum(), rtol=1e-6)
        found = sums["production"][place, 0], sums[CATTLE][place]
        np.testing.assert_allclose(found, amounts, rtol=1e-6)
    assert sums["production"][:, 1:].isnull().all()  # no figure is not zero


def test_each_cell_holds_its_own_unit(series):
    cell = series.to_xarray().sel(time="2016", x=WEST + 2500, y=NORTH - 1500).squeeze()
    shares = series[2016].shares.loc[7]
    np.testing.assert_allclose(cell["area"], 100 * shares, rtol=1e-6)
    assert cell["production"][0] == pytest.approx(100 * shares.iloc[0] * 4 * 1.1)
    assert cell[CATTLE] == 0
    assert [cell[name].units for name in ("area", "production", CATTLE)] == ["ha", "t", "1"]
    assert cell[CATTLE].long_name.endswith("(head)")


@pytest.mark.parametrize("grid", [METRES, DEGREES, FEET], ids=["metres", "degrees", "feet"])
@pytest.mark.parametrize("shares", [False, True])
def test_gdal_reads_it_as_it_reads_the_geotiff(tmp_path, grid, shares):
    result = island_result(tmp_path, grid)
    for name in "out.tif", "out.nc":
        result.rasterize(tmp_path / name, shares=shares)
    source = f"netcdf:{tmp_path / 'out.nc'}:{'share' if shares else 'area'}"
    with rasterio.open(tmp_path / "out.tif") as tiff, rasterio.open(source) as file:
        assert CRS(file.crs).equals(CRS(tiff.crs), ignore_axis_order=True)
        np.testing.assert_allclose(file.transform, tiff.transform, rtol=1e-9)
        np.testing.assert_array_equal(file.read(), tiff.read())


@pytest.mark.gdal
def test_the_systems_gdal_georeferences_a_series(series, tmp_path):
    require("gdal")
    series.rasterize(path := tmp_path / "out.nc")
    script = (
        "import sys; from osgeo import gdal; d = gdal.Open(sys.argv[1]); "
        "code = d.GetSpatialRef().GetAuthorityCode(None); "
        "print([d.RasterCount, int(code), *d.GetGeoTransform()])"
    )
    seen = json.loads(system_python("-c", script, f"NETCDF:{path}:area").stdout)
    assert seen == [3 * len(AWKWARD_CLASSES), 3035, WEST, 1000, 0, NORTH, 0, -1000]


def test_the_command_writes_all_years_or_one(series, tmp_path):
    series.to_geopackage(file := tmp_path / "result.gpkg")
    for more, years in ([], series.years), (["--year", "2016"], [2016]):
        words = ["rasterize", str(file), "-o", str(tmp_path / "out.nc"), *more]
        assert CliRunner().invoke(app, words).exit_code == 0
        dataset = xr.load_dataset(tmp_path / "out.nc", decode_coords="all")
        xr.testing.assert_identical(
            dataset, series.to_xarray().sel(time=[f"{y}-01-01" for y in years])
        )


def test_the_dataset_can_be_written_again(series, tmp_path):
    series.to_xarray().to_netcdf(tmp_path / "copy.nc")
    copy = xr.load_dataset(tmp_path / "copy.nc", decode_coords="all")
    xr.testing.assert_identical(copy, series.to_xarray())


def test_a_quantity_cannot_take_the_name_of_another_variable(series):
    one = series[2015]
    names = {"production": "area"}
    tables = {"quantities": one.tables["quantities"].replace(names)}
    one = replace(one, year_amounts=one.year_amounts.replace(names), tables=tables)
    assert set(one.to_xarray()) == {"area", "area_2", CATTLE}


def test_kinds_that_are_no_classes_get_their_own_axis(series):
    one = series[2015]
    one.year_amounts.loc[16:, "class"] = ["sheep", "sheep", "sheep", "goats"]
    herds = one.to_xarray()[CATTLE].sum(["time", "y", "x"]).to_series()
    assert herds.to_dict() == {"goats": 50, "sheep": 150}


@posix_only
@pytest.mark.parametrize("room", [2_000, 60_000])
def test_a_full_disk_leaves_the_old_file(series, tmp_path, room):
    (path := tmp_path / "out.nc").write_bytes(b"old")
    with room_for(room), pytest.raises(gd.OutputError, match="unchanged"):
        series.rasterize(path, resolution=13)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_a_dataset_too_large_for_memory_is_refused(series):
    with pytest.raises(gd.InputError, match=r"GB of memory.*\.nc file"):
        series.to_xarray(resolution=0.5)


def test_the_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "xarray", None)
    monkeypatch.delitem(sys.modules, netcdf.__name__)
    with pytest.raises(gd.GeodisaggError, match="extra 'netcdf'"):
        make_result().rasterize(tmp_path / "out.nc")
