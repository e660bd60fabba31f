"""Second seasons and several harvests a year, on the synthetic sample."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import geodisagg as gd
from tests.conftest import SAMPLE
from tests.equality import assert_same
from tests.studies import sample_study

COLUMNS = {"class": "crop", "value": "area_ha"}
DISTRICTS = {"path": SAMPLE / "districts.geojson", "id": "id"}
SECOND, PERMANENT = ["MAIZ", "catch"], ["FRUI", "GRAS", "OLIV", "TWIN"]
CROPPING = {"second_season": SECOND, "intensity": {"POTA": 2}}
SMALL = {"units": {"tile": 20_000}, "layers": {"elevation": {"path": "elevation.tif"}}}


def harvested(name, follows=1.0):
    """Potatoes are lifted twice, and a catch crop follows all cereals, fodder and sunflowers."""
    table = pd.read_csv(SAMPLE / name).set_axis(["region", "crop", "area_ha"], axis="columns")
    wide = table.pivot(index="region", columns="crop", values="area_ha")
    wide["catch"] = follows * wide[["SWHE", "BARL", "OFAR", "SUNF"]].sum(axis="columns")
    wide["POTA"] *= 2
    return wide.stack().rename("area_ha").reset_index()


def study(totals=None, **changes):
    totals = harvested("region_totals.csv") if totals is None else totals
    tables = {
        "totals": {"path": totals, **COLUMNS},
        "validation": {"path": harvested("district_totals.csv"), "zones": DISTRICTS, **COLUMNS},
        "cropping": CROPPING,
    }
    return sample_study(**SMALL | tables | changes)


def by_region(result, shares):
    return shares.mul(result.units["area_ha"], axis="index").groupby(result.units["region"]).sum()


def assert_cropped(result, shares, totals):
    assert (shares >= 0).all(axis=None)
    np.testing.assert_allclose(shares.drop(columns=SECOND).sum(axis="columns"), 1, atol=1e-9)
    assert shares[SECOND + PERMANENT].sum(axis="columns").max() <= 1 + 1e-8
    land = by_region(result, shares).stack()
    wanted = totals.set_index(["region", "crop"])["area_ha"]
    wanted /= np.where(totals["crop"] == "POTA", 2, 1)
    np.testing.assert_allclose(land[wanted.index], wanted, atol=0.01)


@pytest.fixture(scope="module")
def result():
    rule = {"classes": ["catch"], "layer": "elevation", "above": 500, "max_share": 0.1}
    return gd.run(study(restrictions=rule))


def test_seasons_meet_their_totals_on_the_same_land(result):
    assert_cropped(result, result.shares, harvested("region_totals.csv"))
    assert result.shares.drop(columns="OTHER").sum(axis="columns").max() > 1.1
    assert result.shares.loc[result.units["elevation"] > 501, "catch"].max() <= 0.1 + 1e-9
    assert not result.units["dominant"].isin(SECOND).any()
    assert list(result.classes.index[result.classes["season"] == 2]) == SECOND
    assert sorted(result.classes.index[result.classes["permanent"]]) == PERMANENT


def test_balance_and_validation_are_harvested_and_sums_are_land(result):
    published = harvested("region_totals.csv").set_index(["region", "crop"])["area_ha"]
    balance = result.balance.set_index(["zone", "class"]).loc[published.index]
    for column in "target_ha", "allocated_ha":
        np.testing.assert_allclose(balance[column], published, atol=0.01)
    potatoes = published[:, "POTA"].sum()
    scored = result.validation.query("`class` == 'POTA'")
    assert scored["allocated_ha"].sum() == pytest.approx(potatoes, rel=1e-3)
    assert result.aggregate(DISTRICTS["path"], "id")["POTA"].sum() == pytest.approx(potatoes / 2)
    scores = gd.Validation(result.validation)
    assert scores.misplaced < 0.6 * scores.misplaced_by_area


def test_a_loaded_result_draws_and_bounds_both_seasons(result, tmp_path):
    result.save(tmp_path)
    loaded = gd.load(tmp_path / "result.gpkg")
    assert_same(loaded, result)
    assert "cropped in a second season" in (tmp_path / "report.html").read_text()

    draws = list(loaded.draws(30))
    for draw in draws:
        assert_cropped(loaded, draw, harvested("region_totals.csv"))
        assert draw.loc[loaded.units["elevation"] > 501, "catch"].max() <= 0.1 + 1e-9
    area, catch = loaded.units["area_ha"], np.array([draw["catch"] for draw in draws])
    assert catch.std(axis=0) @ area == pytest.approx(loaded.sd["catch"] @ area, rel=0.25)

    lower, upper = loaded.intervals()
    assert ((lower <= loaded.shares) & (loaded.shares <= upper)).all(axis=None)
    assert (upper["catch"] + lower[PERMANENT].sum(axis="columns")).max() <= 1 + 1e-8
    zones = loaded.aggregate(DISTRICTS["path"], "id", interval=0.9).query("`class` == 'catch'")
    assert (zones["low_ha"] < zones["high_ha"]).all()
    regions = loaded.aggregate(SAMPLE / "regions.geojson", "id", interval=0.9)
    np.testing.assert_allclose(
        *regions.query("`class` == 'catch'")[["low_ha", "high_ha"]].T.values, rtol=1e-3
    )


def test_a_raster_of_shares_is_not_diluted_by_the_second_season(result, tmp_path):
    result.rasterize(tmp_path / "shares.tif", resolution=5000, shares=True)
    with rasterio.open(tmp_path / "shares.tif") as file:
        main = file.read()[~np.isin(file.descriptions, SECOND)].sum(axis=0)
    np.testing.assert_allclose(main[np.isfinite(main)], 1, atol=1e-5)


def test_years_and_earlier_figures_with_no_survey():
    """The two seasons together exceed the land of districts, and nothing is taken for a fault."""
    years = {2011: harvested("region_totals.csv", 1.1), 2012: harvested("region_totals.csv", 1.15)}
    years[2012] = years[2012].query("not (region == 'SYN1' and crop == 'catch')")
    fine = {"path": harvested("district_totals.csv", 1.1), "zones": DISTRICTS, **COLUMNS}
    totals = pd.concat(table.assign(year=year) for year, table in years.items())
    earlier = fine | {"path": fine["path"].assign(year=2010)}
    result = gd.run(study(totals, years=list(years), points=None, earlier=earlier, validation=fine))
    for year, table in years.items():
        assert_cropped(result, result[year].shares, table)
        assert_cropped(result, next(result[year].draws(1)), table)
    assert gd.Validation(result[2011].validation).misplaced < 0.02
    sums = result[2011].aggregate(DISTRICTS["path"], "id")
    assert (sums["OTHER"] < sums[SECOND].sum(axis="columns")).any()
    assert not [note for note in result.notes if "exceed the land" in note.text]


def test_a_second_season_that_does_not_fit_is_refused_or_relaxed(result):
    totals = harvested("region_totals.csv").set_index(["region", "crop"])
    land = result.regions.set_index("region").eval("area_ha - excluded_ha")["SYN1"]
    room = land - totals.loc["SYN1"].loc[PERMANENT, "area_ha"].sum()
    totals.loc[("SYN1", "catch"), "area_ha"] = room + 2000
    (problem,) = gd.check(study(totals.reset_index())).problems
    assert "The second season (MAIZ, catch) has to fit beside" in problem and "SYN1" in problem

    relaxed = gd.run(study(totals.reset_index(), points=None, reconcile={"conflicts": "relax"}))
    for shares in relaxed.shares, next(relaxed.draws(1)):
        assert by_region(relaxed, shares).loc["SYN1", SECOND].sum() == pytest.approx(room)
        assert shares[SECOND + PERMANENT].sum(axis="columns").max() <= 1 + 1e-8
    assert relaxed.balance["target_ha"].max() >= room + 2000


def test_known_land_may_hold_a_crop_in_each_season():
    districts = gpd.read_file(DISTRICTS["path"])
    parcel = districts.to_crs(3035).iloc[:1].representative_point().buffer(600)
    known = gpd.GeoDataFrame({"SWHE": [0.9], "catch": [0.8]}, geometry=parcel)
    result = gd.run(study(points=None, known={"path": known, "shares": ["SWHE", "catch"]}))
    for shares in result.shares, next(result.draws(1)):
        fixed = shares[np.isclose(shares["SWHE"], 0.9, atol=1e-9)]
        assert len(fixed) and np.allclose(fixed["catch"], 0.8)
        assert_cropped(result, shares, harvested("region_totals.csv"))


def test_a_misspelt_class_is_named():
    (problem,) = gd.check(
        study(cropping={"second_season": ["cach"]}, reconcile={"conflicts": "relax"})
    ).problems
    assert "cropping.second_season: 'cach' is not a class" in problem and "catch" in problem
