from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from geodisagg.errors import InputError
from geodisagg.models.tobit.carry_over import CarryOver, fit_carry_over, forecast_errors
from tests.models.tobit.panels import simulate, unbalance
from tests.models.tobit.test_tobit import USES, model
from tests.models.tobit.test_tobit_numerics import nearest


@pytest.fixture(scope="module")
def drifting():
    return simulate(0, units=600, periods=9, permanence=0.2, carry=0.8, intercept=0.05)[:2]


@pytest.fixture(scope="module")
def fit(drifting):
    panel, graph = drifting
    return model(panel[panel.year < 2008], graph).fit()


def test_forecasts_by_hand_with_a_gap_a_newcomer_and_an_island():
    weights = sparse.csr_array([[0, 0.5, 0.5], [1, 0, 0], [0, 0, 0]])
    errors = np.array([[1, 2, np.nan], [np.nan, 4, 8], [np.nan] * 3])
    found = forecast_errors(errors, weights, CarryOver(0.4, 0.2, 0.1, 0.2))
    # The second step starts from latest errors of 1.2, 4 and 8, and means of 1.1, 3 and 8.
    expected = [[np.nan] * 3, [1.2, 1.5, np.nan], [0.48 + 0.22 + 0.6 + 1.1, 2.54, 7.2]]
    np.testing.assert_allclose(found, expected)


def test_the_weights_are_least_squares_and_are_recovered_across_gaps():
    rng, weights, truth = np.random.default_rng(1), nearest(3000), [0.5, 0.3, 0.3, -0.2]
    errors, terms = rng.normal(size=(15, 3000)), []
    mean = errors[0]
    for before, now in pairwise(errors):
        mean = (mean + before) / 2
        terms.append(np.column_stack([before, mean, weights @ before, weights @ mean]))
        now += terms[-1] @ truth
    peer = np.linalg.lstsq(np.vstack(terms), errors[1:].ravel())[0]
    assert fit_carry_over(errors, weights) == pytest.approx(tuple(peer), abs=1e-3)
    errors[rng.random(errors.shape) < 0.3] = np.nan
    assert fit_carry_over(errors, weights) == pytest.approx(tuple(truth), abs=0.06)


def test_errors_that_grow_are_not_forecast_to_grow_for_ever():
    errors = np.outer(1.3 ** np.arange(6), np.random.default_rng(2).normal(size=100))
    assert sum(fit_carry_over(errors, nearest(100))) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("lose", [lambda rows: rows, unbalance])
def test_d_beats_the_fixed_effect_and_no_change_when_errors_drift(drifting, lose):
    panel, graph = drifting
    past, future = lose(panel[panel.year < 2008]), panel[panel.year == 2008].set_index("cell")
    fit = model(past, graph).fit()
    forecasts = {p: fit.predict(future, predictor=p) for p in "CD"}
    forecasts["no change"] = past.groupby("cell").last()
    errors = {p: np.mean((f[USES] - future[USES]) ** 2) for p, f in forecasts.items()}
    assert errors["D"] < 0.95 * min(errors["C"], errors["no change"])
    assert forecasts["D"].min(axis=None) >= 0
    np.testing.assert_allclose(forecasts["D"].sum(axis=1), 1)


def test_d_is_b_before_any_history_and_long_after_it(drifting, fit):
    rows = drifting[0].query("year == 2000")
    for table in rows, rows.assign(year=2500):
        d, b = (fit.predict(table, predictor=p) for p in "DB")
        np.testing.assert_allclose(d, b, atol=1e-6)


def test_a_row_s_forecast_does_not_depend_on_the_other_rows(drifting, fit):
    some = drifting[0].sample(50, random_state=0)
    expected = fit.predict(drifting[0], predictor="D").loc[some.index]
    pd.testing.assert_frame_equal(fit.predict(some, predictor="D"), expected)


def test_steps_follow_the_calendar(drifting, fit):
    panel, graph = drifting
    spaced = panel.assign(year=5 * panel.year)
    other = model(spaced[panel.year < 2008], graph).fit()
    np.testing.assert_allclose(
        *(f.predict(p, predictor="D") for f, p in ((other, spaced), (fit, panel)))
    )
    with pytest.raises(InputError, match=r"in steps of 5, .* does not reach 10041"):
        other.predict(spaced.assign(year=10041), predictor="D")

    skipped = panel.year == 2004
    absent = model(panel[~skipped], graph, "arable ~ rain").fit()
    blank = model(panel.assign(arable=panel.arable.mask(skipped)), graph, "arable ~ rain").fit()
    np.testing.assert_allclose(absent.carry_over(), blank.carry_over(), atol=1e-4)


def test_two_periods_give_a_forecast(drifting):
    panel, graph = drifting
    fit, future = model(panel[panel.year < 2002], graph).fit(), panel[panel.year == 2002]
    d, b = (np.mean((fit.predict(future, predictor=p)[USES] - future[USES]) ** 2) for p in "DB")
    assert d < 0.6 * b


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.drop(columns="year"), {}, "no column 'year'"),
        (lambda p: p.assign(year=1999), {}, "does not reach 1999"),
        (lambda p: p.assign(year=20080), {}, "does not reach 20080"),
        (lambda p: p.assign(year=2008.5), {}, "must hold whole numbers"),
        (lambda p: p.assign(year=pd.Timestamp("2008")), {}, "must hold whole numbers"),
        (lambda p: p.assign(year="2008/09"), {}, "must hold whole numbers"),
        (lambda p: p.assign(cell=999), {}, "cell 999 .* no history"),
        (lambda p: p, {"kind": "latent"}, "no kind 'latent'"),
    ],
)
def test_bad_input_is_named(drifting, fit, change, options, message):
    with pytest.raises(InputError, match=message):
        fit.predict(change(drifting[0].head()), predictor="D", **options)
