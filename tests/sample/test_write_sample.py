import tomllib
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from geopandas.testing import assert_geodataframe_equal

from geodisagg.errors import InputError, OutputError
from geodisagg.sample import write_sample

COMMITTED = Path(__file__).parents[2] / "sample_data"
SMALL = {"size_km": 20, "resolution": 250, "points": 150, "regions": 2}
CROP_OF_LUCAS_CODE = {
    "B11": "SWHE",
    "B13": "BARL",
    "B16": "MAIZ",
    "B21": "POTA",
    "B31": "SUNF",
    "B52": "OFAR",
    "B71": "FRUI",
    "B81": "OLIV",
    "B82": "TWIN",
    "E20": "GRAS",
}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return write_sample(tmp_path_factory.mktemp("sample")).parent


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


def legend(folder):
    return pd.read_csv(folder / "truth_legend.csv", index_col="code")["class"]


def true_classes(folder, x, y):
    with rasterio.open(folder / "truth.tif") as raster:
        codes = raster.read(1)[rasterio.transform.rowcol(raster.transform, x, y)]
    return legend(folder)[codes].tolist()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_committed_sample_is_what_the_generator_writes(sample):
    for file in sample.iterdir():
        committed = COMMITTED / file.name
        if file.suffix == ".tif":
            with rasterio.open(file) as new, rasterio.open(committed) as old:
                assert new.meta == old.meta
                np.testing.assert_array_equal(new.read(), old.read(), err_msg=file.name)
        elif file.suffix == ".geojson":
            assert_geodataframe_equal(gpd.read_file(file), gpd.read_file(committed), normalize=True)
        elif file.suffix == ".csv":
            new, old = pd.read_csv(file), pd.read_csv(committed)
            pd.testing.assert_frame_equal(new, old, rtol=0, atol=1e-6)
        elif file.name != "checksums.txt":
            assert file.read_text() == committed.read_text()


def test_the_default_sample_is_small_and_labelled_synthetic(sample):
    assert sum(file.stat().st_size for file in sample.iterdir()) < 600_000
    assert "Synthetic" in tomllib.loads((sample / "study.toml").read_text())["name"]
    assert "truth" not in (sample / "study.toml").read_text()


def test_districts_tile_their_regions(sample):
    regions = gpd.read_file(sample / "regions.geojson").set_index("id")
    districts = gpd.read_file(sample / "districts.geojson")
    assert (len(regions), len(districts)) == (5, 30)
    assert districts.is_valid.all() and regions.is_valid.all()
    assert shapely.coverage_is_valid(districts.geometry)
    assert districts.within(regions.geometry[districts["region"]], align=False).all()
    assert districts.area.sum() == pytest.approx(regions.union_all().area)


@pytest.mark.parametrize("zone", ["region", "district"])
def test_totals_agree_with_exactextract_on_the_true_map(sample, zone):
    zones = gpd.read_file(sample / f"{zone}s.geojson")
    exact_extract = pytest.importorskip("exactextract").exact_extract
    found = exact_extract(sample / "truth.tif", zones, ["unique", "frac", "count"], output="pandas")
    hectares = {
        (name, legend(sample)[code]): 4 * fraction * cells
        for name, (codes, fractions, cells) in zip(zones["id"], found.to_numpy(), strict=True)
        for code, fraction in zip(codes, fractions, strict=True)
    }
    totals = pd.read_csv(sample / f"{zone}_totals.csv", index_col=[zone, "crop"])["area_ha"]
    assert len(totals) == 10 * len(zones)
    # Totals count whole cells, and exactextract splits those on a border.
    expected = [hectares.get(key, 0) for key in totals.index]
    np.testing.assert_allclose(totals, expected, rtol=0.01, atol=25)


def test_crops_grow_only_on_agricultural_covers(sample):
    truth, cover = read(sample / "truth.tif"), read(sample / "cover.tif")
    assert set(cover[(truth >= 1) & (truth <= 10)] // 100) == {2}
    assert set(cover.ravel() // 100) == {1, 2, 3, 4, 5}


def test_crops_follow_the_cover_and_the_layers(sample):
    truth, cover = read(sample / "truth.tif"), read(sample / "cover.tif")
    elevation = read(sample / "elevation.tif")
    grows = {name: truth == code for code, name in legend(sample).items()}
    arable = cover == 211
    assert grows["TWIN"][cover == 221].mean() > 10 * grows["TWIN"][arable].mean()
    assert elevation[grows["BARL"] & arable].mean() > elevation[grows["MAIZ"] & arable].mean() + 15


def test_lucas_points_lie_where_their_ids_say_and_report_the_truth(sample):
    points = pd.read_csv(sample / "points.csv")
    x, y = 1000 * np.array(np.divmod(points["POINT_ID"], 10_000))
    placed = gpd.points_from_xy(points["TH_LONG"], points["TH_LAT"], crs=4326).to_crs(3035)
    assert points["POINT_ID"].nunique() == 3000
    assert np.hypot(placed.x - x, placed.y - y).max() < 0.05
    reported = points["LC1"].map(CROP_OF_LUCAS_CODE).fillna("OTHER")
    assert reported.tolist() == true_classes(sample, x + 1, y - 1)


@pytest.mark.parametrize("change", [{"points": 2000}, {"classes": 100}])
def test_points_are_plain_where_lucas_runs_out(tmp_path, change):
    arguments = {"classes": 10} | SMALL | change
    study = tomllib.loads(write_sample(tmp_path, **arguments).read_text())
    points = pd.read_csv(tmp_path / "points.csv")
    assert "preset" not in study["points"] and study["points"]["crs"] == "EPSG:3035"
    assert len(points) == arguments["points"]
    assert points["class"].tolist() == true_classes(tmp_path, points["x"], points["y"])
    assert pd.read_csv(tmp_path / "region_totals.csv")["crop"].nunique() == arguments["classes"]


def test_more_points_leave_the_landscape_alone_and_another_seed_does_not(tmp_path):
    first, denser, reseeded = (
        contents(write_sample(tmp_path / str(number), **SMALL | change).parent)
        for number, change in enumerate([{}, {"points": 200}, {"seed": 1}])
    )
    changed = {name for name in first if first[name] != denser[name]}
    assert changed == {"points.csv", "README.md", "checksums.txt"}
    assert first["truth.tif"] != reseeded["truth.tif"]


def test_a_sample_replaces_its_own_files_and_keeps_others(tmp_path):
    write_sample(tmp_path, **SMALL)
    (tmp_path / "notes.txt").write_text("mine")
    write_sample(tmp_path, **SMALL, classes=3)
    assert len(legend(tmp_path)) == 4
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["study.toml", "README.md", "checksums.txt"])
@pytest.mark.parametrize("over_a_sample", [False, True])
def test_a_file_the_user_wrote_or_edited_is_never_overwritten(tmp_path, name, over_a_sample):
    if over_a_sample:
        write_sample(tmp_path, **SMALL)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=name):
        write_sample(tmp_path, **SMALL, seed=1)
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_folder_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="taken is a file"):
        write_sample(tmp_path / "taken", **SMALL)
    with pytest.raises(OutputError, match="taken"):
        write_sample(tmp_path / "taken" / "below", **SMALL)


@pytest.mark.parametrize(
    ("name", "value"),
    [("classes", 101), ("points", 2.5), ("size_km", np.nan), ("regions", 5000), ("seed", -1)],
)
def test_an_argument_out_of_range_is_named(tmp_path, name, value):
    with pytest.raises(InputError, match=f"{name} is {value}"):
        write_sample(tmp_path, **{name: value})


def test_the_series_ends_on_the_true_map_and_its_districts_add_up(sample):
    regions, districts = (pd.read_csv(sample / f"series_{n}.csv") for n in ("regions", "districts"))
    last = regions.query("year == 2018").set_index(["region", "crop"])
    truth = pd.read_csv(sample / "region_totals.csv", index_col=["region", "crop"])["area_ha"]
    np.testing.assert_allclose(last.loc[truth.index, "area_ha"], truth, atol=0.5)
    parts = districts.query("year == 2018").assign(region=lambda rows: rows["district"].str[:-1])
    columns = ["area_ha", "production_t"]
    sums = parts.groupby(["region", "crop"])[columns].sum(min_count=1)
    np.testing.assert_allclose(sums, last[columns], atol=3.5)  # seven rounded figures
    assert regions["area_ha"].isna().sum() == 1
