"""Intervals and draws of a whole run, before and after its file."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from benchmarks.coverage import coverage, true_shares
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
        (lambda result: result.draws(2.5), "n cannot be 2.5"),
        (lambda result: result.draws(1, seed=-1), "seed cannot be -1"),
        (lambda result: replace(result, conditions=None).draws(1), "Run the study again"),
        (lambda result: replace(result, units=result.units[1:]).intervals(), "1.* removed"),
    ],
)
def test_bad_requests_are_explained(sample_result, call, message):
    with pytest.raises(gd.InputError, match=message):
        call(sample_result)
