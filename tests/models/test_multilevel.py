import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from geodisagg.models.multilevel import model, shrinkage
from geodisagg.models.multilevel.design import Basis, Effect, Features
from geodisagg.models.multilevel.lattice import LocalMeans
from geodisagg.models.multilevel.newton import Logits
from geodisagg.models.multilevel.patches import cut_patches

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


def logits(count, weights):
    features, classes, _ = simulate(count, waves=2)
    basis = Basis(EFFECTS, features)
    design = basis.design(features)
    matrix = design.times(np.eye(design.width, dtype=np.float32)).astype(float)
    return Logits(design, basis.spans, classes, weights, np.zeros(3)), matrix


def test_the_fit_agrees_with_scikit_learn():
    weights = np.random.default_rng(1).uniform(0.2, 2, (400, 2))
    fit, matrix = logits(400, weights)
    assert fit.fit(np.tile(2 * np.eye(3), (len(EFFECTS), 2, 1, 1)), tolerance=1e-8)
    for k in range(2):
        peer = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-10, max_iter=1000)
        peer.fit(matrix, fit.classes, weights[:, k])
        np.testing.assert_allclose(fit.coefficients[:, k], peer.coef_.T, atol=2e-3)


def test_the_held_out_gradient_agrees_with_finite_differences():
    held_out = (np.arange(300) % 3 == 0).astype(np.float32)[:, None]
    fit, matrix = logits(300, 1 - held_out)
    settings = shrinkage.Shrinkage.initial(np.array([False, False, False, True]), 3)
    settings.likeness = np.array([[[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]])
    found = np.eye(3)[fit.classes]

    def held_out_loss():
        sizes = [span.stop - span.start for span in fit.spans]
        precision = np.repeat(settings.precisions()[:, 0], sizes, axis=0)

        def objective(flat):
            b = flat.reshape(-1, 3)
            logs, pull = log_softmax(matrix @ b, axis=1), np.einsum("mcd,md->mc", precision, b)
            slope = pull - matrix.T @ ((1 - held_out) * (found - np.exp(logs)))
            return (b * pull).sum() / 2 - ((1 - held_out) * found * logs).sum(), slope.ravel()

        start = np.zeros(matrix.shape[1] * 3)
        best = minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-15).x
        return -(held_out * found * log_softmax(matrix @ best.reshape(-1, 3), axis=1)).sum()

    fit.fit(settings.precisions(), tolerance=1e-8)
    slopes = shrinkage.gradient(settings, fit, fit.solve(-fit.score(held_out), 1e-4))
    checked = [(settings.own, 1), (settings.shared, 3), (settings.by_class, (1, 2))]
    for slope, (setting, place) in zip(slopes, checked, strict=True):
        setting[place] += 0.02
        above = held_out_loss()
        setting[place] -= 0.04
        below = held_out_loss()
        setting[place] += 0.02
        assert slope[place] == pytest.approx((above - below) / 0.04, rel=0.02)


@pytest.mark.parametrize("most_in_a_fit", [20_000, 1500])
def test_a_known_truth_is_recovered_with_honest_errors(most_in_a_fit, monkeypatch):
    monkeypatch.setattr(model, "_MOST_POINTS", most_in_a_fit)
    features, classes, _ = simulate(4000, waves=2)
    fitted = model.fit_multilevel(EFFECTS, features, classes, 3, np.ones(4000), cluster=1)
    elsewhere, _, truth = simulate(2000, waves=2, seed=1)
    shares, variance = fitted.predict(elsewhere)
    assert np.abs(shares - truth).mean() < 0.04
    assert 0.6 < np.sqrt(((shares - truth) ** 2).mean() / variance.mean()) < 1.6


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
