"""Intervals and draws of a whole run, before and after its file."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import geodisagg as gd
from benchmarks.coverage import coverage, true_shares, zone_coverage
from geodisagg.cli import app
from tests.conftest import SAMPLE


def test_intervals_cover_the_synthetic_truth(sample_result):
    truth = true_shares(sample_result, SAMPLE / "truth.tif", SAMPLE / "truth_legend.csv")
    assert 0.85 <= coverage(sample_result, truth).loc["all", "covered"] <= 0.95


def test_intervals_hold_the_share_and_widen_with_the_level(sample_result):
    (lower, upper), (wide_lower, wide_upper) = map(sample_result.intervals, (0.5, 0.95))
    assert ((lower <= sample_result.shares) & (sample_result.shares <= upper)).all(axis=None)
    assert ((wide_upper - wide_lower) - (upper - lower)).mean(axis=None) > 0.05


def test_draws_meet_the_published_totals(sample_result):
    units = sample_result.units
    published = pd.read_csv(SAMPLE / "region_totals.csv").set_index(["region", "crop"])["area_ha"]
    for draw in sample_result.draws(3):
        hectares = draw.mul(units["area_ha"], axis=0).groupby(units["region"]).sum().stack()
        np.testing.assert_allclose(hectares[published.index], published, atol=1e-3)


def test_the_seed_alone_decides_the_draws(sample_result):
    first, second = sample_result.draws(2, seed=5)
    assert next(sample_result.draws(1, seed=5)).equals(first)
    assert not second.equals(first)
    assert not next(sample_result.draws(1, seed=6)).equals(first)


def test_a_loaded_result_gives_the_same_intervals_and_draws(sample_result, tmp_path):
    sample_result.to_geopackage(tmp_path / "result.gpkg")
    loaded = gd.load(tmp_path / "result.gpkg")
    assert loaded.conditions == sample_result.conditions
    for found, expected in zip(
        (*loaded.intervals(), *loaded.draws(1)),
        (*sample_result.intervals(), *sample_result.draws(1)),
        strict=True,
    ):
        pd.testing.assert_frame_equal(found, expected)


def test_units_are_aligned_by_label(sample_result):
    turned = replace(sample_result, units=sample_result.units.iloc[::-1])
    pd.testing.assert_frame_equal(turned.intervals()[1], sample_result.intervals()[1].iloc[::-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.intervals(90), "level cannot be 90"),
        (lambda result: districts(result, 90), "interval cannot be 90"),
        (lambda result: result.draws(2.5), "n cannot be 2.5"),
        (lambda result: result.draws(1, seed=-1), "seed cannot be -1"),
        (lambda result: replace(result, conditions=None).draws(1), "Run the study again"),
        (lambda result: replace(result, units=result.units[1:]).intervals(), "1.* removed"),
    ],
)
def test_bad_requests_are_explained(sample_result, call, message):
    with pytest.raises(gd.InputError, match=message):
        call(sample_result)


def districts(result, interval=0.9):
    return result.aggregate(SAMPLE / "districts.geojson", "id", interval=interval)


def test_intervals_of_zones_cover_the_synthetic_truth(sample_result):
    found = zone_coverage(sample_result)
    assert 0.85 <= found["covered"] <= 0.97
    assert found["expected"] == pytest.approx(found["real"], rel=0.5)


def test_an_interval_gives_the_long_table_around_the_same_hectares(sample_result):
    table, narrow = districts(sample_result), districts(sample_result, 0.5)
    assert list(table) == ["id", "class", "area_ha", "low_ha", "high_ha"]
    np.testing.assert_array_equal(table["area_ha"], districts(sample_result, None).stack())
    assert table.eval("0 <= low_ha <= area_ha <= high_ha").all()
    assert narrow.eval("high_ha - low_ha").sum() < 0.5 * table.eval("high_ha - low_ha").sum()


def test_a_region_has_no_width_and_a_zone_elsewhere_no_interval(sample_result):
    zones = sample_result.regions[["region", "geometry"]]
    away = zones[:1].assign(region="away", geometry=zones[:1].translate(1e6))
    table = sample_result.aggregate(pd.concat([away, zones]), "region", interval=0.9)
    figures = table.set_index("region").drop(columns="class")
    assert figures.loc["away"].isna().all(axis=None)
    assert (figures.drop("away").nunique(axis="columns") == 1).all()


def test_the_command_gives_a_loaded_result_the_same_intervals(sample_result, tmp_path):
    sample_result.to_geopackage(tmp_path / "result.gpkg")
    files = [tmp_path / "result.gpkg", SAMPLE / "districts.geojson", "-o", tmp_path / "t.csv"]
    done = CliRunner().invoke(app, ["aggregate", *map(str, files), "--id=id", "--interval=0.9"])
    assert "30 zones" in done.output
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), districts(sample_result))


def test_a_result_without_its_shared_error_gets_the_default_and_a_note(sample_result):
    old = replace(sample_result, tables={})
    for table in districts(old), next(old.draws(1)):
        assert "default size" in table.attrs["notes"][-1].text
    assert not districts(sample_result).attrs["notes"]
    assert districts(old).eval("high_ha - low_ha").sum() > 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda table: table.drop(columns="variance"),
        lambda table: table[table["class"] != "OLIV"],
        lambda table: table.assign(variance=-1),
        lambda table: table.assign(variance="much"),
        lambda table: table.assign(spacing_m=0),
        lambda table: table[:0],
    ],
)
def test_a_damaged_table_of_the_shared_error_is_refused(sample_result, damage):
    tables = {"shared_error": damage(sample_result.tables["shared_error"])}
    with pytest.raises(gd.InputError, match="table shared_error"):
        replace(sample_result, tables=tables).draws(1)


def test_the_report_states_the_error_to_expect_beside_the_real_one(sample_result, tmp_path):
    table = sample_result.tables["expected_error"]
    assert list(table["zones"]) == ["squares"] * 3 + ["validation"]
    assert table["misplaced"][:3].is_monotonic_decreasing
    sample_result.to_report(tmp_path / "report.html")
    section = (tmp_path / "report.html").read_text().split('id="expected"')[1].split("</section")[0]
    for share in (*table["misplaced"], gd.Validation(sample_result.validation).misplaced):
        assert f"{share:.1%}" in section
