import numpy as np
import pandas as pd
import pytest

from geodisagg.core.notes import Notes
from geodisagg.priors.cover import cover_prior, measured_error
from geodisagg.priors.interface import Evidence
from geodisagg.survey.classes import crop_classes
from geodisagg.units.cover import cover_preset
from tests.priors.prediction import predict


def by_cover(points, covers, classes, preset=None):
    points = pd.DataFrame(points, columns=["cover", "class", "weight"])
    points[["x", "y"]] = np.random.default_rng(0).random((len(points), 2))
    units, notes = pd.DataFrame({"cover": covers}, covers), Notes()
    evidence = Evidence(units, units[[]], points, points[[]], None, [*classes, "OTHER"])
    return cover_prior(evidence, preset, notes), notes


def test_large_covers_keep_their_frequencies_and_small_ones_shrink():
    points = [(1, "A", 1)] * 800 + [(1, "OTHER", 1)] * 200 + [(2, "OTHER", 1)] * 900
    points += [(2, "A", 1)] * 100 + [(3, "A", 1)]
    prior, notes = by_cover(points, [1, 2, 3, 4], ["A", "B"])
    np.testing.assert_allclose(prior.shares["A"][[1, 2, 4]], [0.8, 0.1, 0.45], atol=0.005)
    assert 0.5 < prior.shares["A"][3] < 0.9
    assert prior.variance["A"][4] > prior.variance["A"][1]
    assert prior.shares["B"][1] > prior.shares["B"][2] > 0
    assert "No point holds B" in notes[0].text


def test_weights_count_and_their_scale_does_not():
    for scale in (1e-3, 1e3):
        prior, _ = by_cover([(1, "A", 3 * scale), (1, "OTHER", scale)] * 500, [1], ["A"])
        assert prior.shares["A"][1] == pytest.approx(0.75, abs=0.002)


def test_without_points_the_preset_places_the_classes():
    covers, classes = [211, 213, 221, 223, 231, 311], ["SWHE", "PARI", "TWIN", "OLIV", "GRAS"]
    prior, _ = by_cover([], covers, classes, cover_preset("corine"))
    assert list(prior.shares.idxmax()) == covers
    assert (prior.shares > 0).all(axis=None)


def test_classes_that_the_preset_does_not_know_go_to_farmland():
    prior, _ = by_cover([], [211, 242, 311], ["wheat"], cover_preset("corine"))
    assert prior.shares["wheat"][211] == prior.shares["wheat"][242] > prior.shares["wheat"][311]


def test_the_preset_names_only_known_classes():
    named = {name for names in cover_preset("corine").typical.values() for name in names}
    assert named == set(crop_classes().index) - {"OTHER"}


@pytest.mark.parametrize("model", ["kempen", "cover"])
def test_a_study_without_points_is_allocated_by_cover(model):
    run = predict({"model": model}, points=None)
    assert "no survey points, so classes are allocated by cover" in run.warnings
    assert run.reconciled().groupby(run.units["cover"]).mean()["GRAS"].idxmax() in (231, 321)


def test_the_measured_error_recovers_the_variance_between_places():
    rng = np.random.default_rng(0)
    place = np.arange(20_000) // 2
    truth = rng.beta(2, 2, 10_000)[place]  # variance 0.05, a fifth of 0.5 (1 - 0.5)
    points = pd.DataFrame({"x": place, "y": 0, "cover": 1})
    points["class"] = np.where(rng.random(len(place)) < truth, "A", "OTHER")
    predicted = pd.DataFrame(0.5, points.index, ["A", "OTHER"])
    assert measured_error(points, predicted) == pytest.approx(0.2, abs=0.03)
