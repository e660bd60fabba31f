import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

from tests.conftest import SAMPLE
from tests.test_cli import call

DISTRICTS = SAMPLE / "districts.geojson"


@pytest.fixture(scope="module")
def saved(sample_result, tmp_path_factory):
    path = tmp_path_factory.mktemp("out") / "result.gpkg"
    sample_result.to_geopackage(path)
    return path


def test_every_export_holds_the_same_hectares(sample_result, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in [
        ("aggregate", saved, DISTRICTS, "--id", "id", "-o", "wide.xlsx"),
        ("aggregate", saved, DISTRICTS, "--id", "id", "--long", "-o", "new/long.csv"),
        ("rasterize", saved, "-o", "hectares.tif", "--resolution", 1500),
        ("rasterize", saved, "-o", "shares.tif", "--shares"),
        ("export", saved, "-o", "units.parquet"),
        ("export", saved, "-o", "units.CSV"),
    ]:
        done = call(*arguments)
        assert done.exit_code == 0, done.output
        assert "Wrote" in done.stdout
    units = gpd.read_parquet("units.parquet")
    with rasterio.open("hectares.tif") as file, rasterio.open("shares.tif") as shares:
        in_raster = np.nansum(file.read(file.descriptions.index("BARL") + 1))
        assert np.nanmax(shares.read().sum(axis=0)) == pytest.approx(1)
    found = [
        pd.read_excel("wide.xlsx")["BARL"].sum(),
        pd.read_csv("new/long.csv").groupby("class")["area_ha"].sum()["BARL"],
        pd.read_csv("units.CSV").groupby("class")["area_ha"].sum()["BARL"],
        units["share_BARL"] @ units["area_ha"],
        in_raster,
    ]
    total = sample_result.balance.groupby("class")["target_ha"].sum()["BARL"]
    np.testing.assert_allclose(found, total, rtol=1e-4)


def test_an_output_that_is_an_input_is_refused(saved, tmp_path):
    zones, result = tmp_path / "zones.parquet", shutil.copy(saved, tmp_path / "result.gpkg")
    gpd.read_file(DISTRICTS).to_parquet(zones)
    (tmp_path / "link.tif").hardlink_to(result)
    before = zones.read_bytes(), result.read_bytes()
    for arguments in [
        ("aggregate", result, zones, "--id", "id", "-o", zones),
        ("aggregate", result, zones, "--id", "id", "-o", tmp_path / "new" / ".." / zones.name),
        ("rasterize", result, "-o", tmp_path / "link.tif"),
        ("export", result, "-o", result),
    ]:
        done = call(*arguments)
        assert (done.exit_code, "is the input" in done.stderr) == (2, True)
    assert (zones.read_bytes(), result.read_bytes()) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("aggregate", DISTRICTS, "--id", "ids", "-o", "a.csv"), "Did you mean 'id'"),
        (("aggregate", DISTRICTS, "--id", "id", "-o", "a.ods"), ".csv, .xlsx, .parquet"),
        (("rasterize", "-o", "a.tif", "--resolution", 0.01), "GB"),
        (("export", "-o", "a.shp"), ".parquet, .csv"),
    ],
)
def test_faults_exit_with_two(saved, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = call(arguments[0], saved, *arguments[1:])
    assert (done.exit_code, message in done.stderr) == (2, True)
    assert not list(tmp_path.iterdir())
