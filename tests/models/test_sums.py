import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime
from scipy.special import softmax
from sklearn.linear_model import Ridge

from geodisagg.models.sums.model import Places, Sums, fit_sums
from geodisagg.models.sums.ridge import LeftOutLoss, Regression, choose_variances

VARIANCES = np.array([0.5, 2.0, 0.3])


def regression(rows, seed=0, slopes=(1, 1, 1, 1, 1, 1)):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 6))])
    response = design[:, 1:] @ slopes + rng.normal(0, 0.3, rows)
    return Regression(design, response, rng.uniform(0.2, 3, rows), [slice(1, 4), slice(4, 7)])


def by_scikit_learn(given, rows):
    scale = np.sqrt([100, *VARIANCES[:2].repeat(3)])
    weights = given.size[rows] ** 0.5 / VARIANCES[2]
    ridge = Ridge(alpha=1, fit_intercept=False)
    return scale * ridge.fit(given.design[rows] * scale, given.response[rows], weights).coef_


@pytest.mark.parametrize("rows", [4, 30])
def test_the_ridge_and_its_left_out_errors_agree_with_scikit_learn(rows):
    given, every = regression(rows), np.arange(rows)
    np.testing.assert_allclose(given.solve(VARIANCES), by_scikit_learn(given, every), atol=1e-8)
    refitted = [given.design[k] @ by_scikit_learn(given, every != k) for k in every]
    np.testing.assert_allclose(given.left_out(VARIANCES), given.response - refitted, atol=1e-7)


def test_the_gradient_of_the_left_out_loss():
    loss, at = LeftOutLoss(regression(20)), np.log(VARIANCES)
    numerical = approx_fprime(at, lambda x: loss(x)[0], 1e-5)
    np.testing.assert_allclose(loss(at)[1], numerical, atol=1e-3)


def test_a_block_without_effect_is_shrunk_and_few_rows_follow_the_others():
    given = [regression(rows, rows, (2, -2, 2, 0, 0, 0)) for rows in (8, 9, 10, 11, 12, 13, 2)]
    start = np.log([0.3, 0.3, 0.3])
    chosen = choose_variances(given, start, np.tile(start, (7, 1)))
    assert (chosen[:, 0] > start[0]).all() and (chosen[:, 1] < start[1]).all()


def test_sums_alone_give_back_the_slopes_and_an_unknown_sum():
    rng = np.random.default_rng(1)
    zone = np.arange(60).repeat(50)
    layers = rng.normal(size=(60, 2))[zone] + rng.normal(0, 0.7, (3000, 2))
    features = np.column_stack([np.ones(3000), layers]).astype(np.float32)
    truth = np.array([[-1, -2, 0], [1.2, 0, 0], [0, -0.8, 0]])
    places, land = Places(features, {"layers": slice(1, 3)}, zone, 60), rng.uniform(1, 9, 3000)
    hectares = places.by_atom(land[:, None] * softmax(features @ truth, axis=1))
    zones = sparse.eye_array(60, format="csr")
    sums = [Sums(zones, hectares[:, 0]), Sums(zones[5:], hectares[5:, 1])]
    sums.append(Sums(zones[:0], np.empty(0)))
    fit = fit_sums(places, land, np.zeros((3000, 3)), sums, {"layers": 0.3}, 0.1)
    np.testing.assert_allclose(fit.coefficients, truth, atol=0.03)
    np.testing.assert_allclose(fit.left_out[0], hectares[:, 0], rtol=0.05)
