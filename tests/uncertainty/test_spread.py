"""The spread, intervals and draws, against simulated truths and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

from geodisagg.reconciliation import constrain, solve
from geodisagg.totals.placement import Total
from geodisagg.uncertainty import spread
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields, Places, Scale
from geodisagg.uncertainty.intervals import intervals
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.uncertainty.sums import MapError
from tests.uncertainty.drawing import draws

INDEPENDENT = Uncertainty(field_ha=1, heterogeneity=1)


class Case:
    """A reconciled problem whose prior has the variance of a Dirichlet distribution."""

    def __init__(self, prior, area, totals=(), error=0.0, settings=INDEPENDENT, **bounds):
        prior = pd.DataFrame(prior).rename(columns=dict(enumerate("abcd")))
        bounds = {name: pd.DataFrame(rows, columns=prior.columns) for name, rows in bounds.items()}
        area = pd.Series(area, prior.index, dtype=float)
        constraints = constrain(area, prior.columns, totals, **bounds)
        self.shares = solve(prior, constraints, variance=None, method="entropy").shares
        conditions = Conditions.of(constraints, settings.field_ha)
        self.given = (self.shares, area, conditions)
        variance = error * prior * (1 - prior)
        self.sd = spread.standard_deviations(*self.given, prior, variance, settings)

    def intervals(self, level=0.9):
        return [end.to_numpy() for end in intervals(*self.given, self.sd, level)]

    def error(self):
        """With no error that units share."""
        count, classes = self.shares.shape
        places = Places(np.zeros((count, 2)), np.zeros(count), np.zeros(count, int))
        fields = Fields(places, [Scale(1000, False)], np.zeros((1, classes)))
        return MapError(*self.given, self.sd, fields)

    def draws(self, n):
        return np.array([draw.to_numpy() for draw in draws(self.error(), n)])


def total(classes, units, hectares, sd=0.0):
    return Total(str(units), classes, tuple(classes), np.array(units), hectares, sd)


def test_without_totals_the_sd_is_that_of_a_beta_binomial():
    prior, fields = np.array([[0.1, 0.3, 0.6]] * 3), np.array([2, 10, 500])
    expected = stats.betabinom(fields[:, None], 9 * prior, 9 * (1 - prior)).std() / fields[:, None]
    np.testing.assert_allclose(Case(prior, fields - 1, error=0.1).sd, expected)


def test_a_total_narrows_the_sd_like_drawing_fields_without_replacement():
    case = Case([[0.3, 0.7]] * 4, 999, [total("a", range(4), 0.3 * 4 * 999)])
    expected = stats.hypergeom(4000, 1200, 1000).std() / 1000
    np.testing.assert_allclose(case.sd, expected, rtol=1e-3)


def test_a_rare_class_has_the_sd_of_a_dirichlet_split_of_its_total():
    case = Case([[0.001, 0.999]] * 5, 1000, [total("a", range(5), 5)], error=0.01)
    concentration = 1 / (0.01 + 0.99 / 1001) - 1
    expected = 0.005 * np.sqrt(stats.dirichlet([0.001 * concentration] * 5).var())
    np.testing.assert_allclose(case.sd["a"], expected, rtol=0.01)
    assert case.intervals(0.99)[1][:, 0].max() <= 0.005 + 1e-12


def test_the_error_of_the_logit_carries_over_to_the_reconciled_share():
    logits = np.random.default_rng(0).normal(logit(0.05), 0.1, 100_000)
    before, after = expit(logits), expit(logits + 2)
    moments = (np.full((1, 1), value) for value in (before.mean(), before.var(), after.mean()))
    found = spread.dispersion(*moments, 0.0) * after.mean() * (1 - after.mean())
    assert found.item() == pytest.approx(after.var(), rel=0.02)


@pytest.mark.parametrize(
    ("totals", "bounds"),
    [
        ([total("a", [0, 1, 2], 0)], {}),
        ([total("a", [0], 20)], {}),
        ([total("a", [0, 1, 2], 70), total("a", [1, 2], 40)], {}),
        ([total("bc", [0], 60)], {}),
        ([total("a", [0, 1, 2], 20)], {"upper": [[1, 1, 1], [0, 1, 1], [0, 1, 1]]}),
        ([], {"lower": [[0.4, 0, 0]] * 3, "upper": [[0.4, 1, 1]] * 3}),
    ],
    ids=["zero", "one unit", "by difference", "by adding up", "one open unit", "fixed"],
)
def test_a_share_that_is_known_has_no_spread(totals, bounds):
    case = Case([[0.2, 0.3, 0.5]] * 3, 100, totals, error=0.1, **bounds)
    assert case.sd.loc[0, "a"] == 0
    assert case.sd.loc[0, "b"] > 0.05
    known = [end[0, 0] for end in case.intervals()] + list(case.draws(5)[:, 0, 0])
    np.testing.assert_allclose(known, case.shares.loc[0, "a"], atol=1e-9)


def test_draws_keep_the_mean_of_shares_at_and_near_a_bound():
    upper = [[0.1, 1, 1], [0.32, 1, 1]]
    case = Case([[0.3, 0.3, 0.4]] * 2, 100, error=0.3, upper=upper)
    at, near = case.draws(1000)[:, :, 0].T
    np.testing.assert_allclose(at, 0.1)
    assert near.max() <= 0.32
    assert near.mean() == pytest.approx(0.3, abs=0.007)
    assert near.std() == pytest.approx(case.sd.loc[1, "a"], rel=0.15)


def test_an_inexact_total_adds_its_precision():
    loose = Case([[0.4, 0.6]], 400).sd.loc[0, "a"]
    case = Case([[0.4, 0.6]], 400, [total("a", [0], 160, sd=8)])
    expected = (loose**-2 + (8 / 400) ** -2) ** -0.5
    assert case.sd.loc[0, "a"] == pytest.approx(expected)
    assert case.draws(400)[:, 0, 0].std() == pytest.approx(expected, rel=0.1)


@pytest.fixture(scope="module")
def simulated():
    """Units of 2 to 300 fields, whose crops are drawn around an uncertain expected share."""
    rng = np.random.default_rng(0)
    prior, fields = rng.dirichlet([1, 1, 2, 4], 6000), np.geomspace(2, 300, 6000).astype(int)
    expected = rng.gamma(9 * prior)
    truth = rng.multinomial(fields, expected / expected.sum(axis=1)[:, None]) / fields[:, None]
    hectares = truth * (fields - 1)[:, None]
    totals = [
        Total(str(start), name, (name,), units, hectares[units, column].sum())
        for start, units in enumerate(np.arange(6000).reshape(20, -1))
        for column, name in enumerate("abc")
    ]
    return Case(prior, fields - 1, totals, error=0.1), truth, fields


@pytest.mark.parametrize(("fewest", "most"), [(2, 9), (10, 49), (50, 300)])
def test_sd_and_intervals_are_calibrated_on_a_simulated_truth(simulated, fewest, most):
    case, truth, fields = simulated
    shares, sd = case.shares.to_numpy(), case.sd.to_numpy()
    counted = (shares >= 0.01) & ((fields >= fewest) & (fields <= most))[:, None]
    assert ((truth - shares) / sd)[counted].std() == pytest.approx(1, abs=0.05)
    lower, upper = case.intervals(0.9)
    assert 0.87 <= ((lower <= truth) & (truth <= upper))[counted].mean() <= 0.93


def test_far_from_the_ends_intervals_are_the_quantiles_of_a_beta_binomial():
    fields = stats.betabinom(2000, 0.3 * 19, 0.7 * 19)
    lower, upper = Case([[0.3, 0.7]], 1999, error=0.05).intervals(0.8)
    np.testing.assert_allclose([lower[0, 0], upper[0, 0]], fields.ppf([0.1, 0.9]) / 2000, atol=1e-3)


def test_a_single_field_holds_all_or_nothing():
    lower, upper = Case([[0.4, 0.58, 0.02]], 0.001).intervals()
    np.testing.assert_allclose([lower[0], upper[0]], [[0, 0, 0], [1, 1, 0.02]], atol=1e-12)


@pytest.fixture(scope="module")
def entangled():
    """Nested and overlapping zones, a group, an inexact total and both kinds of bounds."""
    rng = np.random.default_rng(1)
    prior, area = rng.dirichlet([2, 2, 2, 4], 90), rng.uniform(2, 200, 90)
    lower, upper = np.zeros((90, 4)), np.ones((90, 4))
    lower[:10, 0], upper[10:20, 1], upper[20:25, 2] = 0.15, 0.7, 0
    lower[25:30, 3] = upper[25:30, 3] = 0.3
    totals = [
        total(classes, units, share * area[units].sum(), sd)
        for classes, units, share, sd in [
            ("a", range(90), 0.25, 0),
            ("a", range(45), 0.3, 0),
            ("bc", range(30, 70), 0.35, 0),
            ("c", range(80, 90), 0, 0),
            ("d", range(60), 0.4, 30),
        ]
    ]
    case = Case(prior, area, totals, error=0.05, lower=lower, upper=upper)
    return case, case.draws(300), area, totals, lower, upper


def test_every_draw_is_a_possible_map(entangled):
    case, draws, area, totals, lower, upper = entangled
    np.testing.assert_allclose(draws.sum(axis=2), 1, atol=1e-12)
    for maps in (draws, np.array(case.intervals(0.99))):
        assert ((maps >= lower) & (maps <= upper)).all()
    for each in totals:
        counted = case.shares.columns.isin(each.classes)
        hectares = draws[:, each.units][:, :, counted].sum(axis=2) @ area[each.units]
        if each.sd_ha:
            assert 0.7 * each.sd_ha < hectares.std() < 1.05 * each.sd_ha
        else:
            np.testing.assert_allclose(hectares, each.area_ha, atol=1e-6)


def test_draws_agree_with_shares_and_sd(entangled):
    case, draws = entangled[:2]
    shares, sd = case.shares.to_numpy(), case.sd.to_numpy()
    varies = (sd > 0) & (shares >= 0.01)
    scores = (draws - shares)[:, varies] / sd[varies]
    assert np.sqrt(np.mean(scores.mean(axis=0) ** 2)) < 0.075  # 0.058 by chance alone
    assert np.abs(scores.std(axis=0) - 1).mean() < 0.07


def test_short_cuts_for_large_studies_change_the_sd_little(entangled, monkeypatch):
    case, _, area, totals, lower, upper = entangled
    again = (case.shares.to_numpy(), area, totals)
    joint = Case(*again, lower=lower, upper=upper).sd
    monkeypatch.setattr(spread, "PIECE_UNITS", 7)
    np.testing.assert_allclose(Case(*again, lower=lower, upper=upper).sd, joint)
    monkeypatch.setattr(spread, "JOINT_TOTALS", 0)
    own_zones = Case(*again, lower=lower, upper=upper).sd
    assert (own_zones >= joint - 1e-12).all(axis=None)
    np.testing.assert_allclose(own_zones, joint, rtol=0.03)
