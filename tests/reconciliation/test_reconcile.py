"""The public function, with labelled tables."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geodisagg as gd

both_methods = pytest.mark.parametrize("method", ["shares", "entropy"])
CLASSES = ["wheat", "maize", "grass"]


@pytest.fixture
def given():
    rng = np.random.default_rng(0)
    units = list("abcdef")
    return {
        "prior": pd.DataFrame(rng.dirichlet([2, 2, 2], 6), units, CLASSES),
        "area": pd.Series([100.0, 200, 300, 400, 500, 600], units),
        "totals": pd.DataFrame([[300.0, 100], [500, 250]], ["north", "south"], CLASSES[:2]),
        "region": pd.Series(["north", "south"] * 3, units),  # 900 and 1,200 ha
        "variance": pd.DataFrame(rng.uniform(0.001, 0.02, (6, 3)), units, CLASSES),
        "upper": pd.DataFrame(rng.uniform(0.5, 1, (6, 3)), units, CLASSES),
    }


def hectares(given, **options):
    shares = gd.reconcile(**given, **options).shares
    assert_allclose(shares.sum(axis=1), 1)
    return shares.mul(given["area"], axis=0).groupby(given["region"]).sum()


@both_methods
def test_totals_are_met_and_the_free_class_takes_the_rest(given, method):
    assert_allclose(hectares(given, method=method), [[300, 100, 500], [500, 250, 450]])


def test_the_balance_has_a_row_for_each_total(given):
    result = gd.reconcile(**given)
    balance = result.balance.set_index(["zone", "class"])
    assert balance["target_ha"].to_dict() == given["totals"].stack().to_dict()
    assert_allclose(balance["allocated_ha"], balance["target_ha"])
    assert result.notes == []


@pytest.mark.parametrize("name", ["prior", "area", "totals", "region", "variance", "upper"])
def test_each_input_is_aligned_by_label(given, name):
    expected = gd.reconcile(**given).shares
    given[name] = given[name].iloc[::-1, ::-1] if given[name].ndim == 2 else given[name].iloc[::-1]
    assert_frame_equal(gd.reconcile(**given).shares, expected.reindex_like(given["prior"]))


@both_methods
def test_an_unknown_total_is_free_and_not_zero(given, method):
    del given["upper"]
    given["totals"].loc["north"] = np.nan
    given["totals"].loc["south", "maize"] = np.nan
    result = gd.reconcile(**given, method=method)
    north = given["region"] == "north"
    assert_frame_equal(result.shares[north], given["prior"][north])
    assert (result.shares["maize"][~north] > 0).any()
    assert result.balance["allocated_ha"].tolist() == pytest.approx([500])


def test_nullable_columns_are_read_like_floats(given):
    given["totals"].loc["south", "maize"] = np.nan
    nullable = {name: table.convert_dtypes() for name, table in given.items()}
    assert_allclose(gd.reconcile(**nullable).shares, gd.reconcile(**given).shares)


@both_methods
@pytest.mark.parametrize("totals", [None, pd.Series({"wheat": 2100.0})])
def test_a_single_class_takes_all_the_land(given, totals, method):
    result = gd.reconcile(given["prior"][["wheat"]], given["area"], totals, method=method)
    assert_allclose(result.shares, 1)


@both_methods
def test_crops_may_fill_a_region_exactly(given, method):
    given["totals"].loc["north"] = [500, 400]
    assert_allclose(hectares(given, method=method).loc["north"], [500, 400, 0], atol=1e-6)
    assert gd.reconcile(**given, method=method).notes == []


def test_the_default_variance_is_binomial_over_area(given):
    prior = given["prior"]
    binomial = (prior * (1 - prior)).div(given["area"], axis=0)
    assert_frame_equal(
        gd.reconcile(**given | {"variance": None}).shares,
        gd.reconcile(**given | {"variance": binomial}).shares,
    )


@both_methods
def test_inputs_are_unchanged(given, method):
    given["totals"] *= 3
    before = deepcopy(given)
    gd.reconcile(**given, method=method, conflicts="relax")
    assert all(given[name].equals(before[name]) for name in given)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("prior", lambda x: x.to_numpy(), "prior is a ndarray. Give a pandas DataFrame"),
        ("prior", lambda x: x * np.nan, "prior is nan for unit a and class wheat"),
        ("prior", lambda x: x.assign(maize="much"), "prior must hold only numbers"),
        ("prior", lambda x: x.rename({"b": "a"}), "prior repeats the units a"),
        ("prior", lambda x: x.iloc[:0], "prior is empty"),
        ("area", lambda x: x.drop("c"), "area lacks the units c"),
        ("area", lambda x: x.replace(200, 0), "area is 0 for unit b"),
        ("variance", lambda x: x.assign(maize=-1), "variance is -1 for unit a and class maize"),
        ("variance", lambda x: x.assign(rye=1), "variance has the unknown classes rye"),
        ("upper", lambda x: x / 10, "upper bounds add up to less than one"),
        ("region", lambda x: None, "totals has 2 regions. Pass region="),
        ("region", lambda x: x.mask(x.index == "d"), "region is missing for the units d"),
        ("totals", lambda x: x.rename({"north": "North"}), "North, .* Did you mean 'north'"),
        ("totals", lambda x: x.rename(columns={"maize": "maze"}), "Did you mean 'maize'"),
        ("totals", lambda x: x.drop("south"), "no row for the regions south"),
        ("totals", lambda x: x.replace(250, -9), "maize in south is -9 ha"),
        ("totals", lambda x: x.loc["north"], "Give a DataFrame of regions x classes"),
        ("method", lambda x: "entrophy", "Did you mean 'entropy'"),
        ("conflicts", lambda x: "relaxed", "Did you mean 'relax'"),
    ],
)
def test_bad_input_is_named(given, name, spoil, message):
    given[name] = spoil(given.get(name))
    with pytest.raises(gd.InputError, match=message):
        gd.reconcile(**given)
