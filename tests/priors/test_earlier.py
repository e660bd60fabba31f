"""``[earlier]`` in whole runs of the synthetic study, whose districts' truth is known."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from tests.conftest import SAMPLE
from tests.studies import assert_sound, sample_study

TRUTH = pd.read_csv(SAMPLE / "district_totals.csv")
WIDE = TRUTH.pivot(index="district", columns="crop", values="area_ha")
DISTRICTS = gpd.read_file(SAMPLE / "districts.geojson")
TOTALS = pd.read_csv(SAMPLE / "region_totals.csv").assign(year=2020)
LONG = {"class": "crop", "value": "area_ha"}


def census(year=2015, seed=0):
    """The truth, a little different."""
    change = np.random.default_rng(seed).lognormal(0, 0.1, len(TRUTH))
    return TRUTH.assign(area_ha=0.9 * change * TRUTH["area_ha"], year=year)


def table(figures, zones=DISTRICTS, **keys):
    where = {"path": zones, "id": "id"}
    return {"path": figures, "region": "district", "zones": where} | LONG | keys


def study(earlier, **changes):
    plain = {"points": None, "prior": {"model": "cover"}, "layers": None, "units": {"tile": 20_000}}
    return sample_study(earlier=earlier, **plain | {"totals": {"path": TOTALS} | LONG} | changes)


def hectares(result, zones=DISTRICTS):
    return result.aggregate(zones, "id").drop(columns="OTHER")


def score(result):
    return (hectares(result) - WIDE).abs().sum().sum() / 2 / WIDE.sum().sum()


def said(found):
    return " ".join(note.text for note in found.notes if note.stage == "earlier")


@pytest.fixture(scope="module")
def without():
    return gd.run(study(None))


@pytest.fixture(scope="module")
def result():
    return gd.run(study(table(census())))


def test_earlier_figures_improve_the_map_and_never_bind(result, without):
    assert_sound(result)
    assert score(result) < min(0.05, score(without) / 2)
    assert set(result.balance["zone"]) == set(TOTALS["region"])
    assert "for 2020" in said(result) and "of 2015" in said(result)


def test_units_do_not_cross_the_zones():
    def purity(units):
        inside = units.overlay(DISTRICTS.to_crs(units.crs), keep_geom_type=True)
        return inside.area.groupby(inside["unit_id"]).max().sum() / inside.area.sum()

    assert (
        purity(gd.build_units(study(table(census())))) > 0.99 > purity(gd.build_units(study(None)))
    )


def test_the_model_keeps_its_pattern_inside_a_zone(result, without):
    by_cover = [
        (one.shares.mul(one.units["area_ha"], axis=0)).groupby(one.units["cover"])["SWHE"].sum()
        for one in (result, without)
    ]
    assert (by_cover[0] - by_cover[1]).abs().sum() < 0.1 * by_cover[1].sum()


@pytest.mark.parametrize("model", ["auto", "kempen"])
def test_a_survey_and_earlier_figures_combine(model):
    points = {"path": "points.csv", "preset": "lucas"}
    changes = {"points": points, "prior": {"model": model}}
    both, survey = (gd.run(study(one, **changes)) for one in (table(census()), None))
    assert_sound(both)
    assert score(both) < score(survey)


def test_a_gap_is_not_a_zero():
    figures = census()
    row = figures.loc[figures["crop"] == "SWHE", "area_ha"].idxmax()
    cell, truth = tuple(figures.loc[row, ["district", "crop"]]), TRUTH.loc[row, "area_ha"]

    def found(value):
        changed = figures.assign(area_ha=figures["area_ha"].mask(figures.index == row, value))
        return hectares(gd.run(study(table(changed)))).loc[cell]

    assert 0 < found(0) < 0.5 * truth < found(np.nan)


def test_a_wide_table_gives_the_same(result):
    wide = census().pivot(index=["district", "year"], columns="crop", values="area_ha")
    settings = table(wide.reset_index(), value=None, **{"class": None})
    np.testing.assert_allclose(gd.run(study(settings)).shares, result.shares, atol=1e-9)


def test_a_group_places_its_classes_together(without):
    grouped = census().replace({"crop": {"SWHE": "GRAIN", "BARL": "GRAIN"}})
    grouped = grouped.groupby(["district", "crop", "year"], as_index=False).sum()
    run = gd.run(study(table(grouped, groups={"GRAIN": ["SWHE", "BARL"]})))
    errors = [
        (hectares(one) - WIDE)[["SWHE", "BARL"]].sum(axis=1).abs().sum() for one in (run, without)
    ]
    assert errors[0] < errors[1] / 2


def test_missing_classes_extra_classes_and_missing_zones_are_reported(without):
    figures = census().replace({"crop": {"BARL": "HOPS"}})
    run = gd.run(study(table(figures[figures["district"] < "SYN3"])))
    assert_sound(run)
    assert score(run) < score(without)
    for words in "HOPS are unused", "BARL have no earlier figures", "land without a figure":
        assert words in said(run)


def test_zones_may_straddle_the_regions(result):
    west, south, east, north = DISTRICTS.total_bounds
    edges = np.linspace(west - 1, east + 1, 8)
    strips = shapely.box(edges[:-1], south - 1, edges[1:], north + 1)
    zones = gpd.GeoDataFrame({"id": list("abcdefg")}, geometry=strips, crs=DISTRICTS.crs)
    zones = zones.clip(DISTRICTS.union_all())
    truth = hectares(result, zones)
    figures = truth.rename_axis(index="district", columns="crop").stack().rename("area_ha")
    errors = [
        (hectares(gd.run(study(one)), zones) - truth).abs().sum().sum()
        for one in (table(figures.reset_index().assign(year=2019), zones), None)
    ]
    assert errors[0] < errors[1] / 2


def test_figures_beyond_the_land_give_a_warning_and_a_sound_map():
    figures = census()
    figures.loc[figures["district"] == "SYN1A", "area_ha"] *= 100
    assert "SYN1A exceed the land" in said(gd.check(study(table(figures))))
    assert_sound(gd.run(study(table(figures))))


def test_a_table_of_years_is_the_same_as_a_table_for_each():
    years = [census(year, seed=year) for year in (2010, 2014, 2018)]
    one, several = (gd.run(study(e)) for e in (table(pd.concat(years)), list(map(table, years))))
    np.testing.assert_allclose(one.shares, several.shares, atol=1e-9)
    assert "2010, 2014, 2018" in said(one)
    assert set(one.tables["earlier"]["speed_from"]) == {"earlier years"}


def test_a_recent_coarse_table_does_not_erase_an_old_fine_one(result):
    run = gd.run(study([table(census()), {"path": TOTALS.assign(year=2019)} | LONG]))
    assert score(run) < 1.2 * score(result)


def test_years_may_be_untold():
    run = gd.run(study(table(census().drop(columns="year"))))
    assert "taken as 5 years" in said(run) and score(run) < 0.05


def test_without_totals_the_figures_also_set_the_level():
    run = gd.run(
        study(table(census()), totals=None, points={"path": "points.csv", "preset": "lucas"})
    )
    assert score(run) < 0.09


def test_restrictions_still_hold():
    run = gd.run(study(table(census()), restrictions={"classes": ["SWHE"], "covers": [231]}))
    assert (run.shares.loc[run.units["cover"] == 231, "SWHE"] == 0).all() and score(run) < 0.05


@pytest.mark.parametrize(
    ("earlier", "words"),
    [
        (table(census(), year=1999), "nothing for 1999"),
        (table(census().assign(area_ha=-1)), "cannot be negative"),
        (table(census().assign(crop=lambda rows: "x" + rows["crop"])), "no figure for the study's"),
        (table(census()) | {"zones": None}, "not on the map"),
    ],
)
def test_check_sees_the_faults(earlier, words):
    assert words in " ".join(gd.check(study(earlier)).problems)


def test_coefficients_are_refused():
    with pytest.raises(gd.InputError, match=r"know nothing of \[earlier\]"):
        study(table(census()), prior={"model": "kempen"}, reconcile={"method": "coefficients"})


def test_the_cache_and_the_checksums_follow_the_file(tmp_path, monkeypatch, result):
    monkeypatch.setenv("GEODISAGG_CACHE", str(tmp_path / "cache"))
    path, runs = tmp_path / "census.csv", []
    for seed in 1, 0, 0:
        census(seed=seed).to_csv(path, index=False)
        runs.append(gd.run(study(table(path))))
    assert runs[0].checksums["earlier.1.path"] != runs[1].checksums["earlier.1.path"]
    assert any("Reused" in note.text for note in runs[2].notes)
    for run in runs[1:]:
        np.testing.assert_allclose(run.shares, result.shares, atol=1e-9)


def test_the_report_says_what_was_used(result, tmp_path):
    result.to_report(tmp_path / "report.html")
    assert "Weight of the figures" in (tmp_path / "report.html").read_text()
