from dataclasses import replace

import numpy as np
import pytest
import shapely
import statsmodels.api as sm
from scipy.special import expit

from geodisagg.models.local_logit.bandwidth import (
    CoverSample,
    distances_to,
    golden_section,
    kernel_weights,
    outline,
    score_points,
    search_bandwidth,
)
from geodisagg.models.local_logit.binomial import Design, fit_binomial
from geodisagg.models.local_logit.strata import Sample, fit_stratum, frequencies


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(2)
    matrix = np.c_[np.ones(300), rng.normal(size=(300, 2))]
    classes = (rng.random(300) < expit(matrix @ [0.3, 1, -0.5])).astype(int)
    sample = Sample(matrix, classes, np.ones(300))
    return fit_stratum(sample, frequencies(sample, 2, "logit"), "everything", 1), sample


@pytest.mark.parametrize(("criterion", "name"), [("aic", "aic"), ("schwarz", "bic")])
def test_criteria_of_a_global_fit_are_the_textbook_ones(fitted, criterion, name):
    fit, sample = fitted
    peer = sm.Logit(sample.classes, sample.matrix).fit(disp=False)
    assert score_points(fit, sample, criterion, 300) == pytest.approx(2 * getattr(peer, name))


def test_cross_validation_is_close_to_refitting_without_each_point(fitted):
    fit, sample = fitted
    found, exact = sample.found(2), 0.0
    for point, weights in enumerate(1 - np.eye(300)):
        without = fit_binomial(Design(sample.matrix, weights), found).coefficients
        exact += ((found[:, point] - expit(without @ sample.matrix[point])) ** 2).sum()
    assert score_points(fit, sample, "cv", 300) == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize(("centre", "expected"), [(2, 2), (-3, 0), (9, 5)])
def test_golden_section_finds_a_minimum_inside_or_at_a_bound(centre, expected):
    best, _ = golden_section(lambda x: (x - centre) ** 2, 0, 5, 1e-4)
    assert best == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("kernel", "halfway", "at_bandwidth"),
    [("tricube", 343 / 512, 0), ("bisquare", 9 / 16, 0), ("gaussian", 0.882497, 0.606531)],
)
def test_kernels_fall_from_one_to_zero(kernel, halfway, at_bandwidth):
    weights = kernel_weights(np.array([0, 50, 100, 500]), 100, kernel)
    np.testing.assert_allclose(weights, [1, halfway, at_bandwidth, 0], atol=1e-6)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3) | shapely.box(7, 7, 9, 8),
        shapely.LineString([(0, 0), (5, 3)]),
        shapely.Point(2, 2),
    ],
)
def test_distances_from_outside_agree_with_shapely(shape):
    x, y = np.random.default_rng(0).uniform(-2, 11, (2, 500))
    expected = shapely.distance(shape, shapely.points(x, y))
    outside = expected > 0
    np.testing.assert_allclose(distances_to(outline(shape), x, y)[outside], expected[outside])


@pytest.mark.parametrize("drift", [0.0, 2.0])
def test_the_search_agrees_with_one_that_fits_everything_afresh(drift):
    rng = np.random.default_rng(4)
    x, y, term = rng.uniform(0, 4, 1200), rng.random(1200), rng.normal(size=1200)
    classes = (rng.logistic(size=1200) < term + drift * np.sin(x)).astype(int)
    sample = Sample(np.c_[np.ones(1200), term], classes, np.ones(1200))
    cover = CoverSample(sample, x, y, x.astype(int))
    outlines = [outline(shapely.box(west, 0, west + 1, 1)) for west in range(4)]
    pooled = fit_stratum(sample, frequencies(sample, 2, "logit"), "cover", None)
    distances = [cover.distances(*each) for each in enumerate(outlines)]

    def afresh(log_bandwidth):
        total = 0.0
        for region, distance in enumerate(distances):
            weights = kernel_weights(distance, np.exp(log_bandwidth), "tricube")
            full = fit_binomial(Design(sample.matrix, weights), sample.found(2), ridge=[0, 0.25])
            fit = replace(pooled, **vars(full))
            total += score_points(fit, cover.of_region(region), "schwarz", 1200)
        return total

    farthest = np.max(distances)
    best, lowest = golden_section(afresh, np.log(farthest / 100), np.log(farthest * 4), 0.25)
    bandwidth, score = search_bandwidth(cover, outlines, pooled, "tricube", "schwarz")
    assert bandwidth == pytest.approx(np.exp(best))
    assert score == pytest.approx(lowest, abs=0.01)
