from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, stats

from geodisagg.models import spatial_weights
from geodisagg.models.sparse_inverse import SparseInverse
from geodisagg.models.tobit.censored import (
    Equation,
    censored_mean,
    generalised_residuals,
    linear_effects,
    log_bivariate_cdf,
    log_likelihood,
    pair_terms,
    posterior_effects,
)
from geodisagg.models.tobit.estimators import Autoregression, spatial_covariance
from geodisagg.models.weights import weight_matrix


def nearest(units, k=5):
    places = pd.DataFrame(np.random.default_rng(0).random((units, 2)), columns=["x", "y"])
    return weight_matrix(spatial_weights(places, "nearest", k=k), places.index)


@pytest.mark.parametrize("sides", list(product([-1, 0, 1], repeat=2)))
def test_pair_likelihood_is_the_integral_of_the_density(sides):
    a, b, r = 0.7, -0.4, -0.6

    def over(function, value, side):
        ends = (-9, value) if side < 0 else (value, 9)
        return (
            integrate.fixed_quad(np.vectorize(function), *ends, n=40)[0]
            if side
            else function(value)
        )

    density = stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf
    expected = over(lambda x: over(lambda y: density([x, y]), b, sides[1]), a, sides[0])
    found = pair_terms(*np.array([[a], [sides[0]], [b], [sides[1]]]), r).value
    assert found == pytest.approx(np.log(expected))


@pytest.mark.parametrize(
    ("a", "b", "r"), [(0, 0, 0.5), (0, -1, 0.3), (-2, -2, -0.9), (-9, -8, 0.7), (-8, 3, -0.5)]
)
def test_bivariate_probability_is_accurate_on_the_axes_and_in_the_tails(a, b, r):
    def density(x):
        return stats.norm.pdf(x) * stats.norm.cdf((b - r * x) / np.sqrt(1 - r**2))

    expected = np.log(integrate.fixed_quad(density, a - 9, a, n=300)[0])
    assert log_bivariate_cdf(*np.array([[a], [b], [r]], float)) == pytest.approx(expected)


def test_generalised_residuals_are_truncated_means():
    expected = [stats.truncnorm.mean(-np.inf, 0.8), 0.8, stats.truncnorm.mean(0.8, np.inf)]
    assert generalised_residuals(np.full(3, 0.8), np.array([-1, 0, 1])) == pytest.approx(expected)


@pytest.mark.parametrize("count", [1, 3])
def test_score_and_hessian_match_finite_differences(count):
    rng = np.random.default_rng(1)
    equations = [
        Equation(
            rng.normal(size=60),
            rng.integers(-1, 2, 60),
            *rng.normal(size=(2, 60, 2)),
            rng.normal(0, 0.1, 60),
        )
        for _ in range(count)
    ]
    point = rng.normal(0, 0.3, 4 * count + count * (count - 1) // 2)
    _, scores, hessian = log_likelihood(equations, point, 20)
    for k, step in enumerate(1e-5 * np.eye(len(point))):
        high, low = (log_likelihood(equations, at, 20) for at in (point + step, point - step))
        assert scores[:, k].sum() == pytest.approx((high[0] - low[0]) / 2e-5, abs=1e-5)
        np.testing.assert_allclose(hessian[k], (high[1] - low[1]).sum(axis=0) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("rho", [-0.7, 0.0, 0.5, 0.98])
def test_autoregression_matches_the_dense_covariance(rho):
    weights = sparse.block_diag([nearest(300), sparse.csr_array((2, 2))], format="csr")
    process = Autoregression(weights)
    root = np.linalg.inv(np.eye(302) - rho * weights.toarray())
    covariance = root @ root.T
    sd = np.sqrt(covariance.diagonal())
    r, slope = process.correlations(rho)
    expected = (covariance / np.outer(sd, sd))[process.first, process.second]
    np.testing.assert_allclose(process.log_sd(rho), np.log(sd), atol=1e-4)
    np.testing.assert_allclose(r, expected, atol=1e-4)
    np.testing.assert_allclose(slope, (process.correlations(rho + 1e-7)[0] - r) / 1e-7, atol=1e-4)


def test_sparse_inverse_is_right_when_the_factor_has_exact_zeros():
    for row, column in (1, 0), (2, 0), (2, 1), (3, 1), (3, 2):
        factor = np.tril(np.ones((4, 4)))
        factor[row, column] = 0
        inverse = SparseInverse(sparse.csr_array(np.ones((4, 4))))
        matrix = (factor @ factor.T)[np.ix_(inverse._rank, inverse._rank)]
        found = inverse.entries(sparse.csr_array(matrix), *np.indices((4, 4)).reshape(2, -1))
        np.testing.assert_allclose(found, np.linalg.inv(matrix).ravel(), atol=1e-12)


@pytest.mark.parametrize("permanence", [0, 0.5, 0.999])
def test_posterior_effect_is_the_linear_predictor_without_censoring(permanence):
    rng = np.random.default_rng(2)
    z = rng.normal(0, 2, 30) + rng.normal(0, 0.1, (5, 30))
    arguments = z, np.zeros(z.shape, int), permanence
    np.testing.assert_allclose(posterior_effects(*arguments), linear_effects(*arguments), atol=1e-6)


def test_posterior_effect_of_a_unit_that_is_always_censored_matches_rejection_sampling():
    rng = np.random.default_rng(3)
    effects = rng.normal(0, np.sqrt(0.9), 400_000)
    kept = effects[(effects + rng.normal(0, np.sqrt(0.1), (3, len(effects))) < -0.5).all(axis=0)]
    found = posterior_effects(np.full((3, 1), -0.5), np.full((3, 1), -1), 0.9)
    assert np.ravel(found) == pytest.approx([kept.mean(), kept.var()], abs=0.01)


@pytest.mark.parametrize("limits", [(0, 1), (0.2, np.inf), (-np.inf, np.inf)])
def test_censored_mean_matches_the_mean_of_quantiles(limits):
    quantiles = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, 0.3, 0.6)
    found = censored_mean(np.array([0.3]), np.array([0.6]), limits)[0]
    assert found == pytest.approx(np.clip(quantiles, *limits).mean(), abs=1e-5)


def test_covariance_of_sums_matches_the_truth_for_smooth_rough_and_mixed_terms():
    rng, weights = np.random.default_rng(4), nearest(1000)
    root = np.linalg.inv(np.eye(1000) - 0.7 * weights.toarray())
    smooth_variance = np.sum(root.sum(axis=0) ** 2)
    found = []
    for _ in range(30):
        smooth, rough = root @ rng.normal(size=1000), rng.normal(size=1000)
        block = np.column_stack([smooth, smooth + rough])
        covariance = spatial_covariance([block], weights)
        found.append([covariance[0, 0], [-1, 1] @ covariance @ [-1, 1]])
    assert np.mean(found, axis=0) == pytest.approx([smooth_variance, 1000], rel=0.15)
