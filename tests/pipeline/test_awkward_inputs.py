"""Inputs that break tools of this kind, each run from the study to the result.

The synthetic landscape has two regions of 400 ha side by side. Wheat keeps to the cover in the
north and oats to the cover in the south.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely

import geodisagg as gd
from tests.qgis_tools import assert_valid_geopackage
from tests.units.landscapes import block, cells, features, points, study, write_raster

SHAPE = (20, 40)
ROW, COLUMN = np.indices(SHAPE)
COVER = np.where(ROW < 10, 1, 2).astype("int16")
REGIONS = {"A": block(0, 0, 20, 20), "B": block(20, 0, 40, 20)}
TOTALS = {"wheat": [120.0, 90.0], "oats": [60.0, 100.0]}

each_model = pytest.mark.parametrize("model", ["auto", "kempen"])


def survey(names=("wheat", "oats"), count=300):
    rng = np.random.default_rng(0)
    column, row = rng.uniform(0, 40, count), rng.uniform(0, 20, count)
    crop = np.where(rng.random(count) < 0.55, np.where(row < 10, *names), "OTHER")
    return column, row, crop


def long_table(totals):
    return pd.DataFrame(totals, pd.Index(list(REGIONS), name="region")).melt(
        var_name="crop", value_name="ha", ignore_index=False
    )


def run(folder, model="auto", totals=TOTALS, **tables):
    table = totals if isinstance(totals, pd.DataFrame) else long_table(totals)
    defaults = {
        "points": points(*survey()),
        "totals": {"path": table, "class": "crop", "value": "ha"},
        "units": {"tile": 500},
        "prior": {"model": model},
    }
    return gd.run(study(folder, COVER, REGIONS, **defaults | tables))


def rasters(folder, **layers):
    return {
        name: {"path": write_raster(folder / f"layer{number}.tif", values.astype(float))}
        for number, (name, values) in enumerate(layers.items())
    }


def hectares(result, by):
    return result.shares.mul(result.units["area_ha"], axis=0).groupby(result.units[by]).sum()


def assert_meets(result, totals=TOTALS):
    assert (result.shares.to_numpy() >= 0).all()
    np.testing.assert_allclose(result.shares.sum(axis=1), 1, atol=1e-9)
    assert np.isfinite(result.units.filter(regex="^(sd|prior)_").to_numpy()).all()
    allocated = hectares(result, "region")
    for name, areas in totals.items():
        np.testing.assert_allclose(allocated[name], areas, atol=1e-5)


def assert_crops_in_place(result, northern="wheat", southern="oats"):
    by_cover = hectares(result, "cover")
    assert by_cover.loc[1, northern] > 0.9 * by_cover[northern].sum()
    assert by_cover.loc[2, southern] > 0.9 * by_cover[southern].sum()


def told(result):
    return "\n".join(note.text for note in result.notes)


@each_model
@pytest.mark.parametrize("values", [np.full(SHAPE, 7), np.maximum(COLUMN, 25)], ids=["all", "A"])
def test_a_constant_covariate_works_and_is_recorded(tmp_path, model, values):
    result = run(tmp_path, model, layers=rasters(tmp_path, flat=values))
    assert_meets(result)
    assert_crops_in_place(result)
    if model == "auto":
        assert ("are not used: flat" in told(result)) == (np.ptp(values) == 0)
    elif np.ptp(values) == 0:
        assert "constant or collinear" in told(result)
        assert result.tables["fits"]["redundant"].str.contains("flat").any()


@each_model
def test_fractions_that_sum_to_a_hundred_work_and_are_recorded(tmp_path, model):
    sand, silt = np.random.default_rng(1).uniform(10, 45, (2, *SHAPE))
    layers = rasters(tmp_path, sand=sand, silt=silt, clay=100 - sand - silt)
    result = run(tmp_path, model, layers=layers)
    assert_meets(result)
    assert_crops_in_place(result)
    if model == "kempen":
        assert "constant or collinear" in told(result)
        assert result.tables["fits"]["redundant"].str.contains("clay").any()


@each_model
@pytest.mark.parametrize("places", [1, 4])
def test_repeated_coordinates_all_count(tmp_path, model, places):
    column, row, crop = survey()
    column = np.where(column < 20, 10, 30) if places > 1 else np.full(len(crop), 10)
    row = np.where(row < 10, 5, 15) if places > 1 else np.full(len(crop), 5)
    layers = rasters(tmp_path, height=COLUMN + ROW)
    result = run(tmp_path, model, points=points(column, row, crop), layers=layers)
    assert_meets(result)
    assert result.points["dropped"].isna().sum() == len(crop)
    if places > 1:
        assert_crops_in_place(result)


@each_model
@pytest.mark.parametrize("areas", [[120, 90], [400, 400]], ids=["part", "all"])
def test_one_class_that_every_point_holds_is_spread_evenly(tmp_path, model, areas):
    column, row, _ = survey()
    result = run(tmp_path, model, {"wheat": areas}, points=points(column, row, "wheat"))
    assert_meets(result, {"wheat": areas})
    by_cover = hectares(result, "cover")["wheat"]
    np.testing.assert_allclose(by_cover, sum(areas) / 2, rtol=0.25)


@each_model
def test_crops_that_fill_a_region_leave_no_other_land(tmp_path, model):
    totals = {"wheat": [200, 90], "oats": [200, 100]}
    result = run(tmp_path, model, totals)
    assert_meets(result, totals | {"OTHER": [0, 210]})
    assert_crops_in_place(result)


@each_model
def test_a_total_of_zero_overrules_the_points(tmp_path, model):
    totals = {"wheat": [0, 90], "oats": [0, 0]}
    result = run(tmp_path, model, totals)
    assert_meets(result, totals)
    in_a = result.units[result.units["region"] == "A"]
    assert (in_a[["share_wheat", "sd_wheat", "share_oats"]] == 0).all(axis=None)


@each_model
def test_a_class_that_was_never_surveyed_gets_its_total_and_a_warning(tmp_path, model):
    totals = TOTALS | {"hops": [8, 3]}
    result = run(tmp_path, model, totals)
    assert_meets(result, totals)
    assert_crops_in_place(result)
    assert result.shares["hops"].max() < 0.1
    assert any("hops" in note.text for note in result.notes if note.level == "warning")


@each_model
def test_the_order_of_points_totals_and_weights_does_not_matter(tmp_path, model):
    table = points(*survey())["path"].assign(id=range(300))
    weights = pd.DataFrame({"id": range(300), "w": np.resize([1.0, 2.0, 5.0], 300)})

    def shares(seed):
        def shuffled(rows):
            return rows.sample(frac=1, random_state=seed)

        settings = {"class": "crop", "weight": "w", "weight_path": shuffled(weights)}
        totals = shuffled(long_table(TOTALS))
        layers = rasters(tmp_path, height=COLUMN + ROW)
        settings["path"] = shuffled(table)
        return run(tmp_path, model, totals, points=settings, layers=layers).shares

    pd.testing.assert_frame_equal(shares(1), shares(2), atol=1e-6)


@each_model
def test_awkward_names_reach_a_valid_geopackage_and_come_back(tmp_path, model):
    north, south = 'blé "dur" d\'hiver', "oats, `rye`; <b>&--"
    totals = {north: TOTALS["wheat"], south: TOTALS["oats"], "fid": [1, 2]}
    values = {"fid": 1 + COLUMN, "geom": ROW % 3, "sand": COLUMN % 7, "SAND": COLUMN % 4}
    values["pH (H₂O)"] = (ROW + COLUMN) % 5
    soil = cells(**values)
    layers = {name: {"path": soil, "field": name} for name in values}
    surveyed = points(*survey((north, south)))
    surveyed["path"]["fid"] = "not a key"
    result = run(tmp_path, model, totals, points=surveyed, layers=layers)
    result.to_geopackage(path := tmp_path / "result.gpkg")

    loaded = gd.load(path)
    assert_meets(loaded, totals)
    pd.testing.assert_frame_equal(loaded.shares, result.shares)
    for name, cell_values in values.items():
        mean = np.average(loaded.units[name], weights=loaded.units["area_ha"])
        assert mean == pytest.approx(cell_values.mean())
    assert set(pyogrio.read_dataframe(path, layer="balance")["class"]) >= set(totals)
    assert_valid_geopackage(path)


@pytest.mark.parametrize("form", ["gpkg", "shp", "shp.zip", "geojson", "parquet"])
def test_every_vector_format_serves_for_regions_cover_and_points(tmp_path, form):
    def saved(name, layer):
        path = tmp_path / f"{name}.{form}"
        (layer.to_parquet if form == "parquet" else layer.to_file)(path)
        return path

    covers = features([block(0, 0, 40, 10), block(0, 10, 40, 20)], code=[1, 2])
    result = gd.run(
        gd.Study(
            regions={
                "path": saved("regions", features(REGIONS.values(), id=["A", "B"])),
                "id": "id",
            },
            cover={"path": saved("cover", covers), "field": "code"},
            points={"path": saved("points", points(*survey())["path"]), "class": "crop"},
            totals={"path": long_table(TOTALS), "class": "crop", "value": "ha"},
            units={"tile": 500, "resolution": 100},
        )
    )
    np.testing.assert_allclose(result.shares, run(tmp_path).shares, atol=1e-9)


GERMAN_GRIDS = {
    "cover": "corine2006_1000_31469_gk5.asc",
    "height": "dem_1000_31469_gk5.asc",
    "soil": "buek1000_1000_31469_gk5.asc",
}
WEST, SOUTH, EAST, NORTH = 5_150_000, 5_700_000, 5_230_000, 5_760_000  # the Harz mountains


def german_units(folder, **crs):
    maps = {name: {"path": folder / file} | crs for name, file in GERMAN_GRIDS.items()}
    region = gpd.GeoDataFrame(
        {"id": ["Harz"]}, geometry=[shapely.box(WEST, SOUTH, EAST, NORTH)], crs="EPSG:31469"
    )
    return gd.build_units(
        gd.Study(
            regions={"path": region, "id": "id"},
            cover=maps["cover"],
            layers={"height": maps["height"], "soil": maps["soil"] | {"categorical": True}},
            units={"tile": 0},
        )
    )


def ascii_window(path):
    """The cells within the region, cut from the text by its own header."""
    header = dict(np.loadtxt(path, dtype=str, max_rows=6))
    left = round((WEST - float(header["xllcorner"])) / 1000)
    top = int(header["nrows"]) - round((NORTH - float(header["yllcorner"])) / 1000)
    return np.loadtxt(path, skiprows=6 + top, max_rows=60)[:, left : left + 80].ravel()


def test_published_grids_without_a_crs_are_all_named(shared_data):
    with pytest.raises(gd.InputError) as refusal:
        german_units(shared_data / "as_published")
    assert all(f"{file} has no CRS" in str(refusal.value) for file in GERMAN_GRIDS.values())


def test_published_grids_with_different_origins_line_up(shared_data):
    folder = shared_data / "as_published"
    units = german_units(folder, crs="EPSG:31469").set_index(["cover", "soil"]).sort_index()
    peer = pd.DataFrame({name: ascii_window(folder / file) for name, file in GERMAN_GRIDS.items()})
    grid = pyproj.Proj("EPSG:31469")
    x, y = np.meshgrid(np.arange(WEST + 500, EAST, 1000), np.arange(NORTH - 500, SOUTH, -1000))
    peer["ha"] = 100 / grid.get_factors(*grid(x.ravel(), y.ravel(), inverse=True)).areal_scale
    expected = peer.assign(height=peer["height"] * peer["ha"]).groupby(["cover", "soil"]).sum()
    assert list(units.index) == list(expected.index)
    np.testing.assert_allclose(units["height"], expected["height"] / expected["ha"], rtol=1e-6)
    np.testing.assert_allclose(units["area_ha"], expected["ha"], rtol=1e-4)
