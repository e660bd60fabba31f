from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geodisagg as gd
from benchmarks.projection import covered, hindcast, plain_logit, synthetic_world
from geodisagg.models import TransitionModel
from tests.projection.worlds import table

UNITS, HISTORY = synthetic_world(20, 2, np.random.default_rng(0))
MAPS = [flows.groupby("unit").sum() for flows in HISTORY]


@cache
def learnt():
    return gd.fit_transitions(HISTORY[0], UNITS, ["slope"])


def test_the_map_itself_improves_a_hindcast():
    flows = HISTORY[0].assign(urban=0.0)
    flows.loc[(0, "urban"), :] = [0, 0, 0, 1]
    ours, plain = (
        gd.score_flows(hindcast(model, HISTORY[1], UNITS).flows.loc[1], HISTORY[1])
        for model in (learnt(), plain_logit(flows, UNITS, "slope", "urban"))
    )
    assert ours["rmse_ha"] < 0.95 * plain["rmse_ha"]


def test_the_surroundings_follow_the_map_from_period_to_period():
    both = gd.project(MAPS[0], learnt(), units=UNITS, periods=[1, 2])
    second = gd.project(both.areas[1], learnt(), units=UNITS, periods=[2])
    assert_allclose(second.areas[2], both.areas[2])
    rates = [both.flows.loc[p].div(both.flows.loc[p].sum(axis=1), axis=0) for p in (1, 2)]
    assert (rates[0] - rates[1]).abs().max(axis=None) > 0.01


def test_intervals_hold_a_synthetic_truth_at_their_rate():
    future = gd.project(MAPS[0], learnt(), units=UNITS, periods=[1], draws=39)
    assert 0.86 < covered(future, 1, MAPS[1]).mean(axis=None) < 0.94


def test_each_draw_keeps_the_targets_the_restrictions_and_its_seed():
    closed = pd.Series(1.0 * (UNITS["x"] > 9))
    targets = table((1, None, None, "crop", MAPS[0]["crop"].sum() + 2000))
    options = {"units": UNITS, "draws": 2, "restrictions": {("forest", None): closed}}
    first, again = (gd.project(MAPS[0], learnt(), targets, **options).draws[1] for _ in "ab")
    assert_allclose(first[:, :, 0].sum(axis=1), targets["area"][0])
    assert_allclose(first.sum(axis=2), 100)
    assert (first[:, closed == 0, 2] >= MAPS[0]["forest"][closed == 0].values - 1e-6).all()
    assert (first == again).all() and np.abs(first[0] - first[1]).max() > 5


def test_land_that_changes_whole_is_drawn_whole():
    cells = pd.DataFrame({"x": range(400), "y": 0, "use": "crop", "ha": 1.0})
    after = cells["use"].mask(cells["x"] % 4 == 0, "urban")
    model = gd.fit_transitions(gd.observed_flows(cells["use"], after, 1), cells)
    drawn = gd.project(cells["use"], model, units=cells, area=cells["ha"], periods=[1], draws=5)
    assert set(drawn.draws[1].ravel()) == {0, 1}
    assert drawn.draws[1][:, :, 1].mean() == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("uses", [[3, 1, 2], ["a b", "A-B", 'new `"use']], ids=["numbers", "text"])
def test_awkward_labels_and_a_new_use_pass_from_the_fit_to_the_file(tmp_path, uses):
    rng = np.random.default_rng(0)
    cells = UNITS.set_index(["x", "y"], drop=False).rename_axis(["row", "column"])
    cells = cells.rename(columns={"slope": "slope (%)"})
    before = pd.Series(rng.choice(uses[:2], 400), cells.index)
    after = before.mask(rng.random(400) < 0.3, rng.choice(uses, 400))
    flows = gd.observed_flows(before, after, 1)
    model = gd.fit_transitions(flows, cells, ["slope (%)"], irreversible=uses[2:], shrinkage=1)
    area = pd.Series(1.0, cells.index)
    future = gd.project(before, model, units=cells, area=area, periods=[1], draws=2)
    future.to_geopackage(tmp_path / "a.gpkg")
    loaded = gd.load(tmp_path / "a.gpkg")
    assert_allclose(loaded.areas[1].sum()[uses], flows.sum()[uses], rtol=1e-4)
    assert gd.score_flows(loaded.flows.loc[1], flows)["placed"] > 0.1


def test_change_beyond_the_expected_is_spread_over_the_likely_land():
    chance = {"hot": 100, "mild": 40, "cold": 1}
    rows = [(k, e, n) for k, c in chance.items() for e, n in [("urban", c), ("crop", 1e5 - c)]]
    plots = pd.DataFrame(rows, columns=["kind", "end", "n"]).assign(start="crop")
    model = TransitionModel("end ~ kind", plots, irreversible=["urban"], sample_weights="n").fit()
    units = pd.DataFrame({"kind": list(chance), "crop": 1e5})

    def built(area, spread):
        targets = table((1, None, None, "urban", area))
        return gd.project(units[["crop"]], model, targets, units=units, spread=spread).areas[1]

    # The mean is 47, so an excess of 880 is shared as 47 to 40 to 1.
    assert_allclose(built(141 + 880, True)["urban"], [570, 440, 11], rtol=0.01)
    assert_allclose(built(1410, None)["urban"], [1000, 400, 10], rtol=0.01)
    assert_allclose(built(70, True), built(70, False))


def test_the_scores_are_the_counts_of_three_maps():
    before = pd.Series(list("aaaaaaaabb"))
    observed = gd.observed_flows(before, pd.Series(list("bbbcbaaabb")), 2)
    predicted = gd.observed_flows(before, pd.Series(list("bbabacaaab")), 2)
    scores = gd.score_flows(predicted, observed)
    assert scores.filter(regex="hits|misses|alarms").tolist() == [4, 2, 4, 4]
    assert_allclose(scores[:3], [2 / 7, 2 / 5, (6 * 4 / 20) ** 0.5])
    assert_allclose(gd.score_flows(observed, observed)[:3], [1, 1, 0])


def test_whole_scores_give_the_change_to_the_likeliest_units():
    observed = gd.observed_flows(pd.Series(list("aaaa")), pd.Series(list("abab")), 1)
    chance = np.array([0.3, 0.7, 0.4, 0.6])
    predicted = observed.assign(a=1 - chance, b=chance)
    assert gd.score_flows(predicted, observed)["placed"] == pytest.approx(0.65)
    assert gd.score_flows(predicted, observed, whole=True)["figure_of_merit"] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.fit_transitions(MAPS[0], UNITS), "indexed by unit and starting use"),
        (lambda: gd.fit_transitions(-HISTORY[0], UNITS), "negative area"),
        (lambda: gd.fit_transitions(HISTORY[0], UNITS[1:]), "lacks the units"),
        (lambda: gd.fit_transitions(HISTORY[0], UNITS, ["slop"]), "no column 'slop'"),
        (lambda: gd.fit_transitions(HISTORY[0], UNITS, "end ~ slope"), "right of the '~'"),
        (lambda: gd.fit_transitions(HISTORY[0], UNITS.assign(block=1), "block"), "Rename"),
        (lambda: gd.fit_transitions(HISTORY[0], UNITS[["slope"]]), "need a geometry"),
        (lambda: gd.score_flows(*HISTORY), "start with other land"),
        (lambda: gd.project(MAPS[0], learnt().result, units=UNITS, draws=9), "fit_transitions"),
        (lambda: gd.project(MAPS[0], learnt(), units=UNITS, draws=-1), "whole number"),
        (lambda: gd.project(MAPS[0], learnt(), units=UNITS, periods=[1]).interval(1), "no draws"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(gd.InputError, match=message):
        call()
