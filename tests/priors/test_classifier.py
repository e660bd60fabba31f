from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.priors.classifier import ClassifierModel, classifier_prior
from geodisagg.priors.interface import Evidence
from tests.priors.prediction import predict
from tests.studies import sample_study


def land(count, rng):
    places = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
    places["cover"] = rng.choice([1, 2], count)
    soil = pd.Categorical(rng.choice(["clay", "sand"], count))
    layers = pd.DataFrame({"x": rng.normal(size=count), "soil": soil})
    return places, layers, expit(layers["x"] + (soil == "sand") - places["cover"] + places["x"])


@pytest.fixture(scope="module")
def known():
    rng = np.random.default_rng(0)
    (units, unit_layers, truth), (points, layers, chance) = land(100, rng), land(6000, rng)
    points = points.assign(weight=1.0, **{"class": np.where(rng.random(6000) < chance, "W", "A")})
    return Evidence(units, unit_layers, points, layers, None, ["W", "B", "A", "OTHER"]), truth


def run(evidence, classifier):
    notes = Notes()
    prior = classifier_prior(evidence, ClassifierModel(classifier=classifier), notes)
    return prior, " ".join(note.text for note in notes)


def test_a_known_model_is_recovered_and_the_classifier_left_unfitted(known):
    evidence, truth = known
    classifier = LogisticRegression()
    prior, notes = run(evidence, classifier)
    np.testing.assert_allclose(prior.shares["W"], truth, atol=0.04)
    assert not hasattr(classifier, "classes_")
    assert prior.shares["B"].between(1e-12, 1e-3).all() and "No point holds B" in notes


def test_weights_reach_the_classifier_or_are_reported(known):
    points = known[0].points
    weight = np.where(points["class"] == "W", 5.0, 1.0)
    evidence = replace(known[0], points=points.assign(weight=weight))
    expected = np.average(points["class"] == "W", weights=weight)
    for classifier in (DummyClassifier(), make_pipeline(StandardScaler(), DummyClassifier())):
        np.testing.assert_allclose(run(evidence, classifier)[0].shares["W"], expected, atol=1e-3)
    assert "weights are not used" in run(evidence, KNeighborsClassifier())[1]


class Scores:
    def fit(self, table, classes):
        self.classes_ = np.unique(classes)

    def predict_proba(self, table):
        return np.full((len(table), len(self.classes_)), 3.0)


def test_scores_that_are_no_probabilities_are_refused(known):
    with pytest.raises(InputError, match="add up to 1"):
        run(known[0], Scores())


def test_the_short_form_equals_the_long_one():
    classifier = DummyClassifier()
    short = predict({"model": classifier}).prior
    assert short.equals(predict({"model": "classifier", "classifier": classifier}).prior)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"model": "classifier", "classifier": "sklearn.svm.SVC"}, "Python object"),
        ({"model": LinearSVC()}, "no predict_proba"),
        ({"model": LogisticRegression}, r"Write LogisticRegression\(\)"),
        ({"model": "classifier"}, "classifier is missing"),
    ],
)
def test_what_is_no_classifier_is_refused(prior, message):
    with pytest.raises(InputError, match=message):
        sample_study(prior=prior)
