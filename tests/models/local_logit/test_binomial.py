import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from geodisagg.models.links import derivatives
from geodisagg.models.local_logit.binomial import Design, choose_terms, fit_binomial


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(1)
    matrix = np.c_[np.ones(800), rng.normal(size=(800, 4))]
    truth = rng.normal(size=(5, 5)) - [2, 0, 0, 0, 0]
    return matrix, rng.random((5, 800)) < expit(truth @ matrix.T), rng.uniform(0.1, 1, 800)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_unweighted_fits_agree_with_statsmodels(problem, link):
    matrix, found, _ = problem
    fit = fit_binomial(Design(matrix, np.ones(800)), found, link=link)
    assert fit.converged.all()
    model = sm.Logit if link == "logit" else sm.Probit
    for row, outcome in enumerate(found):
        peer = model(outcome, matrix).fit(disp=False, cov_type="HC0")
        np.testing.assert_allclose(fit.coefficients[row], peer.params, atol=1e-7)
        np.testing.assert_allclose(fit.covariance[row], peer.cov_params(), atol=1e-8)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_weighted_fits_with_their_own_terms_agree_with_statsmodels(problem, link):
    matrix, found, weights = problem
    active = ~np.eye(5, k=1, dtype=bool)
    fit = fit_binomial(Design(matrix, weights), found, link=link, active=active)
    family = sm.families.Binomial(getattr(sm.families.links, link.title())())
    for row, kept in enumerate(active):
        model = sm.GLM(found[row], matrix[:, kept], family, var_weights=weights)
        peer = model.fit(method="newton", cov_type="HC0", tol=1e-12)
        np.testing.assert_allclose(fit.coefficients[row, kept], peer.params, atol=1e-6)
        np.testing.assert_allclose(fit.covariance[row][kept][:, kept], peer.cov_params(), atol=1e-6)
    assert not fit.coefficients[~active].any()
    assert not fit.covariance[~active].any()


def test_the_ridge_maximises_the_penalised_likelihood(problem):
    matrix, found, weights = problem
    ridge, toward = np.arange(5.0) * 10, np.array([0, 1, -1, 2, 0.5])

    def loss(beta):
        signed = np.where(found[0], 1, -1) * (matrix @ beta)
        return ridge @ (beta - toward) ** 2 / 2 - weights @ log_expit(signed)

    fit = fit_binomial(Design(matrix, weights), found[:1], ridge=ridge, toward=toward)
    np.testing.assert_allclose(fit.coefficients[0], minimize(loss, toward).x, atol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_poor_start_reaches_the_same_maximum(problem, link):
    matrix, found, weights = problem
    design = Design(matrix, weights)
    far = fit_binomial(design, found, link=link, start=np.full((5, 5), 6.0))
    near = fit_binomial(design, found, link=link)
    np.testing.assert_allclose(far.coefficients, near.coefficients, atol=1e-6)


def test_only_the_separated_class_fails_to_converge(problem):
    matrix, found, weights = problem
    fit = fit_binomial(Design(matrix, weights), np.array([found[0], matrix[:, 1] > 0]))
    assert list(fit.converged) == [True, False]


@pytest.mark.parametrize(("link", "law"), [("logit", stats.logistic), ("probit", stats.norm)])
def test_derivatives_agree_with_scipy_far_into_the_tails(link, law):
    predictor = np.linspace(-60, 60, 2401)
    found = np.tile([[True], [False]], len(predictor))
    sign = np.where(found, 1, -1)
    score, curvature = derivatives(sign * predictor, found, np.ones(len(predictor)), link)
    ratio = np.exp(law.logpdf(predictor) - law.logcdf(predictor))
    second = law.pdf(predictor) if link == "logit" else ratio * (ratio + predictor)
    np.testing.assert_allclose(score, sign * ratio, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(curvature, [second, second], rtol=1e-8, atol=1e-13)


def eliminated(matrix, outcome, weights, critical, ridge):
    """Backward elimination with a full refit at each step, in plain NumPy."""
    kept = list(range(matrix.shape[1]))
    while True:
        x, prior, beta = matrix[:, kept], np.diag(ridge[kept]), np.zeros(len(kept))
        for _ in range(15):
            share = expit(x @ beta)
            bread = np.linalg.inv(x.T * (weights * share * (1 - share)) @ x + prior)
            scores = x.T * (weights * (outcome - share))
            beta += bread @ (scores.sum(axis=1) - prior @ beta)
        z = np.abs(beta / np.sqrt(np.diag(bread @ (scores @ scores.T + prior) @ bread)))[1:]
        if not len(z) or z.min() >= critical:
            return np.isin(range(matrix.shape[1]), kept), z
        del kept[1 + z.argmin()]


@pytest.fixture(scope="module")
def awkward():
    """Weak effects of terms that are skewed, nearly collinear or rarely other than zero."""
    rng = np.random.default_rng(3)
    a, b, c, d = rng.normal(size=(4, 1100))
    terms = [np.ones(1100), a, a + 0.05 * b, np.exp(c) / 2 - 0.8, d, rng.random(1100) < 0.02]
    matrix = np.column_stack(terms)
    truth = rng.normal(0, 0.2, (60, 6)) - [2.5, 0, 0, 0, 0, 0]
    return matrix, rng.random((60, 1100)) < expit(truth @ matrix.T), rng.uniform(0.1, 1, 1100)


RIDGE = np.r_[0, np.full(5, 0.25)]


def chosen(matrix, found, weights, critical, start=None):
    options = {"link": "logit", "active": np.ones(6, bool), "ridge": RIDGE, "start": start}
    return choose_terms(Design(matrix, weights), found, critical, **options)[0]


@pytest.mark.parametrize("start", [None, np.full((60, 6), 2.0)])
def test_terms_are_those_that_full_refits_would_keep(awkward, start):
    matrix, found, weights = awkward
    expected = np.array([eliminated(matrix, y, weights, 1.96, RIDGE)[0] for y in found])
    assert len(np.unique(expected, axis=0)) > 10
    np.testing.assert_array_equal(chosen(*awkward, 1.96, start), expected)


def test_a_verdict_too_close_for_single_precision_is_still_right(awkward):
    matrix, found, weights = awkward
    for outcome in found[:8]:
        weakest = eliminated(matrix, outcome, weights, 0, RIDGE)[1].min()
        assert chosen(matrix, outcome[None], weights, weakest - 1e-6).all()
        assert not chosen(matrix, outcome[None], weights, weakest + 1e-6).all()


def test_a_rough_fit_is_close_to_the_full_one(awkward):
    matrix, found, weights = awkward
    rough, full = (
        fit_binomial(Design(matrix, weights), found, ridge=RIDGE, rough=rough)
        for rough in (True, False)
    )
    np.testing.assert_allclose(rough.coefficients, full.coefficients, atol=1e-4)
    variances = (fit.inverse_hessian.diagonal(axis1=1, axis2=2) for fit in (rough, full))
    np.testing.assert_allclose(*variances, rtol=2e-3)


def test_nearly_collinear_terms_need_no_ridge(problem):
    matrix = problem[0]
    matrix = np.c_[matrix[:, :2], matrix[:, 1] + 2e-4 * np.random.default_rng(0).normal(size=800)]
    blurred = matrix[:, 1] + np.random.default_rng(1).logistic(size=800) > 0
    peer = sm.Logit(blurred, matrix).fit(disp=False)
    fit = fit_binomial(Design(matrix, np.ones(800)), blurred[None], start=peer.params + 3)
    np.testing.assert_allclose(fit.coefficients[0], peer.params, rtol=1e-6)
