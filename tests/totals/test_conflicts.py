"""Totals that do not fit the land, or each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geodisagg as gd
from geodisagg.reconciliation import constrain
from geodisagg.totals.placement import Total

CLASSES = ["wheat", "maize", "OTHER"]
AREA = pd.Series([1000.0, 2000, 3000, 4000])
PRIOR = pd.DataFrame(np.random.default_rng(0).dirichlet([2, 2, 2], 4), columns=CLASSES)
ZONES = {"Plain": np.arange(4), "West": np.arange(2), "East": np.arange(2, 4), "Sea": np.arange(0)}
both_methods = pytest.mark.parametrize("method", ["shares", "entropy"])


def totals(zone, **hectares):
    return [Total(zone, name, (name,), ZONES[zone], value) for name, value in hectares.items()]


def settled(listed, **options):
    constraints = constrain(AREA, CLASSES, listed, **options)
    return constraints.adjusted, constraints.notes


def test_totals_that_fit_are_kept_to_the_last_digit():
    adjusted, notes = settled(totals("Plain", wheat=4000.1) + totals("West", wheat=0.3, maize=0))
    assert (adjusted.tolist(), notes) == ([4000.1, 0.3, 0], [])


def test_too_much_is_refused_with_every_region_and_its_hectares():
    region = pd.Series(["West", "West", "East", "East"])
    table = pd.DataFrame({"wheat": [2500, 6000], "maize": [1000, 3000]}, ["West", "East"])
    with pytest.raises(gd.ConflictError) as error:
        gd.reconcile(PRIOR, AREA, table, region=region)
    message = str(error.value)
    assert "West: the totals ask for 3,500 ha, 500 ha more than its 3,000 ha" in message
    assert "East: the totals ask for 9,000 ha, 2,000 ha more than its 7,000 ha" in message
    assert 'conflicts = "relax"' in message


@pytest.mark.parametrize(
    ("listed", "cause"),
    [
        (totals("Plain", wheat=400_000), "too large by a factor such as 100"),
        (totals("Sea", wheat=50), "Sea: the totals ask for 50 ha, but the zone has no land"),
        (totals("West", wheat=0, maize=9000), "maize 9,000 to 3,000 ha"),
        (
            totals("Plain", wheat=5000) + totals("West", wheat=1000) + totals("East", wheat=2000),
            "wheat is 5,000 ha, against 3,000 ha for wheat in East, wheat in West",
        ),
    ],
)
def test_the_likely_cause_is_named(listed, cause):
    with pytest.raises(gd.ConflictError, match=cause):
        settled(listed)


def test_excluded_land_is_named_as_the_cause():
    upper = pd.DataFrame({"wheat": [1, 1, 0, 0], "maize": 1, "OTHER": 1})
    with pytest.raises(gd.ConflictError, match="bounds leave them 3,000 of its 10,000 ha"):
        settled(totals("Plain", wheat=5000), upper=upper)


def test_too_little_is_refused_when_no_class_is_free():
    with pytest.raises(gd.ConflictError, match="cover only 5,000 of its 10,000 ha"):
        gd.reconcile(PRIOR[CLASSES[:2]], AREA, pd.Series({"wheat": 3000, "maize": 2000}))


@both_methods
@pytest.mark.parametrize(
    ("factor", "conflicts", "level"),
    [(1.005, "refuse", "info"), (1.5, "relax", "warning"), (1000, "relax", "warning")],
)
def test_totals_give_way_in_proportion_and_are_noted(factor, conflicts, level, method):
    published = factor * pd.Series({"wheat": 7500, "maize": 2500}, name="Plain")
    result = gd.reconcile(PRIOR, AREA, published, method=method, conflicts=conflicts)
    assert_allclose(AREA @ result.shares, [7500, 2500, 0], atol=1e-3)
    assert_allclose(result.balance["adjusted_ha"], [7500, 2500])
    assert_allclose(result.balance["target_ha"], published)
    (note,) = result.notes
    assert note.level == level
    assert "Plain" in note.text and "to 7,500 ha" in note.text


def test_more_than_rounding_is_absorbed_only_where_the_map_misses_land():
    listed = totals("Plain", wheat=10_200)
    with pytest.raises(gd.ConflictError):
        settled(listed)
    assert_allclose(settled(listed, land_slack={"Plain": 200})[0], [10_000])


def test_parent_and_children_meet_at_their_harmonic_mean():
    listed = totals("Plain", wheat=6000) + totals("West", wheat=1000) + totals("East", wheat=2000)
    assert_allclose(settled(listed, conflicts="relax")[0], [4000, 4000 / 3, 8000 / 3])


def test_the_rest_of_the_land_gives_way_before_any_crop():
    adjusted, (note,) = settled(totals("Plain", wheat=3000, maize=2000, OTHER=8000))
    assert_allclose(adjusted, [3000, 2000, 5000])
    assert note.level == "warning" and "8,000 to 5,000 ha" in note.text


def test_an_uncertain_total_is_never_a_conflict():
    uncertain = Total("Plain", "wheat", ("wheat",), ZONES["Plain"], 20_000, sd_ha=500)
    adjusted, notes = settled([uncertain])
    assert (adjusted.tolist(), notes) == ([20_000], [])
