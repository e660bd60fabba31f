import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from libpysal.graph import Graph
from scipy import sparse
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import geodisagg as gd
from geodisagg.errors import ConvergenceWarning, InputError
from geodisagg.models import SpatialMultinomialLogit, spatial_weights
from geodisagg.models.sparse_inverse import Multiplier
from geodisagg.models.spatial_logit.quasi_likelihood import Likelihood, Sample, Search, System
from geodisagg.models.weights import weight_matrix

CLASSES = ["crop", "grass", "forest"]
FORMULA = "crop + grass + forest ~ slope + rain"
TERMS = ["Intercept", "slope", "rain", "lag(slope)", "lag(rain)", "rho"]
TRUTH = pd.Series(
    [0.1, -1.0, 0.5, 0.4, 0.2, 0.7, -0.2, 0.6, -0.4, 0.5, 0.0, -0.3],
    pd.MultiIndex.from_product([CLASSES[:2], TERMS]),
)


def dense_shares(params, data, matrix):
    """The paper's formula, with dense matrices."""
    x = data[["slope", "rain"]].to_numpy()
    design = np.column_stack([np.ones(len(x)), x, matrix @ x])
    rows = np.reshape(params, (2, -1))
    log_odds = [np.linalg.solve(np.eye(len(x)) - r[-1] * matrix, design @ r[:-1]) for r in rows]
    return softmax(np.column_stack([*log_odds, np.zeros(len(x))]), axis=1)


def landscape(size, kind="nearest", **options):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((size, 2)), [f"u{n}" for n in range(size)], ["x", "y"])
    data[["slope", "rain"]] = rng.normal([0.3, -0.2], size=(size, 2))
    graph = spatial_weights(data, kind, **options)
    matrix = weight_matrix(graph, data.index).toarray()
    shares = dense_shares(TRUTH, data, matrix)
    data[CLASSES] = rng.multinomial(30, shares) / 30
    data["use"] = pd.Categorical.from_codes(rng.multinomial(1, shares).argmax(axis=1), CLASSES)
    return data, graph, matrix


@pytest.fixture(scope="module")
def small():
    data, graph, matrix = landscape(120, "inverse_distance", radius=0.1)
    assert (matrix.sum(axis=1) == 0).any()  # islands
    return data, graph, matrix, SpatialMultinomialLogit(FORMULA, data, weights=graph).fit()


@pytest.fixture(scope="module")
def large():
    return landscape(1500, k=5)


def test_known_parameters_are_recovered_from_shares(large):
    result = SpatialMultinomialLogit(FORMULA, large[0], weights=large[1]).fit()
    assert result.converged and list(result.rho.index) == ["crop", "grass"]
    np.testing.assert_allclose(result.params, TRUTH, atol=0.08)
    assert ((result.params - TRUTH).abs() < 3.5 * result.std_errors).all()
    assert "lag(slope)" in result.summary() and "against forest" in result.summary()


def test_known_parameters_are_recovered_from_labels(large):
    """A label says little, so there are twenty copies of the landscape."""
    data, _, matrix = large
    shares = np.tile(dense_shares(TRUTH, data, matrix), (20, 1))
    codes = np.random.default_rng(0).multinomial(1, shares).argmax(axis=1)
    data = pd.concat([data] * 20, ignore_index=True)
    data["use"] = pd.Categorical.from_codes(codes, CLASSES)
    graph = Graph.from_sparse(sparse.block_diag([sparse.csr_array(matrix)] * 20, "csr"))
    result = SpatialMultinomialLogit("use ~ slope + rain", data, weights=graph).fit()
    np.testing.assert_allclose(result.params, TRUTH, atol=0.35)
    assert ((result.params - TRUTH).abs() < 3.5 * result.std_errors).all()


@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_with_rho_at_zero_it_is_statsmodels_mnlogit(large, durbin, cov_type):
    data, graph, matrix = large
    x = data[["slope", "rain"]].to_numpy()
    design = sm.add_constant(np.hstack([x, matrix @ x]) if durbin else x)
    peer = sm.MNLogit((data["use"].cat.codes.to_numpy() + 1) % 3, design)
    peer = peer.fit(disp=False, cov_type=cov_type)
    model = SpatialMultinomialLogit("use ~ slope + rain", data, weights=graph, rho=0, durbin=durbin)
    result = model.fit(cov_type)
    np.testing.assert_allclose(result.params, peer.params.T.ravel(), atol=1e-6)
    np.testing.assert_allclose(result.std_errors, peer.bse.T.ravel(), rtol=1e-5)
    assert result.loglik == pytest.approx(peer.llf)
    np.testing.assert_allclose(result.predict(), peer.predict()[:, [1, 2, 0]], atol=1e-6)
    if not durbin:
        margins, total = peer.get_margeff(), result.impacts().xs("total", level="impact")
        expected = margins.margeff[:, [1, 2, 0]].ravel()
        np.testing.assert_allclose(total["estimate"], expected, atol=1e-6)


def test_the_fit_and_its_sandwich_match_a_dense_likelihood(small):
    data, graph, matrix, result = small

    def each(params):
        return (data[CLASSES].to_numpy() * np.log(dense_shares(params, data, matrix))).sum(axis=1)

    params = result.params.to_numpy()
    scores = approx_fprime(params, each, centered=True)
    bread = np.linalg.inv(approx_hess(params, lambda values: each(values).sum(), epsilon=1e-4))
    assert result.loglik == pytest.approx(each(params).sum())
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(result.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-6)

    blocks = data.assign(block=(data["x"] * 10).astype(int))
    clustered = SpatialMultinomialLogit(FORMULA, blocks, weights=graph, cluster="block")
    sums = pd.DataFrame(scores).groupby(blocks["block"].to_numpy()).sum().to_numpy()
    expected = 10 / 9 * bread @ sums.T @ sums @ bread
    np.testing.assert_allclose(clustered.fit().cov_params(), expected, atol=1e-6)
    with pytest.raises(InputError, match="Clustered errors need"):
        clustered.fit("nonrobust")


@pytest.fixture
def arrays(small):
    data, _, matrix, _ = small
    terms = np.column_stack([np.ones(len(data)), data[["slope", "rain"]]])
    system = System(sparse.csr_array(matrix), terms, np.array([False, True, False]))
    rows = np.arange(0, len(data), 2)
    return system, Sample(rows, 2 * data[CLASSES].to_numpy()[rows]), np.array([1.0, 0, 2, 3])


def test_derivatives_match_finite_differences(arrays):
    def at(params):
        return Likelihood(*arrays, params.reshape(2, -1))

    params = np.random.default_rng(0).uniform(-0.8, 0.8, 10)
    gradient = approx_fprime(params, lambda values: at(values).objective, centered=True)
    hessian = approx_fprime(params, lambda values: at(values).gradient, centered=True)
    np.testing.assert_allclose(at(params).gradient, gradient, atol=1e-5)
    np.testing.assert_allclose(at(params).curvature, -hessian, atol=1e-4)


def test_the_interpolated_search_ends_near_the_exact_maximum(arrays):
    system, sample, penalty = arrays
    found = Search(system, sample.rows).run(sample, penalty, 0.0)
    exact = Likelihood(*arrays, np.column_stack([found.effects.T, found.rho]))
    assert found.converged and found.objective == pytest.approx(exact.objective, abs=0.01)
    assert 0 <= exact.gradient @ np.linalg.solve(exact.curvature, exact.gradient) < 0.01


@pytest.mark.parametrize("rho", [-0.9, 0, 1e-6, 0.5, 0.99])
def test_the_multipliers_diagonal_is_exact(rho):
    matrix = landscape(300, k=4)[2]
    expected = np.linalg.inv(np.eye(300) - rho * matrix).diagonal()
    found = Multiplier(sparse.csr_array(matrix), rho).diagonal()
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_impacts_at_observed_values_match_finite_differences(small):
    data, _, matrix, result = small

    def shares(rain):
        return dense_shares(result.params, data.assign(rain=rain), matrix)

    steps, rain = 1e-5 * np.eye(len(data)), data["rain"].to_numpy()
    slopes = np.array([shares(rain + step) - shares(rain - step) for step in steps]) / 2e-5
    direct, total = np.trace(slopes) / len(data), slopes.sum(axis=(0, 1)) / len(data)
    expected = np.column_stack([direct, total - direct, total]).ravel()
    found = result.impacts().query("term == 'rain'")["estimate"]
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("at", ["means", "observed"])
def test_impacts_and_their_intervals_follow_the_papers_equations(small, at):
    data, _, matrix, result = small
    size, slope = len(data), data["slope"].to_numpy()

    def printed(params):
        zeta, mu = np.zeros((3, size, size)), np.zeros((3, size))
        for j, (_, beta, _, theta, _, rho) in enumerate(params.reshape(2, -1)):
            inverse = np.linalg.inv(np.eye(size) - rho * matrix)
            zeta[j] = inverse * beta + inverse @ matrix * theta
            mu[j] = inverse.sum(axis=1) * (slope.mean() * beta + (matrix @ slope).mean() * theta)
        p = softmax(mu, axis=0) if at == "means" else dense_shares(params, data, matrix).T
        effects = p[..., None] * (zeta - (p[..., None] * zeta).sum(axis=0))
        direct, total = np.trace(effects, axis1=1, axis2=2), effects.sum(axis=(1, 2))
        return np.column_stack([direct, total - direct, total]).ravel() / size

    params, found = result.params.to_numpy(), result.impacts(at, alpha=0.1).query("term == 'slope'")
    jacobian = approx_fprime(params, printed, centered=True)
    errors = np.sqrt(np.diag(jacobian @ result.cov_params().to_numpy() @ jacobian.T))
    np.testing.assert_allclose(found["estimate"], printed(params), atol=1e-10)
    np.testing.assert_allclose(found["upper"] - found["estimate"], 1.64485 * errors, rtol=1e-3)


def test_the_order_of_rows_and_the_units_of_terms_do_not_matter(small):
    data, graph, _, result = small
    changed = data.sample(frac=1, random_state=0).assign(rain=lambda rows: 1e6 * rows["rain"])
    before = changed.copy()
    again = SpatialMultinomialLogit(FORMULA, changed, weights=graph.to_W()).fit()
    scale = np.tile([1, 1, 1e6, 1, 1e6, 1], 2)
    np.testing.assert_allclose(again.params * scale, result.params, atol=1e-5)
    np.testing.assert_allclose(again.std_errors * scale, result.std_errors, rtol=1e-4)
    np.testing.assert_allclose(again.predict().loc[data.index], result.predict(), atol=1e-6)
    pd.testing.assert_frame_equal(changed, before)


def test_units_of_weight_zero_need_no_response_and_stay_neighbours(large):
    data, graph, matrix = large
    truth = dense_shares(TRUTH, data, matrix)
    data = data.assign(seen=np.arange(len(data)) % 10 == 0)
    data[CLASSES] = np.where(data[["seen"]], truth, np.nan)
    result = SpatialMultinomialLogit(FORMULA, data, weights=graph, sample_weights="seen").fit()
    assert result.nobs == 150
    np.testing.assert_allclose(result.params, TRUTH, atol=1e-5)
    np.testing.assert_allclose(result.predict(), truth, atol=1e-5)


def test_chosen_lags_and_a_rho_for_each_class(small):
    data, graph, matrix, _ = small
    options = {"durbin": ["slope"], "rho": {"grass": -0.3, "crop": 0.7}}
    result = SpatialMultinomialLogit(FORMULA, data, weights=graph, **options).fit()
    assert list(result.params["crop"].index) == TERMS[:4]
    params = np.hstack([result.params.to_numpy().reshape(2, -1), [[0, 0.7], [0, -0.3]]])
    np.testing.assert_allclose(result.predict(), dense_shares(params, data, matrix))


def test_predictions_for_changed_and_for_other_units(small):
    data, _, matrix, result = small
    wetter = data.assign(rain=data["rain"] + (np.arange(len(data)) < 30))
    expected = dense_shares(result.params, wetter, matrix)
    np.testing.assert_allclose(result.predict(wetter[::-1]), expected[::-1])
    np.testing.assert_allclose(result.predict(wetter[:30]), expected[:30])
    other, graph, matrix = landscape(150, k=3)
    expected = dense_shares(result.params, other, matrix)
    np.testing.assert_allclose(result.predict(other, weights=graph), expected)
    with pytest.raises(InputError, match="lack the ids u120"):
        result.predict(other)


def test_predictions_can_be_reconciled(small):
    data, *_, result = small
    area, region = pd.Series(10.0, data.index), (data["x"] > 0.5).map({True: "E", False: "W"})
    totals = 10 * data[CLASSES].groupby(region).sum()
    shares = gd.reconcile(result.predict(), area, totals, region=region).shares
    np.testing.assert_allclose(10 * shares[CLASSES].groupby(region).sum(), totals, rtol=1e-6)
    np.testing.assert_allclose(shares[CLASSES], result.predict(), atol=0.05)


@pytest.mark.filterwarnings("ignore:rho of")
@pytest.mark.parametrize("rho", [0, None])
def test_perfect_prediction_warns_and_a_ridge_cures_it(small, rho):
    data, graph = small[0].assign(use=small[0]["slope"] > 0), small[1]
    with pytest.warns(ConvergenceWarning) as caught:
        SpatialMultinomialLogit("use ~ slope", data, weights=graph, rho=rho).fit()
    assert "did not converge" in str(caught[0].message)
    result = SpatialMultinomialLogit("use ~ slope", data, weights=graph, rho=rho, ridge=1).fit()
    assert result.converged and result.params.abs().max() < 10


def test_a_ridge_gives_no_effect_to_a_term_that_no_observed_unit_has(small):
    data = small[0].assign(peat=np.arange(120) < 5, seen=np.arange(120) >= 5)
    options = {"weights": small[1], "sample_weights": "seen", "rho": 0, "durbin": False}
    with pytest.raises(InputError, match="peat"):
        SpatialMultinomialLogit("use ~ slope + peat", data, **options)
    result = SpatialMultinomialLogit("use ~ slope + peat", data, ridge=1, **options).fit()
    assert result.converged
    np.testing.assert_allclose(result.params.xs("peat", level="term"), 0, atol=1e-9)


def test_a_rho_at_its_limit_is_reported():
    data, graph, matrix = landscape(200, k=8)
    params = TRUTH.to_numpy() * np.tile([0, 0.1, 0.1, 0.1, 0.1, 1], 2)
    params[5] = 0.998
    data[CLASSES] = dense_shares(params, data, matrix)
    with pytest.warns(ConvergenceWarning, match="rho of crop is at its limit"):
        result = SpatialMultinomialLogit(FORMULA, data, weights=graph).fit()
    assert list(result.std_errors.index[result.std_errors.isna()]) == [("crop", "rho")]
    assert result.converged and np.isfinite(result.impacts()).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        ("crop + grass ~ slope", {}, {}, "must add up to 1"),
        ("crop ~ slope", {}, {}, "holds fractions"),
        ("crop + gras ~ slope", {}, {}, "Did you mean 'grass'"),
        ("use ~ 1", {}, {}, "No term varies"),
        ("use ~ rho", {"rho": range(120)}, {}, "name of a parameter"),
        ("use ~ slope", {"use": "crop"}, {}, "at least two"),
        ("crop + grass + forest + ice ~ slope", {"ice": 0}, {}, "No observed unit holds ice"),
        (FORMULA, {"crop": np.nan}, {}, "'crop' of the data is missing"),
        (FORMULA, {"crop": "n/a"}, {}, "holds n/a in rows u0"),
        (FORMULA, {"w": -1}, {"sample_weights": "w"}, "from zero up"),
        (FORMULA, {"block": 1}, {"cluster": "block"}, "only one cluster"),
        (FORMULA, {"rain": 2.0}, {}, "rain.*constant"),
        (FORMULA, {}, {"durbin": ["slop"]}, "Did you mean 'slope'"),
        (FORMULA, {}, {"rho": 1}, "within"),
        (FORMULA, {}, {"rho": {"crop": 0}}, "every class but the reference"),
        (FORMULA, {}, {"ridge": -1}, "ridge is -1"),
    ],
)
def test_bad_input_is_refused(small, formula, columns, options, message):
    with pytest.raises(InputError, match=message):
        SpatialMultinomialLogit(formula, small[0].assign(**columns), weights=small[1], **options)


def test_weights_without_links_are_refused(small):
    graph = Graph.from_dicts({name: [] for name in small[0].index})
    with pytest.raises(InputError, match="No unit has a neighbour"):
        SpatialMultinomialLogit(FORMULA, small[0], weights=graph)
