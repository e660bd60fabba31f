from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pydantic import ValidationError
from scipy.special import expit

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.priors.interface import Evidence
from geodisagg.priors.kempen import KempenModel, kempen_prior

WHEAT = "blé `dur` ~ 1"
SLOPE = "slope (%) + `x`"
CLASSES = [WHEAT, "never seen", "OTHER"]


def land(count, covers, rng):
    x = rng.uniform(0, 2e5, count)
    places = pd.DataFrame({"x": x, "y": rng.uniform(0, 1e5, count)})
    places = places.assign(region=np.where(x < 1e5, "W", "E"), cover=rng.choice(covers, count))
    soil = pd.Categorical(rng.choice(["clay", "sand"], count), ["clay", "peat", "sand"])
    layers = pd.DataFrame({SLOPE: rng.uniform(0, 20, count), "class": soil})
    return places, layers


def wheat_share(layers):
    return expit(1 - 0.2 * layers[SLOPE] + (layers["class"] == "sand"))


@pytest.fixture(scope="module")
def evidence():
    rng = np.random.default_rng(0)
    units, unit_layers = land(200, [211, 231, 999], rng)
    points, point_layers = land(6000, [211, 231], rng)
    points["class"] = np.where(rng.random(6000) < wheat_share(point_layers), WHEAT, "OTHER")
    boxes = {"W": shapely.box(0, 0, 1e5, 1e5), "E": shapely.box(1e5, 0, 2e5, 1e5)}
    units, points = units.assign(area_ha=10.0), points.assign(weight=1.0)
    return Evidence(units, unit_layers, points, point_layers, gpd.GeoSeries(boxes), CLASSES)


def run(evidence):
    notes = Notes()
    prior = kempen_prior(evidence, KempenModel(), SERIAL, notes)
    assert list(prior.shares) == CLASSES
    assert prior.shares.index.equals(evidence.units.index)
    assert (prior.shares > 0).all(axis=None)
    assert (prior.variance > 0).all(axis=None)
    return prior, " ".join(note.text for note in notes)


def test_known_shares_are_recovered_whatever_the_names(evidence):
    prior, _ = run(evidence)
    assert np.abs(prior.shares[WHEAT] - wheat_share(evidence.unit_layers)).max() < 0.05
    coefficients = prior.tables["coefficients"]
    assert list(coefficients) == ["region", "cover", "class", "term", "estimate", "std_error"]
    assert set(coefficients["term"]) == {"Intercept", SLOPE, "class = sand"}
    assert set(prior.tables["fits"]["redundant"]) == {"", "class = peat"}


def test_unsurveyed_classes_and_covers_are_recorded(evidence):
    prior, notes = run(evidence)
    fits = prior.tables["fits"].set_index(["region", "cover", "class"])[["level", "reason"]]
    assert list(fits.loc["W", 999, WHEAT]) == ["everything", "no points"]
    assert list(fits.loc["W", 211, "never seen"]) == ["frequency", "class absent"]
    assert "never seen" in notes
    assert "999" in notes
    assert prior.shares["never seen"].max() < 0.001


def test_no_points_give_even_shares_and_a_warning(evidence):
    empty = replace(evidence, points=evidence.points[:0], point_layers=evidence.point_layers[:0])
    prior, notes = run(empty)
    np.testing.assert_allclose(prior.shares, 1 / 3)
    assert "no survey points" in notes


def test_no_layers_give_frequencies(evidence):
    bare = replace(
        evidence, unit_layers=evidence.unit_layers[[]], point_layers=evidence.point_layers[[]]
    )
    frequency = (evidence.points["class"] == WHEAT).mean()
    np.testing.assert_allclose(run(bare)[0].shares[WHEAT], frequency, atol=0.03)


@pytest.mark.parametrize("bandwidth", [0, -5, "bic", True])
def test_a_bad_bandwidth_is_refused_with_the_choices(bandwidth):
    with pytest.raises(ValidationError, match="schwarz, aic, cv"):
        KempenModel(bandwidth=bandwidth)


def test_a_note_says_when_the_local_logits_are_in_effect_global(evidence):
    points = evidence.points
    rng = np.random.default_rng(1)
    share = wheat_share(evidence.point_layers) * np.where(points["region"] == "W", 1, 0.3)
    regional = points.assign(**{"class": np.where(rng.random(6000) < share, WHEAT, "OTHER")})
    assert "wider than the study for 100% of the points" in run(evidence)[1]
    assert "wider than the study" not in run(replace(evidence, points=regional))[1]
