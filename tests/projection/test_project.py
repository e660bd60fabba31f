import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import root
from scipy.special import softmax

import geodisagg as gd
from tests.projection.worlds import USES, fitted, landscape, table

UNITS, START = landscape()
TARGETS = table(
    (2040, None, None, "urban", 2400),
    (2040, "east", None, "forest", 2000),
    (2040, "west", None, "forest", np.nan),
    (2030, "west", "forest", "crop", 700),
    (2030, "east", "crop", "urban", 0),
    (2030, "west", None, "crop", 3000),
)


def project(targets=TARGETS, start=START, **options):
    options = {"units": UNITS, "region": UNITS["region"]} | options
    return gd.project(start, fitted(), targets, **options)


def step(units=UNITS):
    """The model's probabilities: units x start x end."""
    return np.stack([fitted().predict(units.assign(start=use))[USES] for use in USES], axis=1)


def advanced(areas, probability):
    return np.einsum("us,use->ue", areas, probability)


def test_without_targets_the_map_follows_the_models_markov_chain():
    result = project(None, periods=["soon", "late"])
    assert_allclose(result.areas["late"], advanced(advanced(START, step()), step()))
    assert result.balance.empty


@pytest.mark.parametrize("method", ["entropy", "shares"])
def test_targets_are_met_and_land_is_kept(method):
    result = project(method=method)
    first, second = (result.areas[year].groupby(UNITS["region"]).sum() for year in (2030, 2040))
    moved = result.transitions.set_index(["period", "region", "start", "end"])["area_ha"]
    assert_allclose([first.crop.west, second.forest.east, second.urban.sum()], [3000, 2000, 2400])
    assert_allclose(moved[2030, "west", "forest", "crop"], 700)
    assert moved[2030, "east", "crop", "urban"] == 0
    assert_allclose(result.areas[2040].sum(axis=1), 100)
    assert_allclose(result.balance["allocated_ha"], [700, 0, 3000, 2400, 2000])
    expected = (START["forest"] * step()[:, 1, 0])[UNITS["region"] == "west"].sum()
    assert_allclose(result.balance["unconstrained_ha"][0], expected)
    assert not result.notes

    flows = result.flows.loc[2040]
    assert_allclose(flows.sum(axis=1).unstack().loc[UNITS.index, USES], result.areas[2030])
    assert not flows.xs("urban", level="start")[["crop", "forest"]].any(axis=None)
    assert not flows.xs("forest", level="start")["urban"].any()


def test_entropy_is_a_shift_of_the_logits_constants():
    def shifted(constants):
        with np.errstate(divide="ignore"):
            return advanced(START, softmax(np.log(step()) + np.r_[0, constants], axis=2))

    constants = root(lambda c: shifted(c).sum(axis=0)[1:] - [4000, 2500], [0, 0]).x
    targets = pd.DataFrame({"period": 1, "end": ["forest", "urban"], "area": [4000, 2500]})
    assert_allclose(project(targets).areas[1], shifted(constants), rtol=1e-6)


def test_order_does_not_matter_and_inputs_are_unchanged():
    start, targets, units = (
        START.iloc[::-1, ::-1],
        TARGETS[::-1],
        UNITS.sample(frac=1, random_state=0),
    )
    copies = start.copy(), targets.copy(), units.copy()
    areas = project(targets, start, units=units).areas[2040]
    assert_allclose(areas.loc[UNITS.index, USES], project().areas[2040], atol=1e-7)
    for given, copy in zip((start, targets, units), copies, strict=True):
        assert_frame_equal(given, copy)


def test_one_use_per_unit_takes_its_area_from_the_polygons_and_gains_new_uses():
    start = pd.Series(["crop", "forest"] * 60, UNITS.index)
    result = project(table((1, None, None, "urban", 500)), start)
    assert_allclose(result.start.sum()[USES], [6000, 6000, 0], rtol=1e-4)
    assert_allclose(result.areas[1]["urban"][start == "crop"].sum(), 500)
    given = project(None, start, area=pd.Series(2.0, UNITS.index), periods=[1])
    assert_allclose(given.areas[1].sum(axis=1), 2)


def test_a_unit_without_land_stays_on_the_map():
    start = START.mul(UNITS.index != "u3", axis=0)
    last = project(start=start).map(2040)
    assert last.loc["u3", "area_ha"] == 0
    assert list(last.index[last["dominant"].isna()]) == ["u3"]


def test_covariates_change_by_period_or_with_the_map():
    steeper = UNITS[["slope"]] + 1
    by_period = project(None, periods=[1, 2], covariates={1: UNITS[["slope"]], 2: steeper[::-1]})
    assert_allclose(by_period.areas[2], advanced(advanced(START, step()), step(steeper)))

    def from_map(period, areas):
        return pd.DataFrame({"slope": period * areas["forest"] / 50})

    fed_back = project(None, periods=[1, 2], covariates=from_map).areas
    assert_allclose(fed_back[2], advanced(fed_back[1], step(from_map(2, fed_back[1]))))


@pytest.mark.parametrize("method", ["entropy", "shares"])
def test_restrictions_hold_while_targets_are_met(method):
    park, steep = UNITS.index.isin(UNITS.index[:20]), UNITS["slope"] > 0.5
    restrictions = {
        ("forest", None): pd.Series(np.where(park, 0.01, 1), UNITS.index)[::-1],
        ("crop", "urban"): 1.0 - steep,
        "urban": 0.25,
        "crop": 0.7,
    }
    targets = table((1, None, None, "urban", 2200), (1, None, None, "crop", 6000))
    result = project(targets, restrictions=restrictions, method=method)
    end, flows = result.areas[1], result.flows.loc[1]
    assert_allclose(end.sum()[["urban", "crop"]], [2200, 6000])
    assert_allclose(end["urban"][steep], START["urban"][steep])
    kept = flows.xs("forest", level="start")["forest"] / START["forest"]
    assert kept[UNITS.index[park]].min() == pytest.approx(0.99)
    assert (end["urban"] - START["urban"].clip(lower=25)).max() == pytest.approx(0, abs=1e-9)
    assert (end["crop"] <= START["crop"].clip(lower=70) + 1e-9).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, None, None, "urban", 100)], "urban in all units is to be 100 ha, but .* cannot end"),
        ([(1, "east", "forest", "urban", 50)], "forest to urban in east .* only 0 ha"),
        ([(1, None, "forest", "crop", 9000)], r"to be 9,000 ha, but only 5,\d{3} ha"),
        ([(1, None, None, "crop", 8000), (1, None, None, "forest", 8000)], "Each fits alone"),
    ],
)
def test_conflicts_are_refused_or_relaxed(rows, message):
    with pytest.raises(gd.ConflictError, match=message):
        project(table(*rows))
    relaxed = project(table(*rows), conflicts="relax")
    assert [note.level for note in relaxed.notes] == ["warning"]
    assert_allclose(relaxed.balance["allocated_ha"], relaxed.balance["adjusted_ha"], atol=1e-6)
    assert (relaxed.areas[1]["urban"] >= START["urban"] - 1e-9).all()


@pytest.mark.parametrize("method", ["entropy", "shares"])
def test_an_unseen_transition_can_be_allowed_and_happens_only_on_demand(method):
    targets = table((1, "east", "forest", "urban", 50))
    flows = project(targets, allow=[("forest", "urban")], method=method).flows.loc[1]
    built = flows.xs("forest", level="start")["urban"].groupby(UNITS["region"]).sum()
    assert_allclose(built[["east", "west"]], [50, 0], atol=1e-6)


def test_rounding_is_absorbed_with_a_note():
    result = project(table(*[(1, None, None, use, 4010) for use in USES]))
    assert_allclose(result.areas[1].sum(), 4000)
    assert [note.level for note in result.notes] == ["info"]


def test_a_use_can_be_emptied_and_refilled():
    targets = table((1, None, None, "forest", 0), (2, None, "crop", "forest", 300))
    areas = project(targets).areas
    assert not areas[1]["forest"].any()
    assert_allclose(areas[2]["forest"].sum(), 300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": TARGETS.rename(columns={"region": "regoin"})}, "Did you mean 'region'"),
        ({"targets": TARGETS.drop(columns="area")}, "lacks the columns area"),
        ({"targets": TARGETS.replace("urban", "urbane")}, "unknown end 'urbane'"),
        ({"targets": TARGETS.replace("east", "eats")}, "unknown region 'eats'"),
        ({"targets": TARGETS.replace(700, -7)}, "such as -7"),
        ({"targets": pd.concat([TARGETS, TARGETS[:1]])}, "repeat an earlier"),
        ({"targets": TARGETS.astype({"period": str})}, "Pass periods="),
        ({"targets": None}, "no period"),
        ({"periods": [2030]}, "unknown period '2040'"),
        ({"region": None}, "Pass region="),
        ({"region": UNITS["region"][1:]}, "region lacks the units u0"),
        ({"start": START[1:]}, "start lacks the units u0"),
        ({"units": UNITS[1:]}, "start has land in u0"),
        ({"start": START.mask(START > 50)}, "start is nan"),
        ({"start": START.idxmax(axis=1), "units": UNITS[["slope"]]}, "no hectares"),
        ({"start": START.assign(water=1.0)}, "water"),
        ({"units": UNITS.drop(columns="slope")}, "no column 'slope'"),
        ({"covariates": {2030: UNITS}}, "covariates lacks 2040"),
        ({"covariates": lambda *_: START}, "'crop', which is not a column"),
        ({"restrictions": {"crops": 0}}, "Did you mean 'crop'"),
        ({"restrictions": {"crop": 30}}, "fractions from 0 to 1"),
        ({"restrictions": {"crop": UNITS["slope"] > 0}}, "allowed or forbidden"),
        ({"restrictions": {("crop", "crop"): 0}}, "always keep"),
        ({"allow": [("urban", "crop")]}, "urban is irreversible"),
        ({"allow": ("forest", "urban")}, "Give pairs"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(gd.InputError, match=message):
        project(**options)
