from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.models.weights import spatial_weights, weight_matrix
from geodisagg.priors.interface import Evidence
from geodisagg.priors.spatial_logit import SpatialLogitModel, spatial_logit_prior
from tests.studies import assert_sound, sample_study


@pytest.fixture(scope="module")
def known():
    """Wheat follows the covers around, and only a fifth of the units were surveyed."""
    rng = np.random.default_rng(0)
    units = pd.DataFrame(1e4 * rng.random((2000, 2)), np.arange(2000) + 7, ["x", "y"])
    units["cover"] = rng.choice([1, 2], 2000)
    soil = pd.Categorical(rng.choice(["clay", "sand"], 2000))
    layers = pd.DataFrame({"slope": rng.uniform(-1, 1, 2000), "soil": soil}, units.index)
    weights = weight_matrix(spatial_weights(units, "nearest", k=8), units.index)
    pull = 2 * (weights @ (units["cover"] - 1.5)) - 0.5 * layers["slope"] + 0.3 * (soil == "sand")
    truth = pd.Series(expit(spsolve(sparse.eye_array(2000) - 0.6 * weights, pull)), units.index)
    ids = units.index[:400].repeat(30)
    points = units.loc[ids].reset_index(names="unit_id").assign(weight=1.0)
    points["class"] = np.where(rng.random(len(ids)) < truth[ids], "W", "OTHER")
    points.loc[0, "class"] = "RARE"
    classes = ["W", "RARE", "UNSEEN", "OTHER"]
    return Evidence(units, layers, points, layers.loc[ids], None, classes), truth


def run(evidence, **settings):
    notes = Notes()
    prior = spatial_logit_prior(evidence, SpatialLogitModel(**settings), notes)
    np.testing.assert_allclose(prior.shares.sum(axis=1), 1)
    assert (prior.shares > 0).all(axis=None) and (prior.variance > 0).all(axis=None)
    return prior, " ".join(note.text for note in notes if note.level == "warning")


def test_a_known_spillover_is_recovered_in_units_without_points(known):
    evidence, truth = known
    prior, warnings = run(evidence)
    assert (prior.shares["W"] - truth).iloc[400:].abs().mean() < 0.02 < truth.std() / 5
    rho = prior.tables["coefficients"].query("term == 'rho' and `class` != 'RARE'")
    assert rho["estimate"].item() == pytest.approx(0.6, abs=0.1)
    assert prior.shares[["RARE", "UNSEEN"]].max(axis=None) < 0.01
    assert warnings == "No point holds UNSEEN: the survey cannot place them."


def test_layers_are_not_extrapolated(known):
    units, layers = known[0].units, known[0].unit_layers
    prior, _ = run(known[0])
    pd.testing.assert_frame_equal(prior.predict(units, layers), prior.shares)
    flat, steep, cliff = (prior.predict(units, layers.assign(slope=s)) for s in (-1, 1, 1000))
    pd.testing.assert_frame_equal(steep, cliff)
    assert (steep["W"] < flat["W"]).all()


def test_other_neighbours_and_islands(known):
    assert (
        "have no neighbour" in run(known[0], weights={"kind": "inverse_distance", "radius": 200})[1]
    )
    assert "have no neighbour" not in run(known[0], weights="sphere_of_influence")[1]


def test_one_class_falls_back_on_the_cover(known):
    points = known[0].points.query("`class` == 'W'")
    assert "the cover is used" in run(replace(known[0], points=points))[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights": {"kind": "rook", "radius": 500}}, "inverse_distance"),
        ({"weights": "inverse_distance"}, "radius"),
        ({"weights": {"kind": "sphere_of_influence", "k": 3}}, "`k` goes with"),
        ({"ridge": 0}, "ridge"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        sample_study(prior={"model": "spatial_logit", **keys})


def test_a_study_runs_with_it():
    result = gd.run(
        sample_study(prior={"model": "spatial_logit", "weights": "rook"}, validation=None)
    )
    assert_sound(result)
    assert result.coefficients.query("term == 'rho'")["estimate"].between(0, 0.99).sum() > 1
    assert len(result.tables["curves"])
