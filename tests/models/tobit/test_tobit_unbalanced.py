import numpy as np
import pytest
from scipy import optimize, stats

from geodisagg.errors import InputError
from geodisagg.models.tobit.censored import Equation, log_likelihood
from geodisagg.models.weights import weight_matrix
from tests.models.tobit.panels import simulate, unbalance
from tests.models.tobit.test_tobit import USES, model


@pytest.fixture(scope="module")
def whole():
    return simulate(0, periods=5)[:2]


def test_the_truth_is_recovered_with_two_shares_in_five_missing():
    panel, graph, truth = simulate(1, units=3000, periods=5, spread=0.2)
    fit = model(unbalance(panel), graph, scale="rain").fit()
    assert fit.converged
    assert ((fit.params - truth) / fit.std_errors).abs().max() < 3
    assert fit.rho.to_dict() == pytest.approx({"arable": 0.5, "grass": 0.3}, abs=0.06)
    assert fit.correlation.loc["grass", "arable"] == pytest.approx(-0.4, abs=0.05)
    assert [*fit.sigma_mu, *fit.sigma_v] == pytest.approx([0.1 * 0.5**0.5] * 4, rel=0.07)


def test_a_missing_share_leaves_its_partner_to_count_alone():
    y = np.array([[np.nan, np.nan, np.nan, np.nan, 0.4], [0.3, -6.0, 0.5, np.nan, np.nan]])
    side = np.array([[-1, -1, -1, -1, 0], [0, -1, 1, -1, -1]])
    ones = np.isfinite(y)[..., None] * 1.0
    equations = [Equation(y[k], side[k], ones[k], ones[k], np.zeros(5)) for k in range(2)]
    value, scores, _ = log_likelihood(equations, np.array([0, 0, 0, 0, 0.8]), 5)
    law = stats.norm
    assert value == pytest.approx(law.logpdf([0.3, 0.4]).sum() + law.logcdf(-6) + law.logsf(0.5))
    np.testing.assert_allclose(scores[:, -1], 0, atol=1e-9)
    np.testing.assert_allclose(scores[3], 0, atol=1e-9)


def test_predictor_a_is_the_pooled_tobit_of_the_known_shares(whole):
    panel = unbalance(whole[0])
    known = panel.dropna(subset="arable")

    def loss(point):
        law = stats.norm(point[0] + point[1] * known.rain, np.exp(point[2]))
        return -np.where(known.arable == 0, law.logcdf(0), law.logpdf(known.arable)).mean()

    peer = optimize.minimize(loss, [0, 0, -2]).x
    fit = model(panel, whole[1], "arable + grass ~ rain").fit()
    found = fit.predict(predictor="A", kind="latent").arable
    np.testing.assert_allclose(found, peer[0] + peer[1] * panel.rain, atol=1e-4)


def test_absent_rows_missing_shares_and_missing_covariates_are_the_same(whole):
    panel, graph = whole
    lost = np.random.default_rng(0).random(len(panel)) < 0.1
    absent, blank, unexplained = (
        model(rows, graph).fit()
        for rows in (
            panel[~lost],
            panel.assign(**{use: panel[use].astype("Float64").mask(lost) for use in USES}),
            panel.assign(rain=panel.rain.mask(lost)),
        )
    )
    for other in blank, unexplained:
        assert other.nobs == absent.nobs == np.sum(~lost)
        np.testing.assert_allclose(other.params, absent.params, atol=1e-6)
        np.testing.assert_allclose(other.std_errors, absent.std_errors, rtol=1e-4)
    assert f"arable: {lost.sum()} of 2,000 shares are missing" in absent.summary()
    assert unexplained.notes[0].level == "warning"
    assert f"Left out {lost.sum()} rows with no value of rain" in unexplained.notes[0].text
    assert blank.predict().notna().all(axis=None)


def test_a_unit_s_effect_is_shrunk_by_the_number_of_its_own_periods():
    limits = -np.inf, np.inf
    panel, graph, _ = simulate(2, limits=limits)
    panel = unbalance(panel)
    fit = model(panel, graph, limits=limits).fit()
    system = fit.predict(predictor="B").arable
    residuals, share = (panel.arable - system).groupby(panel.cell), fit.params["arable"].permanence
    expected = share * residuals.sum() / (1 - share + share * residuals.count())
    assert residuals.count().min() == 0
    np.testing.assert_allclose(fit.predict().arable - system, expected[panel.cell], atol=1e-6)


def test_breusch_pagan_is_the_score_test_of_the_known_rows():
    limits = -np.inf, np.inf
    panel, graph, _ = simulate(3, units=150, permanence=0.2, limits=limits)
    panel = unbalance(panel).dropna(subset="arable").set_index(["cell", "year"])
    fit = model(panel, graph, "arable ~ rain", limits=limits).fit()
    errors = (panel.arable - fit.predict(predictor="B").arable).unstack()
    lag = weight_matrix(graph, errors.index) @ errors.fillna(0)
    innovations = (errors - fit.rho["arable"] * lag).stack().dropna()
    cells, e = innovations.index.get_level_values(0).to_numpy(), innovations.to_numpy()
    slopes = [np.equal.outer(cells, cells) * 1.0, np.eye(len(e))]  # by the two variances
    score = np.array([e @ slope @ e / np.mean(e**2) - slope.trace() for slope in slopes]) / 2
    information = [[np.sum(one * other) / 2 for one in slopes] for other in slopes]
    expected = score @ np.linalg.solve(information, score)
    assert fit.breusch_pagan().chi2["arable"] == pytest.approx(expected)


def test_neighbours_that_never_meet_are_named(whole):
    panel, graph = whole
    couples = type(graph).from_dicts({cell: [cell ^ 1] for cell in range(400)})
    with pytest.raises(InputError, match="No two neighbours have a value of 'arable'"):
        model(panel[panel.cell % 2 == panel.year % 2], couples)


def test_the_paper_s_estimator_asks_for_a_balanced_panel(whole):
    with pytest.raises(InputError, match=r"Use fit\('pairwise'\)"):
        model(whole[0].drop(3), whole[1]).fit("wongsart")
