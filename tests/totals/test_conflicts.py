"""Totals that do not fit the land, or each other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, minimize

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


def levels(plain, west, east):
    """Wheat on two levels, beside much maize that agrees."""
    parts = totals("West", wheat=west, maize=2000) + totals("East", wheat=east, maize=5000)
    return totals("Plain", wheat=plain, maize=7000) + parts


def test_a_revised_level_runs_but_five_percent_is_not_called_small():
    adjusted, (note,) = settled(levels(1000, 400, 700))
    assert adjusted[0] == pytest.approx(2 / (1 / 1000 + 1 / 1100))
    assert note.level == "warning" and "small" not in note.text
    assert "wheat in Plain 1,000 to 1,048 ha" in note.text


def test_a_refusal_names_the_level_that_falls_short_once():
    listed = [Total("Plain0", "wheat", ("wheat",), ZONES["Plain"], 5000)]
    listed += totals("Plain", wheat=5000) + totals("West", wheat=1500) + totals("East", wheat=3000)
    with pytest.raises(gd.ConflictError, match="They sum to 90% of Plain") as error:
        settled(listed)
    assert str(error.value).count("\n- ") == 1


def test_stand_ins_give_way_in_proportion_and_never_move_a_published_total():
    parts = totals("West", wheat=2000) + totals("East", wheat=3000)
    listed = totals("Plain", wheat=4000.1) + [replace(part, stand_in=True) for part in parts]
    adjusted, (note,) = settled(listed)
    assert adjusted[0] == 4000.1
    assert_allclose(adjusted[1:], [1600.04, 2400.06])
    assert note.level == "info"


@pytest.mark.parametrize("crowded", [False, True])
def test_many_nested_totals_settle_where_a_peer_solver_finds_them(crowded):
    rng = np.random.default_rng(1)
    names, area = [f"crop {number}" for number in range(8)], np.full(12, 1000.0)
    zones = [np.arange(12), *np.arange(12).reshape(3, 4), *np.arange(12).reshape(12, 1)]
    truth = rng.uniform(20, 80, (12, 8))
    truth[0] *= 4 if crowded else 1
    listed = [
        Total(str(zone), name, (name,), zone, truth[zone, k].sum() * rng.uniform(0.9, 1.1))
        for zone in zones
        for k, name in enumerate(names)
    ]
    published = np.array([total.area_ha for total in listed])
    counted = np.kron([np.isin(np.arange(12), zone) for zone in zones], np.eye(8))
    weighted = counted / published[:, None] ** 0.5
    peer = minimize(
        lambda x: (((miss := weighted @ x - published**0.5) ** 2).sum(), 2 * miss @ weighted),
        truth.ravel() / 4,
        jac=True,
        method="SLSQP",
        bounds=Bounds(0),
        constraints=LinearConstraint(np.kron(np.eye(12), np.ones(8)), ub=area),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    found = constrain(pd.Series(area), [*names, "OTHER"], listed, conflicts="relax").adjusted
    cost = ((found - published) ** 2 / published).sum()
    assert cost == pytest.approx(peer.fun, rel=0.1 if crowded else 1e-6)
    assert_allclose(counted @ found[-96:], found)
    assert found[-96:].reshape(12, 8).sum(axis=1).max() <= 1000 + 1e-6
