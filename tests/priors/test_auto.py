from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.priors.auto import AutoModel, auto_prior
from geodisagg.priors.interface import Evidence


def rice_share(places, layers):
    """Rice likes low ground, and one valley that no layer explains."""
    valley = np.hypot(places["x"] - 20e3, places["y"] - 30e3) < 12e3
    return 1 / (1 + np.exp(1 + 2 * layers["height"] - 3 * valley))


def evidence(count, seed=0):
    rng = np.random.default_rng(seed)
    units = pd.DataFrame(rng.uniform(0, 80e3, (1500, 2)), columns=["x", "y"])
    units = units.assign(region="r", cover=rng.choice([211, 231], 1500), area_ha=400.0)
    layers = pd.DataFrame({"height": rng.normal(size=1500), "flat": 1.0})
    layers["soil"] = pd.Categorical(rng.choice(["clay", "sand"], 1500))
    ids = rng.integers(1500, size=count)
    points = units.loc[ids].assign(unit_id=ids, weight=1.0).reset_index(drop=True)
    at_points = layers.loc[ids].reset_index(drop=True)
    points["class"] = np.where(rng.random(count) < rice_share(points, at_points), "rice", "OTHER")
    return Evidence(units, layers, points, at_points, gpd.GeoSeries(), ["rice", "rye", "OTHER"])


def predict(given):
    return auto_prior(given, SERIAL, Notes()).shares


def test_layers_and_place_are_both_learnt():
    given, notes = evidence(3000), Notes()
    prior = auto_prior(given, SERIAL, notes)
    truth = rice_share(given.units, given.unit_layers)
    without_place = 1 / (1 + np.exp(0.8 + 2 * given.unit_layers["height"]))
    assert ((prior.shares["rice"] - truth) ** 2).mean() < ((without_place - truth) ** 2).mean() / 2
    slopes = prior.tables["coefficients"].set_index("class")["estimate"]
    assert slopes["rice"] < slopes["OTHER"]
    AutoModel().refine(prior, given, SERIAL, notes)
    assert any("No point holds rye" in note.text for note in notes)


@pytest.mark.parametrize("count", [1, 2, 12])
@pytest.mark.parametrize("layers", [[], ["height", "flat", "soil"]])
def test_a_handful_of_points_give_valid_shares(count, layers):
    given = evidence(count)
    given = replace(
        given, unit_layers=given.unit_layers[layers], point_layers=given.point_layers[layers]
    )
    shares = predict(given)
    assert (shares > 0).all(axis=None)
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)


def test_weights_undo_a_biased_sample():
    given = evidence(4000)
    is_rice = given.points["class"] == "rice"
    kept = given.points[is_rice | (given.points.index % 4 == 0)]
    weighted = kept.assign(weight=np.where(kept["class"] == "rice", 25.0, 100.0))
    truth = rice_share(given.units, given.unit_layers).mean()
    assert predict(replace(given, points=kept))["rice"].mean() > truth + 0.15
    assert predict(replace(given, points=weighted))["rice"].mean() == pytest.approx(truth, abs=0.03)


def test_nothing_is_extrapolated_beyond_the_points():
    given = evidence(500)
    prior = auto_prior(given, SERIAL, Notes())
    high, higher = (
        prior.predict(given.units, given.unit_layers.assign(height=height)) for height in (10, 1e4)
    )
    pd.testing.assert_frame_equal(high, higher)


def test_the_order_of_the_points_does_not_matter():
    given = evidence(500)
    shuffled = replace(given, points=given.points.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(predict(given), predict(shuffled), atol=1e-6)
