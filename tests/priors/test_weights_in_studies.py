import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from libpysal.graph import Graph

import geodisagg as gd
from geodisagg.models import spatial_weights
from tests.studies import assert_sound, sample_study


def test_neighbours_points_weigh_their_entry_in_the_row():
    rng = np.random.default_rng(0)
    points = pd.DataFrame({"region": rng.choice(list("abcd"), 1200), "z": rng.normal(size=1200)})
    slope = points["region"].map({"a": 1, "b": 0, "c": -1, "d": 2})
    points["crop"] = np.where(rng.logistic(size=1200) < slope * points["z"], "rye", "oats")
    graph = Graph.from_weights_dict({"d": {}, "c": {"a": 1}, "b": {"a": 1}, "a": {"b": 3, "c": 1}})
    model = gd.LocalLogit("crop ~ z", points, region="region", weights=graph, significance=1)
    params = model.fit().params
    for region, row in [("a", {"a": 1, "b": 0.75, "c": 0.25}), ("d", {"d": 1})]:
        near = points[points["region"].isin(row)]
        found, weights = 1.0 * (near["crop"] == "rye"), near["region"].map(row)
        peer = sm.GLM(
            found, sm.add_constant(near["z"]), sm.families.Binomial(), var_weights=weights
        )
        np.testing.assert_allclose(params.loc[region, "all", "rye"], peer.fit().params, atol=1e-5)


def test_a_rule_a_graph_and_a_file_give_the_same_result(sample_result, tmp_path):
    graph = spatial_weights(sample_result.regions.set_index("region").iloc[::-1])
    graph.to_gal(tmp_path / "regions.gal")
    results = [
        gd.run(sample_study(prior={"model": "kempen", "weights": weights}, units=None))
        for weights in ("queen", graph, tmp_path / "regions.gal")
    ]
    assert_sound(results[0])
    assert set(results[0].tables["bandwidths"]["criterion"]) == {"weights"}
    for other in results[1:]:
        pd.testing.assert_frame_equal(other.shares, results[0].shares, atol=1e-7)


def test_a_lag_agrees_with_libpysal_and_becomes_a_covariate():
    lags = {"slope around": {"layer": "slope", "weights": "rook"}}
    result = gd.run(sample_study(lags=lags, units={"tile": 10_000, "resolution": 800}))
    units = result.units
    graph = Graph.build_contiguity(units.geometry, rook=True, strict=True).transform("r")
    np.testing.assert_allclose(units["slope around"], graph.lag(units["slope"]))
    assert "slope around" in set(result.coefficients["term"])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"lags": {"z": {"layer": "slop"}}}, "Did you mean 'slope'"),
        ({"lags": {"slope": {"layer": "slope"}}}, "both a layer and a lag"),
        ({"prior": {"model": "kempen", "weights": "quen"}}, "Did you mean 'queen'"),
        ({"prior": {"model": "kempen", "weights": {"kind": "nearest", "K": 2}}}, "unknown key 'K'"),
        ({"prior": {"model": "kempen", "weights": "rook", "bandwidth": 1}}, "one or the other"),
    ],
)
def test_faults_are_named(tables, message):
    with pytest.raises(gd.InputError, match=message):
        sample_study(**tables)
