import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from geodisagg.models.bandwidth import golden_section, score_points
from geodisagg.models.binomial import Design, fit_binomial
from geodisagg.models.stratum import Sample, fit_stratum, frequencies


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
