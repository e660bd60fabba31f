"""Whole scenarios: the sample, Plum Island, and a small world whose truth is known."""

import shutil
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine
from pyproj import Geod
from rasterio.features import shapes
from shapely import box
from typer.testing import CliRunner

import geodisagg as gd
from geodisagg.cli import app
from tests.conftest import SAMPLE
from tests.qgis_tools import assert_valid_geopackage, open_project

pytestmark = pytest.mark.slow

SIDE, WEST, NORTH, CRS = 40, 4_000_000, 3_000_000, "EPSG:3035"
TRANSFORM = Affine(100, 0, WEST, 0, -100, NORTH)
FARM, TOWN, WOOD = 1, 2, 3
LEGEND = pd.DataFrame({"code": [FARM, TOWN, WOOD], "label": ["farm", "<b>town", "wood"]})


def write(path, values, nodata=0, crs=CRS, transform=TRANSFORM):
    size = {"height": SIDE, "width": SIDE, "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", **size, crs=crs, transform=transform, nodata=nodata) as file:
        file.write(values, 1)
    return path


def read(path):
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read(), strict=True))


def table(folder, name):
    with closing(sqlite3.connect(folder / "projection.gpkg")) as database:
        return pd.read_sql(f"SELECT * FROM {name}", database)


def scores(folder):
    return table(folder, "hindcast").set_index("method")


def said(projection):
    return " ".join(note.text for note in projection.notes)


def edited_sample(parent, edits):
    folder = shutil.copytree(SAMPLE, parent / "sample")
    text = (folder / "scenario.toml").read_text()
    for old, new in edits.items():
        text = text.replace(old, new)
    (folder / "scenario.toml").write_text(text)
    return folder


class World:
    """Cells of one hectare. Farms with much appeal turn into town."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.folder, self.appeal = folder, rng.normal(size=(SIDE, SIDE))
        first = rng.choice([FARM, TOWN, WOOD], (SIDE, SIDE), p=[0.7, 0.1, 0.2]).astype("uint8")
        built = (first == FARM) & (4 * self.appeal - 4 > rng.logistic(size=first.shape))
        self.maps = {2010: first, 2020: np.where(built, TOWN, first).astype("uint8")}
        self.town = np.count_nonzero(self.maps[2020] == TOWN)

    def run(self, grid=(), **changes):
        def stored(name, values, nodata=0):
            return write(self.folder / f"{name}.tif", values, nodata, *grid)

        targets = pd.DataFrame({"period": [2030], "use": "<b>town", "area": self.town + 100})
        tables = {
            "cover": [
                {"path": stored(year, uses), "year": year, "legend": LEGEND}
                for year, uses in self.maps.items()
            ],
            "layers": {"appeal": {"path": stored("appeal", self.appeal, -9)}},
            "targets": {"path": targets},
            "model": {"draws": 0},
        }
        return gd.run_scenario(tables | changes, self.folder, workers=1)


@pytest.fixture
def world(tmp_path, monkeypatch):
    """Without the report, whose pictures take most of a small run."""
    monkeypatch.setattr("geodisagg.scenario.files.write_report", lambda *_: None)
    return World(tmp_path)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("future")
    inputs = edited_sample(tmp_path_factory.mktemp("inputs"), {"draws = 20": "draws = 4"})
    done = CliRunner().invoke(app, ["project", str(inputs / "scenario.toml"), "-o", str(folder)])
    assert done.exit_code == 0, done.output
    assert "Met 20 of 20 targets" in done.stdout
    return folder


def test_the_sample_meets_its_targets_in_files_with_fixed_names(sample):
    rasters = ["shares_start", "shares_2030", "shares_2040", "interval_2030", "interval_2040"]
    expected = {"projection.gpkg", "projection.qgz", "report.html", *(f"{n}.tif" for n in rasters)}
    assert {path.name for path in sample.iterdir()} == expected
    future = gd.load(sample / "projection.gpkg")
    for period, region, use, hectares in pd.read_csv(SAMPLE / "targets.csv").to_numpy():
        found = future.areas[period].loc[future.region == region, use].sum()
        assert found == pytest.approx(hectares, abs=0.01)
    pd.testing.assert_series_equal(future.areas[2040]["water"], future.start["water"])
    urban, ends = (read(sample / f"{name}_2040.tif") for name in ("shares", "interval"))
    assert 4 * np.nansum(urban["urban"]) == pytest.approx(future.areas[2040]["urban"].sum(), 1e-4)
    assert (
        np.nansum(ends["lower_urban"]) < np.nansum(urban["urban"]) < np.nansum(ends["upper_urban"])
    )
    merit = scores(sample)["figure_of_merit"]
    assert merit["This model"] > 1.5 * merit["Allocation by area"] > merit["No change"] == 0
    assert f"{merit['This model']:.1%}" in (sample / "report.html").read_text(encoding="utf-8")


def test_qgis_draws_the_sample(sample, tmp_path):
    assert_valid_geopackage(sample / "projection.gpkg")
    ticked = ["Changed by 2040", "urban in 2040: width", "Predicted change"]
    project = open_project(sample / "projection.qgz", tmp_path, ticked)
    last = gpd.read_file(sample / "projection.gpkg", layer="map_2040")
    wooded = last[(last["dominant"] == "forest") & (last["area_ha"] > 399)].centroid.iloc[0]
    assert project.maps[None].colour_at(wooded.x, wooded.y) == "#2e7d3e"
    pictures = {picture.picture.read_bytes() for picture in project.maps.values()}
    assert len(pictures) == 4


def test_plum_island_runs_from_the_command_line(shared_data, tmp_path):
    data = shared_data / "plum_island"
    (tmp_path / "legend.csv").write_text("code,label\n1,forest\n2,built\n3,other\n")
    (tmp_path / "targets.csv").write_text("period;use;area\n2007;built;46.500,5\n")
    lines = ["[units]\ntile = 800\n[model]\ndraws = 0\n[targets]\npath = 'targets.csv'"]
    for year in 1985, 1991, 1999:
        path = data / f"landuse_{year}.tif"
        lines.append(f"[[cover]]\npath = '{path}'\nyear = {year}\nlegend = 'legend.csv'")
    lines += [f"[layers.{name}]\npath = '{data / name}.tif'" for name in ("elevation", "slope")]
    (tmp_path / "plum.toml").write_text("\n".join(lines))
    done = CliRunner().invoke(app, ["project", str(tmp_path / "plum.toml"), "-o", str(tmp_path)])
    assert done.exit_code == 0, done.output

    future, cell = gd.load(tmp_path / "projection.gpkg"), 0.9992126 * 0.9995485
    counted = np.array([45377, 43455, 24731]) * cell
    np.testing.assert_allclose(future.start.sum()[["forest", "built", "other"]], counted, 2e-4)
    assert future.areas[2007]["built"].sum() == pytest.approx(46500.5)
    found = scores(tmp_path)
    maps = [rasterio.open(data / f"landuse_{year}.tif") for year in (1991, 1999)]
    with maps[0] as before, maps[1] as after:
        changed = np.count_nonzero(before.read() != after.read()) * cell
    assert found.loc["No change", "misses_ha"] == pytest.approx(changed, 2e-4)
    assert found["figure_of_merit"].idxmax() == "This model"


def test_two_maps_are_scored_on_held_out_blocks_and_the_driver_is_found(tmp_path):
    world = World(tmp_path)
    future = world.run()
    gain = read(world.folder / "shares_2030.tif")["<b>town"] - (world.maps[2020] == TOWN)
    farms = world.maps[2020] == FARM
    assert gain.sum() == pytest.approx(100, abs=0.01) and not gain[~farms].round(6).any()
    assert np.average(world.appeal, weights=gain) > world.appeal[farms].mean() + 0.7
    merit = scores(world.folder)["figure_of_merit"]
    # An even rate r hits r² of the land, and misses r (1 - r) in either way.
    rate = 1 - farms.sum() / (world.maps[2010] == FARM).sum()
    assert merit["Allocation by area"] == pytest.approx(rate / (2 - rate), rel=0.03)
    assert merit["This model"] > 0.4
    page = (world.folder / "report.html").read_text(encoding="utf-8")
    assert "held-out blocks" in page and "&lt;b&gt;town" in page and "<b>town" not in page
    assert len(future.start) == SIDE**2


def test_a_hindcast_never_sees_the_change_that_it_is_scored_on(world):
    """In the second period the driver works the other way, which the first cannot teach."""
    shunned = (world.maps[2020] == FARM) & (world.appeal < -1)
    world.maps[2025] = np.where(shunned, TOWN, world.maps[2020]).astype("uint8")
    world.town += shunned.sum()
    assert "no better than allocation by area" in said(world.run())
    assert scores(world.folder).loc["This model", "figure_of_merit"] < 0.01


def test_cells_without_data_are_reported(world):
    world.maps[2010][:2], world.maps[2020][-1], world.appeal[5] = 0, 0, -9
    regions = gpd.GeoDataFrame(
        {"id": ["A"]}, geometry=[box(WEST, NORTH - 4000, WEST + 4000, NORTH)]
    )
    future = world.run(regions={"path": regions.set_crs(CRS), "id": "id"}, units={"tile": 200})
    assert "(2010.tif) has no data on 80 ha" in said(future)
    assert "(2020.tif) has no data on 40 ha" in said(future)
    assert "(appeal.tif) has no data on 40 ha" in said(future)
    assert future.areas[2030].sum().sum() == pytest.approx(SIDE**2 - 40)
    farm = read(world.folder / "shares_2030.tif")["farm"]
    np.testing.assert_array_equal(np.isnan(farm), world.maps[2020] == 0)


def test_without_regions_a_hole_in_the_latest_map_is_reported_too(world):
    world.maps[2010][0], world.maps[2020][:3] = 0, 0
    world.town = np.count_nonzero(world.maps[2020] == TOWN)
    kinds = write(world.folder / "kinds.tif", np.where(world.appeal > 0, 7, 9).astype("uint8"))
    future = world.run(
        layers={"kind": {"path": kinds, "categorical": True}},
        units={"tile": 400},
        model={"draws": 0, "forbid": [["wood", "farm"]]},
    )
    assert "No date has data on 40 ha" in said(future)
    assert "(2020.tif) has no data on 80 ha" in said(future)
    assert future.start.sum().sum() == pytest.approx(SIDE**2 - 120)
    assert scores(world.folder)["figure_of_merit"].idxmax() == "This model"


def test_a_use_that_is_new_or_in_one_block_only_is_kept_and_reported(world):
    world.maps[2010][:2, :2] = world.maps[2020][:2, :2] = 8
    world.maps[2020][-2:, -2:] = 9
    future = world.run(units={"tile": 400})
    assert future.areas[2030]["8"].sum() == pytest.approx(4)
    assert "codes that its legend lacks" in said(future)
    assert "From 9: the fit had no such plots" in said(future)
    found = scores(world.folder)
    assert found.loc["This model", "false_alarms_ha"] == pytest.approx(
        found.loc["This model", "misses_ha"], abs=0.01
    )


def test_areas_are_on_the_ground(world):
    free = pd.DataFrame({"period": [2030], "use": "farm", "area": np.nan})
    grid = "EPSG:4326", Affine(0.002, 0, 10, 0, -0.002, 61)
    future = world.run(grid, targets={"path": free}, units={"tile": 1000})
    area, _ = Geod(ellps="WGS84").geometry_area_perimeter(box(10, 60.92, 10.08, 61))
    assert future.areas[2030].sum().sum() == pytest.approx(area / 1e4, rel=1e-4)


def test_polygons_transitions_square_kilometres_and_restrictions(world):
    def polygons(uses):
        names = LEGEND.set_index("code")["label"]
        found = shapes(uses, transform=TRANSFORM)
        features = [{"geometry": shape, "properties": {"use": names[v]}} for shape, v in found]
        return gpd.GeoDataFrame.from_features(features, CRS)

    targets = pd.DataFrame({"year": [2030], "start": "farm", "use": "<b>town", "area (km2)": 0.5})
    west = gpd.GeoDataFrame(geometry=[box(WEST, NORTH - 4000, WEST + 1500, NORTH)], crs=CRS)
    future = world.run(
        cover=[{"path": polygons(m), "field": "use", "year": y} for y, m in world.maps.items()],
        targets={"path": targets, "period": "year", "value": "area (km2)"},
        units={"resolution": 100, "tile": 200},
        restrictions={"mask": {"path": west}},
        model={"draws": 0, "weights": "queen"},
    )
    assert future.start["<b>town"].sum() == pytest.approx(world.town)
    gain = (future.areas[2030] - future.start)["<b>town"]
    assert gain.sum() == pytest.approx(50, abs=0.01)
    assert gain[future.geometry.centroid.x < WEST + 1500].abs().max() < 1e-6


def test_targets_that_do_not_fit_are_refused_or_relaxed(world):
    targets = {"path": pd.DataFrame({"period": [2030], "use": "<b>town", "area": 5000})}
    with pytest.raises(gd.ConflictError, match=r'conflicts = "relax" under \[targets\]'):
        world.run(targets=targets, units={"tile": 400})
    assert not (world.folder / "projection.gpkg").exists()
    assert "Relaxed" in said(
        world.run(targets=targets | {"conflicts": "relax"}, units={"tile": 400})
    )


def test_maps_without_change_are_refused(world):
    world.maps[2020] = world.maps[2010]
    with pytest.raises(gd.InputError, match="No land changes its use from 2010 to 2020"):
        world.run()


@pytest.mark.parametrize(
    ("edits", "rows", "causes"),
    [
        (
            {"use_2010": "lost", "elevation.tif": "gone.tif"},
            "2020,SYN1,urban,5\n2050,SYN1,urban,-5\n2030,SYN1,urban,1\n",
            ["lost.tif", "gone.tif", "a year after 2020", "is negative", "an earlier line"],
        ),
        (
            {'["urban"]': '["urbane"]'},
            "2030,SYN9,forrest,5\n",
            ["model.irreversible", "region 'SYN9'", "Did you mean 'forest'?"],
        ),
        (
            {"year = 2010": "", "tile =": "tiles ="},
            "",
            ["a `year` of its own", "Did you mean 'tile'?"],
        ),
    ],
)
def test_all_faults_are_named_at_once(tmp_path, edits, rows, causes):
    folder = edited_sample(tmp_path, edits)
    with (folder / "targets.csv").open("a") as file:
        file.write(rows)
    done = CliRunner().invoke(app, ["project", str(folder / "scenario.toml"), "-o", str(tmp_path)])
    assert done.exit_code == 2
    assert [cause for cause in causes if cause not in done.stderr] == []
