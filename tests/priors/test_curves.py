from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from geodisagg import InputError
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.priors.curves import response_curves, select_curve
from geodisagg.priors.interface import Evidence, Prior
from geodisagg.priors.kempen import KempenModel, kempen_prior
from tests.priors.test_kempen import SLOPE, WHEAT, evidence  # noqa: F401


def formula(units, layers):
    """Shares that add up to two."""
    wheat = layers["slope"] / 100 + layers["rain"] / 1e4 + 0.1 * (layers["soil"] == "sand")
    wheat = wheat.where(units["cover"] < 300, 0)
    return 2 * pd.DataFrame({"wheat": wheat, "OTHER": 1 - wheat})


def curves(rows, predict=formula):
    table = pd.DataFrame(rows, columns=["region", "cover", "area_ha", "slope", "rain", "soil"])
    table = table.assign(x=0.0, y=0.0).astype({"soil": "category"}).set_axis(table.index + 7)
    units, layers = table.drop(columns=["slope", "rain", "soil"]), table[["slope", "rain", "soil"]]
    shares = formula(units, layers)
    known = Evidence(units, layers, units[:0], layers[:0], None, ["wheat", "OTHER"])
    return response_curves(known, Prior(shares, shares * 0, predict=predict))


ROWS = [
    ("W", 211, 10.0, 0, 400, "clay"),
    ("W", 211, 30.0, 8, 800, "sand"),
    ("E", 211, 60.0, 4, 1000, "clay"),
    ("E", 211, 60.0, 20, 1000, "clay"),
]


def test_one_layer_varies_and_the_others_are_typical():
    curve = select_curve(curves(ROWS), "slope", "W", 211)
    assert curve.index.name == "slope"
    np.testing.assert_allclose(curve.index, np.arange(9))
    np.testing.assert_allclose(curve["wheat"], np.arange(9) / 100 + 0.07 + 0.1)
    np.testing.assert_allclose(curve.sum(axis=1), 1)
    assert list(select_curve(curves(ROWS), "rain", "E", "211").index) == [1000]


def test_the_average_weighs_by_area_and_does_not_extrapolate():
    curve = select_curve(curves(ROWS), "slope")
    slope = curve.index.to_numpy()
    west, east = slope.clip(0, 8) / 100 + 0.17, slope.clip(4, 20) / 100 + 0.1
    assert (slope[0], slope[-1]) == (0, 20)
    np.testing.assert_allclose(curve["wheat"], 0.25 * west + 0.75 * east)


def test_covers_are_chosen_by_cropland():
    more = [("W", cover, cover, 5, 500, "clay") for cover in (1, 2, 3, 4, 5000)]
    assert set(curves(ROWS + more).query("region == 'W'")["cover"]) == {211, 2, 3, 4}


def test_many_regions_fit_the_budget_in_one_call():
    calls = []
    rows = [(f"R{r}", c, 1.0, v, v, "clay") for r in range(900) for c in range(4) for v in (0, 9)]
    table = curves(rows, lambda *tables: calls.append(1) or formula(*tables))
    assert len(calls) == 1
    assert len(table) <= 50_000
    assert table["region"].nunique() == 900


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (["slop"], "Did you mean 'slope'"),
        (["soil"], "numeric layers"),
        (["slope", "N"], "Choose from: E, W"),
        (["slope", "W", 999], "cover '999' has no response curve in W"),
    ],
)
def test_an_unknown_choice_is_refused(choice, message):
    with pytest.raises(InputError, match=message):
        select_curve(curves(ROWS), *choice)


def test_a_prior_that_cannot_predict_has_no_curves():
    table = curves(ROWS, predict=None)
    assert list(table) == list(curves(ROWS))
    with pytest.raises(InputError, match="no response curves"):
        select_curve(table, "slope")


def test_local_logits_recover_the_true_curve(evidence):  # noqa: F811
    sandy = evidence.unit_layers.copy()
    sandy.loc[:, "class"] = "sand"
    known = replace(evidence, unit_layers=sandy)
    prior = kempen_prior(known, KempenModel(bandwidth=1e6), SERIAL, Notes())
    pd.testing.assert_frame_equal(prior.predict(known.units, sandy), prior.shares)
    curve = select_curve(response_curves(known, prior), SLOPE, "W", 211)
    np.testing.assert_allclose(curve[WHEAT], expit(2 - 0.2 * curve.index.to_numpy()), atol=0.04)
