"""Cutting a study into batches, and keeping its tables in files, must not change its map."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from geodisagg.core import batches
from geodisagg.io import scratch
from geodisagg.models.multilevel import model as multilevel
from geodisagg.pipeline import year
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
