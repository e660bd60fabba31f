import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import geodisagg as gd
from geodisagg.models import LocationChoice, spatial_weights
from geodisagg.models.location.likelihood import Likelihood

FORMULA = "firms ~ wage + log(land)"
RADIUS = 20


def dense_weights(places):
    xy = places[["x", "y"]].to_numpy()
    distance = np.linalg.norm(xy[:, None] - xy, axis=2)
    np.fill_diagonal(distance, np.inf)
    inverse = (distance <= RADIUS) / distance
    return inverse / np.maximum(inverse.sum(axis=1, keepdims=True), 1e-300)


def terms(places):
    return np.c_[places["wage"], np.log(places["land"])]


def simulate(delta=0.6, count=120, firms=30_000):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 100, (count, 2)), [f"p{k}" for k in range(count)], [*"xy"])
    places.iloc[0] = 500  # an island
    places["wage"], places["land"] = rng.normal(1, 1, count), rng.lognormal(0, 0.5, count)
    own = terms(places) @ [-0.5, 0.8]
    places["firms"] = rng.multinomial(firms, softmax(own + delta * dense_weights(places) @ own))
    return places, spatial_weights(places, "inverse_distance", radius=RADIUS)


@pytest.fixture(scope="module")
def places():
    return simulate()[0]


@pytest.fixture(scope="module")
def graph():
    return simulate()[1]


@pytest.fixture(scope="module")
def result(places, graph):
    return LocationChoice(FORMULA, places, weights=graph).fit()


@pytest.mark.parametrize("delta", [-6, -0.8, 0, 0.6, 4])
def test_known_parameters_are_recovered(delta):
    fit = LocationChoice(FORMULA, *simulate(delta)).fit()
    assert list(fit.params.index) == ["wage", "log(land)", "delta"]
    assert fit.converged
    assert (abs(fit.params - [-0.5, 0.8, delta]) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.05 * max(1, abs(delta))).all()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_plain_model_is_statsmodels_poisson_regression(places, cov_type):
    fit = LocationChoice(FORMULA, places).fit(cov_type)
    glm = sm.GLM(places["firms"], sm.add_constant(terms(places)), sm.families.Poisson())
    peer = glm.fit(cov_type=cov_type, tol=1e-12)
    assert_allclose(fit.poisson.params, peer.params, rtol=1e-7)
    assert_allclose(fit.poisson.cov_params(), peer.cov_params(), rtol=1e-5)
    assert_allclose(fit.std_errors, peer.bse.iloc[1:], rtol=1e-5)
    assert_allclose(fit.poisson.loglik, peer.llf)
    assert_allclose(fit.dispersion, peer.pearson_chi2 / peer.df_resid)
    assert_allclose(fit.predict() * places["firms"].sum(), peer.fittedvalues)


def test_hc3_is_the_one_step_jackknife(places):
    glm = sm.GLM(places["firms"], sm.add_constant(terms(places)), sm.families.Poisson())
    moves = glm.fit(tol=1e-12).get_influence().d_params
    fit = LocationChoice(FORMULA, places).fit("HC3")
    assert_allclose(fit.poisson.cov_params(), moves.T @ moves, rtol=1e-5)


def test_the_spatial_model_is_the_best_of_statsmodels_fits_over_delta(places, result):
    def peer(delta):
        design = terms(places) + delta * dense_weights(places) @ terms(places)
        return sm.GLM(places["firms"], sm.add_constant(design), sm.families.Poisson()).fit()

    delta, step = result.params["delta"], 1e-3
    below, best, above = (peer(delta + h) for h in (-step, 0, step))
    assert_allclose(result.poisson.params.iloc[:-1], best.params, rtol=1e-6)
    assert_allclose(result.poisson.loglik, best.llf)
    assert best.llf > max(below.llf, above.llf)
    curvature = (2 * best.llf - below.llf - above.llf) / step**2
    assert_allclose(result.std_errors["delta"], curvature**-0.5, rtol=1e-4)
    assert_allclose(result.lr_tests().loc["no_spillover", "chi2"], 2 * (best.llf - peer(0).llf))


def test_derivatives_agree_with_finite_differences(places):
    lags = dense_weights(places) @ terms(places)
    likelihood = Likelihood(terms(places), lags, places["firms"].to_numpy(float))
    at = np.array([0.2, -0.3, 1.4])
    gradient = approx_fprime(at, likelihood.value, centered=True).ravel()
    assert_allclose(likelihood.gradient(at), gradient, rtol=1e-6)
    assert_allclose(likelihood.information(at), -approx_hess(at, likelihood.value), rtol=1e-4)


@pytest.mark.parametrize("column", ["wage", "land"])
@pytest.mark.parametrize("source", ["p0", "p7"])
def test_exact_effects_agree_with_finite_differences(places, result, source, column):
    def moved(step):
        changed = places.copy()
        changed.loc[source, column] += step
        return result.predict(changed)

    slope = (moved(1e-5) - moved(-1e-5)) / 2e-5
    elasticity = slope * places.loc[source, column] / result.predict()
    assert_allclose(result.marginal_effects(source)[column], slope, rtol=1e-5)
    assert_allclose(result.elasticities(source)[column], elasticity, rtol=1e-5)
    assert_allclose(result.marginal_effects().loc[source, column], slope[source], rtol=1e-5)
    assert_allclose(result.elasticities().loc[source, column], elasticity[source], rtol=1e-5)


def test_the_papers_effects_hold_the_lags_of_other_places_fixed(places, result):
    wage, _, delta = result.params
    weights, utility = dense_weights(places), np.log(result.predict().to_numpy())
    slopes = []
    for place in range(len(places)):
        change = np.zeros(len(places))
        change[place], change[7] = 1e-5 * wage * delta * weights[place, 7], 1e-5 * wage
        slopes.append((softmax(utility + change) - softmax(utility - change))[place] / 2e-5)
    assert_allclose(result.marginal_effects("p7", form="paper")["wage"], slopes, rtol=1e-5)
    assert_allclose(result.marginal_effects(form="paper").loc["p7", "wage"], slopes[7], rtol=1e-5)


def test_categories_have_no_derivative(places):
    table = places.assign(zone=np.arange(120) % 3, coast=["yes", "no"] * 60)
    effects = LocationChoice("firms ~ wage + C(zone) + coast", table).fit().marginal_effects()
    assert effects.notna().mean().to_dict() == {"wage": 1, "zone": 0}


def test_delta_is_tested_on_both_sides(result):
    at_the_limit = result.delta_test(result.conf_int().loc["delta", "upper"])
    assert_allclose(at_the_limit, [3.841459, 0.05, 0.975, 0.025], rtol=1e-6)
    assert "Islands, whose lag is zero: p0" in result.summary()


def test_order_units_and_the_kind_of_weights_change_nothing(places, graph, result):
    other = places.sample(frac=1, random_state=1).eval("wage = wage * 1e7")
    before = other.copy()
    fit = LocationChoice(FORMULA, other, weights=graph.to_W()).fit()
    assert_allclose(fit.params * [1e7, 1, 1], result.params, rtol=1e-7)
    assert_allclose(fit.std_errors * [1e7, 1, 1], result.std_errors, rtol=1e-7)
    assert_allclose(fit.predict()[places.index], result.predict(), rtol=1e-7)
    assert_allclose(result.predict(places[::-1].drop(columns="firms"))[::-1], result.predict())
    pd.testing.assert_frame_equal(other, before)


def test_an_indicator_of_islands_makes_the_origin_irrelevant(places, graph):
    table = places.assign(island=places.index.isin(graph.isolates))
    fits = [
        LocationChoice(f"{FORMULA} + island", table.assign(wage=table.wage + shift), graph).fit()
        for shift in (0, 50)
    ]
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-6)


def test_new_places_need_their_own_weights(places, result):
    new = places.rename(index=str.upper)
    with pytest.raises(gd.InputError, match="lack the ids P0"):
        result.predict(new)
    graph = spatial_weights(new, "inverse_distance", radius=RADIUS)
    assert_allclose(result.predict(new, weights=graph), result.predict())


def test_the_search_finds_the_true_radius(places, result):
    points = gpd.GeoDataFrame(places, geometry=gpd.points_from_xy(places.x, places.y))
    found = LocationChoice(FORMULA, points).search_radius([40, 10, 15, 20, 25])
    assert found.radius == RADIUS
    assert_allclose(found.params, result.params)
    assert_allclose(found.radius_profile["loglik"].max(), result.loglik)
    assert_allclose(found.aic, result.aic + 2)
    by_default = LocationChoice(FORMULA, places[1:]).search_radius()
    assert by_default.radius == pytest.approx(RADIUS, rel=0.1)
    assert not by_default.radius_profile["islands"].any()


@pytest.mark.slow
def test_predictions_go_through_reconcile(places, result):
    area = pd.Series(np.linspace(50, 150, 120), places.index)[::-1]
    assert_allclose(
        result.predict_shares(area, 100)["firms"] * area[places.index], 100 * result.predict()
    )
    prior = result.predict_shares(area, 6000)
    assert prior["firms"] @ area < 5900  # some places overflow
    shares = gd.reconcile(prior, area, pd.Series({"firms": 6000.0})).shares
    assert_allclose(shares["firms"] @ area, 6000)
    assert shares["firms"].between(prior["firms"] - 1e-12, 1).all()


def test_a_term_that_rules_places_out_warns(places, graph):
    table = places.assign(closed=(np.arange(120) % 10 == 1) * 1.0).eval("firms = firms*(1-closed)")
    with pytest.warns(gd.ConvergenceWarning):
        assert not LocationChoice("firms ~ wage + closed", table).fit().converged


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, {"firms": -1}, "'firms' of the places holds -1 in rows p0"),
        (FORMULA, {"firms": 0}, "zero everywhere"),
        (FORMULA, {"firms": np.nan}, "missing in rows p0"),
        (FORMULA, {"firms": "many"}, "holds many in rows p0"),
        (FORMULA, {"wage": 3.0}, "wage: constant"),
        ("firms ~ wages", {}, "Did you mean 'wage'"),
        ("firms ~ 1", {}, "no attribute"),
        ("firms + land ~ wage", {}, "exactly one column"),
        ("firms ~ delta", {"delta": range(120)}, "Rename"),
    ],
)
def test_bad_data_is_refused(places, formula, change, message):
    with pytest.raises(gd.InputError, match=message):
        LocationChoice(formula, places.assign(**change))


def test_bad_requests_are_refused(places, graph, result):
    plain = LocationChoice(FORMULA, places)
    for request, message in [
        (lambda: plain.fit("robust"), "Unknown cov_type 'robust'"),
        (lambda: plain.fit().delta_test(), "no δ"),
        (lambda: plain.search_radius([1e-3, 20]), "within the radius 0.001"),
        (lambda: plain.search_radius(20), "list of distances"),
        (lambda: LocationChoice(FORMULA, places, graph).search_radius(), "own weights"),
        (lambda: result.elasticities("p7x"), "Did you mean 'p7'"),
        (lambda: result.elasticities(form="papr"), "Did you mean 'paper'"),
        (lambda: result.predict_shares(places["land"][1:], 5), "hectares for p0"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            request()
