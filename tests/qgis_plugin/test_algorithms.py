"""Every algorithm runs in QGIS, and gives what the library gives."""

import ast
import re
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from typer.testing import CliRunner

import geodisagg as gd
from geodisagg.cli import app
from geodisagg.totals import area_units, statistics
from geodisagg.units import site
from tests.conftest import SAMPLE
from tests.needs import CHECKOUT

SECOND = '"Second" \\ é'


@pytest.fixture(scope="module")
def job(qgis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mes études")
    return folder, qgis.script("whole_job.py", folder)


def published(year):
    table = pd.read_csv(SAMPLE / "series_regions.csv").query(f"year == {year}")
    return table.pivot(index="region", columns="crop", values="area_ha")[["BARL", "SWHE"]]


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    kept = [path for path in files if not path.name.endswith(("-wal", "-shm"))]
    return {path.relative_to(folder): path.read_bytes() for path in kept}


def test_a_model_chains_sample_run_and_aggregate(job):
    folder, found = job
    sums = gpd.read_file(folder / "sums.gpkg").set_index("id")
    districts = gpd.read_file(folder / "sample" / "districts.geojson").set_index("id")
    result = gd.load(folder / "chained" / "result.gpkg")
    expected = result.aggregate(districts, "id", interval=0.9)
    for column, ending in (("area_ha", ""), ("low_ha", "_low"), ("high_ha", "_high")):
        for name, hectares in expected.pivot(index="id", columns="class", values=column).items():
            np.testing.assert_allclose(sums.loc[hectares.index, name + ending], hectares, atol=1e-6)
    np.testing.assert_allclose(sums.area[districts.index], districts.area)
    assert found["loaded_unasked"] == []


@pytest.mark.parametrize("run", ["first", "second", "future"])
def test_the_result_loads_as_its_own_project_shows_it(job, run):
    shown = job[1][run]
    assert shown["loaded"] == shown["written"]
    assert shown["loaded"]["ticked"]
    assert shown["strays"] == 0


def test_a_second_run_replaces_the_layers_of_the_first(job):
    folder, found = job
    assert sorted(found["first"]["top"]) == ["Crops from totals", "regions", "totals"]
    assert sorted(found["second"]["top"]) == [SECOND, "regions", "totals"]
    units = gd.load(folder / "années 1" / "result.gpkg").units
    assert 2 * len(units) in found["second"]["loaded"]["counts"]
    assert found["suggested"] == found["second"]["outputs"]["RESULT"]


def test_a_series_brings_its_years(job):
    assert job[1]["second"]["years"] == [2015, 2016]
    assert any(job[1]["second"]["loaded"]["dated"])


def test_the_report_is_an_output_for_the_results_viewer(job):
    _, found = job
    for name in ("disaggregate", "run", "project"):
        assert found["outputs"][name]["REPORT"] == "outputHtml"
    assert "<html" in Path(found["second"]["outputs"]["REPORT"]).read_text()


def test_a_failed_run_leaves_the_old_study_and_result(job):
    folder, found = job
    assert "nothing for 1999" in found["failure"]
    assert "`year` is 'Years'" in found["failure"]
    assert contents(folder / "années 1") == contents(folder / "before the failure")


def test_the_saved_study_repeats_the_run_elsewhere(job, tmp_path):
    folder, found = job
    moved = shutil.copytree(folder / "années 1", tmp_path / "moved")
    assert str(folder) not in (moved / "study.toml").read_text()
    command = ["run", str(moved / "study.toml"), "-o", str(tmp_path), "--workers=1", "--no-cache"]
    assert CliRunner().invoke(app, command).exit_code == 0
    again, first = (gd.load(place / "result.gpkg") for place in (tmp_path, moved))
    for year in (2015, 2016):
        pd.testing.assert_frame_equal(again[year].shares, first[year].shares)
    assert found["check"]["SUMMARY"].startswith(f"{SECOND} can run")


def test_sums_of_a_series_meet_each_year_s_totals(job):
    sums = gpd.read_file(job[0] / "years.gpkg")
    for year in (2015, 2016):
        totals = published(year).rename(index="={}".format)
        own = sums[sums["year"] == year].set_index("fid_").loc[totals.index, totals.columns]
        # One figure of the sample is suppressed, and so is estimated.
        np.testing.assert_allclose(own.where(totals.notna()), totals, rtol=1e-5)


def test_the_raster_holds_the_chosen_year(job):
    with rasterio.open(job[0] / "hectares.tif") as file:
        hectares = dict(zip(file.descriptions, np.nansum(file.read(), axis=(1, 2)), strict=True))
        assert file.res == (2000, 2000)
    assert hectares["SWHE"] == pytest.approx(published(2015)["SWHE"].sum(), rel=1e-4)
    assert job[1]["raster_style"] == "singlebandpseudocolor"


def test_a_scenario_s_outputs_are_those_of_its_own_periods(job):
    outputs = job[1]["future"]["outputs"]
    names = [Path(path).name for path in outputs["ALL_SHARES"]]
    assert names == ["shares_2030.tif", "shares_2040.tif"]
    path, _, layer = outputs["MAP"].partition("|layername=")
    assert layer == "map_2040"
    assert "share_urban" in gpd.read_file(path, layer=layer)


def test_the_reference_names_every_parameter_and_output(job):
    _, found = job
    assert found["parameters"]["run"] == ["STUDY", "OUTPUT"]
    page = (CHECKOUT / "docs" / "reference" / "qgis-algorithms.md").read_text()
    named = set(re.findall(r"`([\w:]+)`", page))
    named |= {name.replace("TOTALS", "EARLIER") for name in named}
    for name in set(found["parameters"]) - {"setup"}:
        assert {f"geodisagg:{name}", *found["parameters"][name], *found["outputs"][name]} <= named


def test_qgis_process_disaggregates_from_files(recent_qgis, tmp_path):
    published(2014).to_csv(tmp_path / "wide.csv")
    outputs = recent_qgis.run(
        "geodisagg:disaggregate",
        REGIONS=SAMPLE / "regions.geojson",
        REGION_ID="id",
        TOTALS=tmp_path / "wide.csv",
        TOTALS_REGION="region",
        TOTALS_AREAS=["BARL", "SWHE"],
        COVER=SAMPLE / "cover.tif",
        COVER_PRESET=1,
        NUMERIC=[SAMPLE / "rainfall.tif", SAMPLE / "elevation.tif"],
        MODEL=1,
        OUTPUT=tmp_path / "out",
    )
    result = gd.load(outputs["RESULT"])
    hectares = result.shares.mul(result.units["area_ha"], axis=0).groupby(result.units["region"])
    np.testing.assert_allclose(hectares.sum()[["BARL", "SWHE"]], published(2014), rtol=1e-5)
    assert {"rainfall", "elevation"} <= set(result.units)


@pytest.mark.parametrize(
    ("module", "name", "original"),
    [
        ("figures", "YEAR_COLUMNS", statistics._YEAR_COLUMNS),
        ("figures", "UNIT_COLUMNS", (*area_units.UNIT_COLUMNS, *area_units.SCALE_COLUMNS)),
        ("disaggregate", "RESULT_COLUMNS", site._RESULT_COLUMNS),
        ("disaggregate", "RESULT_PREFIXES", site._RESULT_PREFIXES),
    ],
)
def test_names_that_the_plug_in_cannot_import_are_the_library_s(module, name, original):
    source = (CHECKOUT / "geodisagg" / "qgis_plugin" / "algorithms" / f"{module}.py").read_text()
    listed = re.search(rf"^{name} = (\(.*?\))", source, re.MULTILINE | re.DOTALL)[1]
    assert set(ast.literal_eval(listed)) == set(original)


def test_the_sample_gives_qgis_no_cause_to_ask_for_a_transformation(qgis, tmp_path):
    """It asks when the project's CRS changes under open layers, and takes that of the top one."""
    assert qgis.script("sample_layers.py", tmp_path / "sample") == ["EPSG:3035", "EPSG:3035", [0]]
