from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from geodisagg.core.runner import SERIAL, open_runner
from geodisagg.models.multilevel import model, shrinkage
from geodisagg.models.multilevel.design import Basis, Effect, Features, HalvedDesign
from geodisagg.models.multilevel.lattice import LocalMeans
from geodisagg.models.multilevel.logit import Logit
from geodisagg.models.multilevel.patches import cut_patches
from geodisagg.models.multilevel.products import padded

EFFECTS = [
    Effect("constant", "one"),
    Effect("slopes", "z"),
    Effect("kind", "one", by="kind"),
    Effect("place", "one", spacing=250.0),
]


def simulate(count, waves, seed=0):
    """Three classes, which follow a covariate and, if `waves`, the position."""
    rng = np.random.default_rng(seed)
    xy, z = rng.uniform(0, 1000, (count, 2)), rng.normal(size=(count, 1))
    wave = waves * np.sin(xy[:, :1] / 150) * np.cos(xy[:, 1:] / 200)
    truth = softmax(z * [1, 0, -0.5] + wave * [0, 1, -1], axis=1)
    classes = (rng.random((count, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    blocks = {"one": np.ones((count, 1)), "z": z}
    return Features(xy, blocks, {"kind": rng.integers(3, size=count)}), classes, truth


def as_matrix(design):
    matrix = np.zeros((len(design.dense), design.width))
    matrix[:, : design.dense.shape[1]] = design.dense
    np.add.at(matrix, (np.arange(len(matrix))[:, None], design.columns), design.values)
    return matrix


def logit_of(weights):
    features, classes, _ = simulate(len(weights), waves=2)
    basis = Basis(EFFECTS, features)
    design = basis.design(features)
    logit = Logit(design, basis.spans, classes, weights.astype(np.float32), np.zeros(3))
    return logit, as_matrix(design)


@pytest.mark.parametrize(("classes", "halved"), [(3, True), (11, False)])
def test_the_products_agree_with_those_of_the_whole_matrix(classes, halved):
    rng = np.random.default_rng(0)
    logit, matrix = logit_of(rng.uniform(0.2, 2, 2500))
    design = (
        HalvedDesign(**vars(logit.design), pool=ThreadPoolExecutor(2)) if halved else logit.design
    )
    by_row, by_column = (padded(rng.normal(size=(count, classes))) for count in matrix.shape)
    np.testing.assert_allclose(design.times(by_column), matrix @ by_column, atol=1e-5)
    np.testing.assert_allclose(design.transposed_times(by_row), matrix.T @ by_row, atol=1e-3)
    some = matrix[:, chosen := np.array([20, 1, 3, 12])]
    gram = some.T * logit.weights @ some
    np.testing.assert_allclose(design.gram(chosen, logit.weights), gram, rtol=1e-4, atol=1e-3)


def test_the_fit_agrees_with_scikit_learn():
    logit, matrix = logit_of(np.random.default_rng(1).uniform(0.2, 2, 400))
    found = logit.fit(np.tile(2 * np.eye(3), (len(EFFECTS), 1, 1)), tolerance=1e-8)
    assert found.converged
    peer = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-10, max_iter=1000)
    peer.fit(matrix, logit.classes, logit.weights)
    np.testing.assert_allclose(found.coefficients[:, :3], peer.coef_.T, atol=2e-3)


def test_the_held_out_gradient_agrees_with_finite_differences():
    held_out = (np.arange(300) % 3 == 0).astype(np.float32)[:, None]
    fit, matrix = logit_of(np.ones(300))
    settings = shrinkage.Shrinkage.initial(np.array([False, False, False, True]), 3)
    settings.likeness = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    found = np.eye(3)[fit.classes]

    def held_out_loss():
        sizes = [span.stop - span.start for span in fit.spans]
        precision = np.repeat(settings.precisions(), sizes, axis=0)

        def objective(flat):
            b = flat.reshape(-1, 3)
            logs, pull = log_softmax(matrix @ b, axis=1), np.einsum("mcd,md->mc", precision, b)
            slope = pull - matrix.T @ ((1 - held_out) * (found - np.exp(logs)))
            return (b * pull).sum() / 2 - ((1 - held_out) * found * logs).sum(), slope.ravel()

        start = np.zeros(matrix.shape[1] * 3)
        best = minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-15).x
        return -(held_out * found * log_softmax(matrix @ best.reshape(-1, 3), axis=1)).sum()

    seen, unseen = fit.take(held_out[:, 0] == 0), fit.take(held_out[:, 0] == 1)
    best = seen.fit(settings.precisions(), tolerance=1e-8)
    adjoint = seen.solve(best, -unseen.score(unseen.shares(best.coefficients)), 1e-4)
    slopes = shrinkage.gradient(settings, fit.spans, best.coefficients, adjoint)
    checked = [(settings.own, 1), (settings.shared, 3), (settings.by_class, (1, 2))]
    for slope, (setting, place) in zip(slopes, checked, strict=True):
        setting[place] += 0.02
        above = held_out_loss()
        setting[place] -= 0.04
        below = held_out_loss()
        setting[place] += 0.02
        assert slope[place] == pytest.approx((above - below) / 0.04, rel=0.02)


def predicted(fitted, features):
    whole = np.zeros((2, len(features.xy), 3))
    for rows, part in fitted.predict(features, SERIAL):
        whole[:, rows] += part
    return whole


@pytest.mark.parametrize("most_in_a_fit", [20_000, 1500])
def test_a_known_truth_is_recovered_with_honest_errors(most_in_a_fit, monkeypatch):
    monkeypatch.setattr(model, "_MOST_POINTS", most_in_a_fit)
    features, classes, _ = simulate(4000, waves=2)
    fitted = model.fit_multilevel(EFFECTS, features, classes, 3, np.ones(4000), cluster=1)
    elsewhere, _, truth = simulate(2000, waves=2, seed=1)
    shares, variance = predicted(fitted, elsewhere)
    assert np.abs(shares - truth).mean() < 0.04
    assert 0.6 < np.sqrt(((shares - truth) ** 2).mean() / variance.mean()) < 1.6


@pytest.mark.parametrize("cluster", [1, 5000])  # the larger leaves two folds empty
def test_any_number_of_cores_gives_the_same_bits(cluster):
    features, classes, _ = simulate(1500, waves=2)
    found = []
    for workers in (1, 3):
        with open_runner(workers, None) as runner:
            fit = model.fit_multilevel(
                EFFECTS, features, classes, 3, np.ones(1500), cluster, runner
            )
        found.append(predicted(fit, features))
    assert np.isfinite(found[0]).all()
    np.testing.assert_array_equal(*found)


def test_cross_validation_shrinks_an_effect_that_is_not_there():
    def local_variance(waves):
        features, classes, _ = simulate(3000, waves)
        fitted = model.fit_multilevel(EFFECTS, features, classes, 3, np.ones(3000), cluster=1)
        return fitted.shrinkage.variances[-1].mean()

    assert local_variance(0) < local_variance(2) / 10


def test_local_means_follow_a_plane_and_fall_back_far_away():
    xy = np.random.default_rng(0).uniform(0, 100, (40_000, 2))
    means = LocalMeans(xy, np.ones(len(xy)), xy @ [[1.0], [2.0]], spacing=5)
    found = means.at(np.array([[30.0, 60], [70, 20], [900, 900]]))
    np.testing.assert_allclose(found.ravel(), [150, 110, 150], atol=1)


def test_patches_share_the_points_evenly_and_blend_to_one():
    rng = np.random.default_rng(0)
    xy, anywhere = rng.normal(size=(7000, 2)) * [3, 1], rng.uniform(-20, 20, (5000, 2))
    patches = cut_patches(xy, 7, margin=0.5)
    np.testing.assert_allclose([patch.weights(xy).sum() for patch in patches], 1000, rtol=0.05)
    np.testing.assert_allclose(sum(patch.weights(anywhere) for patch in patches), 1)
    assert all(patch.holds(anywhere)[patch.weights(anywhere) > 0].all() for patch in patches)
