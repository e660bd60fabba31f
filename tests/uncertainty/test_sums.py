"""The error of a zone's hectares, against draws, closed forms and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from geodisagg.core.notes import Notes
from geodisagg.priors.interface import Anchor, HeldOut, Prior
from geodisagg.reconciliation import constrain, solve
from geodisagg.totals.placement import Total
from geodisagg.uncertainty import fields, spread
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields, Law, Places, scales_for
from geodisagg.uncertainty.measure import measure_fields
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.uncertainty.sums import MapError, Sums
from tests.uncertainty.drawing import draws

SIDE, UNIT_M, UNIT_HA = 48, 2000, 400.0
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
PLACES = Places(UNIT_M * np.column_stack([COLUMN, ROW]), np.full(SIDE**2, UNIT_M**2), ROW % 2)
AREA = pd.Series(UNIT_HA, range(SIDE**2))
PRIOR = pd.DataFrame({"a": 0.05 + 0.2 * ROW / SIDE, "b": 0.2, "OTHER": 0.75 - 0.2 * ROW / SIDE})
SCALES = scales_for(AREA.sum())


def squares(side):
    """Zones x units."""
    zone = ROW // side * (SIDE // side) + COLUMN // side
    return sparse.csr_array((np.ones(len(zone)), (zone, np.arange(len(zone)))))


def totals_of(shares, side, names=("a", "b"), sd=0.0):
    zones = [np.flatnonzero(row) for row in squares(side).toarray()]
    return [
        Total(f"{side}/{k}", name, tuple(name), units, UNIT_HA * hectares, sd)
        for k, units in enumerate(zones)
        for name in names
        for hectares in [shares[list(name)].to_numpy()[units].sum()]
    ]


def fields_of(level):
    return Fields(PLACES, SCALES, np.outer(Law(level).variances(SCALES), np.ones(3)))


def error_of(totals, level=0.03, **bounds):
    constraints = constrain(AREA, PRIOR.columns, totals, **bounds)
    shares = solve(PRIOR, constraints, variance=None, method="entropy").shares
    given = shares, AREA, Conditions.of(constraints, 5.0)
    sd = spread.standard_deviations(*given, PRIOR, 0.05 * PRIOR * (1 - PRIOR), Uncertainty())
    return MapError(*given, sd, fields_of(level))


def test_a_shifted_share_keeps_its_mean_and_has_the_stated_variance():
    share, variance = np.array([0.01, 0.2, 0.7]), 0.4
    field = variance**0.5 * stats.norm.ppf((np.arange(200_000)[:, None] + 0.5) / 200_000)
    moved = fields.shifted(share, field, variance)
    np.testing.assert_allclose(moved.mean(axis=0), share, rtol=1e-3)
    np.testing.assert_allclose(
        moved.var(axis=0), fields.shifted_variance(fields.sensitivity(share), variance), 0.01
    )


def test_a_sum_has_the_quantiles_and_the_mean_miss_of_its_beta_distribution():
    beta = stats.beta(2, 8, loc=100, scale=5000)
    sums = Sums(*np.array([[beta.mean()], [0.2 * 0.8 * 5000**2 / 10], [100], [5100]]))
    np.testing.assert_allclose(np.ravel(sums.interval(0.9, 5)), beta.interval(0.9))
    assert sums.expected_miss() == pytest.approx(beta.expect(lambda x: abs(x - beta.mean())))


@pytest.mark.parametrize(
    "totals",
    [
        pytest.param([], id="none"),
        pytest.param(totals_of(PRIOR, 24), id="exact"),
        pytest.param(totals_of(PRIOR, 24, sd=2000), id="inexact"),
        pytest.param(totals_of(PRIOR, 24, ["ab"]), id="of a group"),
    ],
)
def test_zones_vary_in_draws_as_their_intervals_say(totals):
    error, zones = error_of(totals), squares(8)
    drawn = np.array([draw.to_numpy() for draw in draws(error, 60)])
    hectares = UNIT_HA * np.array([zones @ draw for draw in drawn])
    sums = error.sums(zones, Uncertainty())
    low, high = sums.interval(0.9, 5)
    covered = ((low <= hectares) & (hectares <= high))[..., :2].mean(axis=(0, 1))
    np.testing.assert_allclose(covered, 0.9, atol=0.05)
    # Single units keep their mean and their sd.
    change = (drawn - error.shares) / error.sd
    np.testing.assert_allclose(change.mean(axis=(0, 1)), 0, atol=0.1)
    np.testing.assert_allclose(change.std(axis=(0, 1)), 1, atol=0.12)


def test_intervals_err_on_the_wide_side_where_only_a_parent_has_a_total():
    error, zones = error_of(totals_of(PRIOR, 48) + totals_of(PRIOR, 24, "a")), squares(8)
    hectares = UNIT_HA * np.array([zones @ draw["b"] for draw in draws(error, 60)])
    stated = error.sums(zones, Uncertainty()).variance[:, 1]
    assert 1 < np.sqrt(stated.mean() / hectares.var(axis=0).mean()) < 1.3


def test_fields_widen_zones_and_keep_draws_within_bounds_and_totals():
    totals, upper = totals_of(PRIOR, 24), pd.DataFrame(1.0, PRIOR.index, PRIOR.columns)
    upper["b"] = 0.3
    spreads = []
    for level in (0, 0.1):
        drawn = [*draws(error_of(totals, level, upper=upper), 10)]
        assert max(draw["b"].max() for draw in drawn) <= 0.3 + 1e-9
        np.testing.assert_allclose(squares(24) @ drawn[-1], squares(24) @ PRIOR)
        spreads.append(np.std([squares(8) @ (draw - PRIOR)["a"] for draw in drawn]))
    assert spreads[1] > 2 * spreads[0]


def test_only_what_exact_totals_give_has_no_width():
    error = error_of(totals_of(PRIOR, 48) + totals_of(PRIOR, 24, "a"))
    assert not error.sums(squares(48), Uncertainty()).variance.any()
    quarters = error.sums(squares(24), Uncertainty()).variance
    assert not quarters[:, 0].any() and quarters[:, 1:].all()


def test_a_zone_that_cuts_a_lone_unit_has_the_error_of_its_fields():
    """Half of a unit whose total is known: fields drawn without replacement."""
    shares, area = pd.DataFrame({"a": [0.3], "OTHER": 0.7}), pd.Series([5000.0])
    constraints = constrain(area, shares.columns, [Total("z", "a", ("a",), np.array([0]), 1500)])
    places = Places(np.zeros((1, 2)), np.array([5e7]), np.zeros(1, int))
    none = Fields(places, SCALES, np.zeros((len(SCALES), 2)))
    error = MapError(shares, area, Conditions.of(constraints, 5), 0 * shares, none)
    sums = error.sums(sparse.csr_array([[0.5]]), Uncertainty(heterogeneity=1))
    assert sums.variance[0, 0] == pytest.approx(25 * stats.hypergeom(1000, 300, 500).var(), 0.02)


def simulated(level, seed):
    """Shares whose covariance is the fields' own times the product of their sensitivities."""
    field = fields_of(level).draw(np.random.default_rng(seed))
    crops = (PRIOR + fields.sensitivity(PRIOR) * field)[["a", "b"]].clip(0.001, 0.499)
    return crops.assign(OTHER=1 - crops.sum(axis="columns"))


def measured(totals, **prior):
    notes, constraints = Notes(), constrain(AREA, PRIOR.columns, totals)
    found = measure_fields(Prior(PRIOR, 0 * PRIOR, **prior), constraints, PLACES, notes)
    return found.variance[:, :2], notes[-1].text


def ratio_to(level, variances):
    return np.mean([each[:3].sum() for each in variances]) / fields_of(level).variance[:3, :2].sum()


@pytest.mark.parametrize("level", [0.025, 0.07])
def test_totals_reveal_the_level(level):
    found = [measured(totals_of(simulated(level, seed), 6))[0] for seed in range(3)]
    assert 0.6 < ratio_to(level, found) < 1.5


@pytest.mark.parametrize("level", [0.015, 0.07])
def test_held_out_points_reveal_the_level(level):
    found = []
    for seed in range(3):
        rng, unit = np.random.default_rng(seed), np.tile(np.arange(SIDE**2), 4)
        drawn = rng.multinomial(1, simulated(level, seed).to_numpy()[unit]).argmax(axis=1)
        points = pd.DataFrame(PLACES.xy[unit], columns=["x", "y"]).assign(
            cover=PLACES.cover[unit], fold=np.arange(len(unit)) // SIDE**2
        )
        points["class"] = PRIOR.columns[drawn]
        found.append(measured([], held_out=HeldOut(points, PRIOR.iloc[unit]))[0])
    assert 0.5 < ratio_to(level, found) < 1.6


def test_totals_that_the_prior_learnt_from_are_judged_as_left_out():
    totals = totals_of(PRIOR, 6)
    unseen = totals_of(simulated(0.15, 0), 6)
    rows = [(total.zone, total.name, total.area_ha) for total in unseen]
    left_out = pd.DataFrame(rows, columns=["zone", "class", "predicted_ha"])
    seen = measured(totals)[0]
    assert ratio_to(Law().level, [seen]) > 0.3  # a perfect fit is not taken at its word
    assert (measured(totals, tables={"left_out": left_out})[0] > 3 * seen).all()


def test_one_region_gives_the_default_and_says_so():
    variance, text = measured(totals_of(PRIOR, 48))
    np.testing.assert_allclose(variance, fields_of(Law().level).variance[:, :2])
    assert "default size" in text


def test_an_anchor_shrinks_its_own_classes_and_the_wide_fields_most():
    left = measured([], anchor=Anchor(30_000, pd.Series({"a": 0.2}), PRIOR))[0] / measured([])[0]
    assert 0.6 < left[0, 0] < 1
    np.testing.assert_allclose([left[-1, 0], *left[:, 1]], [0.2] + [1] * len(SCALES))
