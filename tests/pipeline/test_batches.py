"""Cutting a study into batches, and keeping its tables in files, must not change its map."""

import pickle
from concurrent.futures import Future
from contextlib import chdir

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from benchmarks.scaling import studies_by_option, write_large
from geodisagg.core import batches
from geodisagg.core.runner import Runner
from geodisagg.io import scratch
from geodisagg.models.multilevel import model as multilevel
from geodisagg.pipeline import year
from geodisagg.pipeline.method import disaggregate
from geodisagg.priors import pieces
from geodisagg.reconciliation.groups import linked_groups
from geodisagg.uncertainty import expected
from tests.studies import SAMPLE, assert_sound, sample_study

COARSE = {"resolution": 1000, "tile": 5000}
TOTALS = pd.read_csv(SAMPLE / "region_totals.csv")
WITHOUT_ONE_REGION = {"path": TOTALS[TOTALS["region"] != "SYN2"], "value": "area_ha"}
STUDIES = {
    "a survey": lambda: sample_study(units=COARSE),
    "unknown totals": lambda: sample_study(
        units=COARSE, points=None, totals=WITHOUT_ONE_REGION | {"class": "crop"}
    ),
    "two seasons": lambda: sample_study(
        units=COARSE, prior={"model": "cover"}, cropping={"second_season": ["MAIZ"]}
    ),
    "coefficients": lambda: sample_study(
        units=COARSE, prior={"model": "kempen"}, reconcile={"method": "coefficients"}
    ),
    "years and earlier figures": lambda: gd.Study.from_file(SAMPLE / "series.toml"),
}


def cut_small(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_VALUES", 500)
    monkeypatch.setattr(scratch, "SMALL_BYTES", 20_000)
    monkeypatch.setattr(pieces, "_ROWS", 700)
    monkeypatch.setattr(multilevel, "_MOST_PLACES", 700)


@pytest.mark.parametrize("name", STUDIES)
def test_batches_give_the_map_of_the_whole(name, monkeypatch):
    whole = gd.run(study := STUDIES[name](), cache=False)
    cut_small(monkeypatch)
    sizes, map_batch = [], year.map_batch
    counted = lambda task: sizes.append(len(task[0].prior.shares)) or map_batch(task)  # noqa: E731
    monkeypatch.setattr(year, "map_batch", counted)
    cut = gd.run(study, cache=False)

    assert max(sizes) == whole.units["region"].value_counts().max()
    # Earlier figures are followed until a tolerance is met, which each batch does by itself.
    close = {"atol": 5e-3 if whole.years else 1e-5}
    for table in "prior", "shares", "sd":
        pd.testing.assert_frame_equal(getattr(cut, table), getattr(whole, table), **close)
    pd.testing.assert_frame_equal(cut.balance, whole.balance, rtol=1e-3, atol=1e-3)
    pd.testing.assert_frame_equal(cut.validation, whole.validation, rtol=1e-2, atol=0.5)
    errors = [
        each.tables["expected_error"].set_index("zones")["misplaced"] for each in (cut, whole)
    ]
    ratio = errors[0] / errors[1]
    np.testing.assert_allclose(ratio["validation"], 1, atol=1e-3)
    # A square's parts in two batches count as independent, and here most squares are cut.
    assert ratio["squares"].between(0.9, 1.001).all()
    if name == "coefficients":
        told = [[n.text for n in each.notes if "coefficients" in n.text] for each in (cut, whole)]
        assert len(told[0]) == 1 and told[0] == told[1]
    if name == "a survey":
        assert_sound(cut)


def test_a_batch_may_hold_no_square_or_zone_to_judge(monkeypatch):
    study = sample_study(units=COARSE, prior={"model": "cover"}, validation=None)
    monkeypatch.setattr(expected, "_MOST_PARTS", 1)  # which leaves one square of each size
    whole = gd.run(study, cache=False)
    cut_small(monkeypatch)
    zones, map_batch = [], year.map_batch
    counted = lambda task: zones.append(task[1].fractions.shape[0]) or map_batch(task)  # noqa: E731
    monkeypatch.setattr(year, "map_batch", counted)
    cut = gd.run(study, cache=False)

    assert min(zones) == 0 < max(zones)
    pd.testing.assert_frame_equal(cut.shares, whole.shares, atol=1e-5)
    pd.testing.assert_frame_equal(cut.sd, whole.sd, atol=1e-5)
    errors = [each.tables["expected_error"]["misplaced"] for each in (cut, whole)]
    assert (errors[0] / errors[1]).between(0.8, 1.001).all()


@pytest.fixture(scope="module")
def with_all_options(tmp_path_factory):
    """A study of one year, so that no batch iterates to a tolerance of its own, and its result."""
    folder = tmp_path_factory.mktemp("options")
    write_large(folder, 12, size_km=50, resolution=1000, points=300, regions=4)
    with chdir(folder):
        tables = studies_by_option()
        tables = tables["dates"] | {
            "years": [2018],
            "prior": {"model": "auto"},
            "units": {"tile": 20_000},
            "known": tables["known"]["known"],
            "quantities": tables["series"]["quantities"],
        }
        study = gd.Study(**tables)
    return study, gd.run(study, cache=False)


def test_every_option_gives_the_same_in_batches_on_workers(with_all_options, monkeypatch):
    study, whole = with_all_options
    sent = set()

    def as_if_far_away(function, task):
        function, task = pickle.loads(pickle.dumps((function, task)))
        sent.add(getattr(function, "func", function).__name__)
        (future := Future()).set_result(function(task))
        return future

    cut_small(monkeypatch)
    monkeypatch.setattr(scratch, "SMALL_BYTES", 2000)
    cut = disaggregate(study, Runner(submit=as_if_far_away), None)

    assert {"_change", "_moved", "_blended", "fit_sums", "_pattern", "_within_range"} <= sent
    for table in "prior", "shares", "sd", "amounts":
        pd.testing.assert_frame_equal(getattr(cut, table), getattr(whole, table), atol=1e-5)
    for name in "quantity_balance", "quantity_validation":
        pd.testing.assert_frame_equal(cut.tables[name], whole.tables[name], atol=1e-3)


def test_intervals_draws_and_amounts_are_the_same_in_batches(with_all_options, monkeypatch):
    _, result = with_all_options

    def tables():
        tonnes = result.aggregate(result.regions, "region", quantity="production")
        return [*result.intervals(), *result.draws(2), tonnes]

    whole = tables()
    cut_small(monkeypatch)
    monkeypatch.setattr(scratch, "SMALL_BYTES", 2000)
    assert len(result._study_map().batches()) == 4
    for cut, same in zip(tables(), whole, strict=True):
        pd.testing.assert_frame_equal(cut, same, atol=1e-5)
    assert (whole[2] - whole[3]).abs().mean(axis=None) > 0.01


def test_a_zone_across_batches_keeps_its_interval(sample_result, monkeypatch):
    west, south, east, north = sample_result.regions.total_bounds
    edges = np.linspace(west, east, 8)
    strips = shapely.box(edges[:-1], south, edges[1:], (south + north) / 2)
    zones = gpd.GeoDataFrame({"id": range(7)}, geometry=strips, crs=sample_result.regions.crs)
    whole = sample_result.aggregate(zones, "id", interval=0.9)
    cut_small(monkeypatch)
    cut = sample_result.aggregate(zones, "id", interval=0.9)
    assert (whole["high_ha"] - whole["low_ha"]).median() > 10
    pd.testing.assert_frame_equal(cut, whole, rtol=1e-4, atol=1e-3)


def test_a_chain_of_zones_links_regions():
    region = pd.Series(list("aabbccdd"))
    group = linked_groups(region, [np.array([1, 2]), np.array([3, 6]), np.array([4])])
    assert list(group) == [0, 0, 0, 0, 1, 1, 0, 0]
