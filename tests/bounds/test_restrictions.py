"""Restrictions and known land, on ten by ten hectares that rise by 100 m a column."""

import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from tests.studies import assert_sound
from tests.units.landscapes import block, features, study, write_raster

COVER = np.repeat([1, 2], 50).reshape(10, 10).astype("int16")  # the north is 1
HEIGHT = np.tile(100.0 * np.arange(10), (10, 1))
TOTALS = pd.DataFrame({"region": ["A"], "rice": [14.0], "wheat": [30.0]})


@pytest.fixture(params=["entropy", "shares"])
def run(tmp_path, request):
    def run_with(**tables):
        soil = features([block(0, 0, 3, 10), block(3, 0, 10, 10)], kind=["peat", "loam"])
        layers = {
            "height": {"path": write_raster(tmp_path / "height.tif", HEIGHT)},
            "soil": {"path": soil, "field": "kind", "categorical": True},
        }
        fixed = {"prior": {"model": "cover"}, "reconcile": {"method": request.param}}
        result = gd.run(
            study(tmp_path, COVER, layers=layers, totals={"path": TOTALS}, **fixed, **tables)
        )
        assert_sound(result)
        np.testing.assert_allclose(result.balance["allocated_ha"], [14, 30])
        return result

    return run_with


def open_to(result, crop):
    return result.units.loc[result.shares[crop] > 0, "area_ha"].sum()


@pytest.mark.parametrize(
    ("condition", "hectares"),
    [
        ({"layer": "height", "above": 600}, 70),
        ({"layer": "height", "below": 600}, 40),
        ({"layer": "height", "above": 200, "below": 550}, 70),
        ({"layer": "soil", "values": ["peat"]}, 70),
        ({"layer": "soil", "values": ["\u200bpeat", "chalk"]}, 70),
        ({"covers": [2]}, 50),
        ({"covers": [2], "layer": "height", "above": 750}, 90),
        ({"mask": {"path": features([block(1, 1, 6, 6), block(2, 2, 3, 7)])}}, 74),
    ],
)
def test_a_class_keeps_off_exactly_the_land_named(run, condition, hectares):
    result = run(restrictions={"classes": ["rice"], **condition})
    assert open_to(result, "rice") == pytest.approx(hectares)
    assert open_to(result, "wheat") == pytest.approx(100)


def test_a_raster_mask_bars_every_crop(run, tmp_path):
    mask = write_raster(tmp_path / "park.tif", np.eye(10, dtype="uint8"))
    result = run(restrictions={"mask": {"path": mask}})
    assert open_to(result, "rice") == open_to(result, "wheat") == pytest.approx(90)


@pytest.mark.parametrize("suffix", ["gdb", "gml", "kml", "gpkg", "shp.zip"])
def test_a_mask_may_be_any_vector_file(run, tmp_path, suffix):
    path, options = tmp_path / f"park.{suffix}", {}
    if suffix == "gdb":
        options = {"driver": "OpenFileGDB"}
    features([block(1, 1, 6, 6)]).to_file(path, **options)
    assert open_to(run(restrictions={"mask": {"path": path}}), "rice") == pytest.approx(75)


def test_a_damaged_mask_is_reported_as_a_raster(run, tmp_path):
    (tmp_path / "park.tif").write_bytes(b"II*")
    with pytest.raises(gd.InputError, match=r"park\.tif cannot be read as a raster"):
        run(restrictions={"mask": {"path": tmp_path / "park.tif"}})


def test_an_upper_bound_moves_the_rest_elsewhere_and_holds_in_draws(run):
    result = run(restrictions={"classes": ["wheat"], "covers": [1], "max_share": 0.1})
    wheat = (result.shares["wheat"] * result.units["area_ha"]).groupby(result.units["cover"]).sum()
    assert wheat.to_dict() == pytest.approx({1: 5, 2: 25})
    for draw in result.draws(3):
        assert draw.loc[result.units["cover"] == 1, "wheat"].max() <= 0.1 + 1e-9


def test_known_parcels_count_toward_the_totals_even_where_restricted(run):
    parcels = features([block(0, 0, 2, 2), block(8, 0, 10, 1)], crop=["rice", "rice"])
    result = run(
        known={"path": parcels, "class": "crop"},
        restrictions={"classes": ["rice"], "covers": [1]},
    )
    rice = (result.shares["rice"] * result.units["area_ha"]).groupby(result.units["cover"]).sum()
    assert rice.to_dict() == pytest.approx({1: 6, 2: 8})
    assert open_to(result, "rice") == pytest.approx(56)
    assert (result.sd[result.shares["rice"] > 0.99] == 0).all(axis=None)


def test_a_share_that_is_not_given_stays_free(run):
    farm = features([block(4, 0, 8, 5)], rice=[0.5], wheat=[None])
    result = run(known={"path": farm, "shares": ["rice", "wheat"]})
    (inside,) = result.units.index[np.isclose(result.shares["rice"], 0.5)]
    assert result.units.loc[inside, "area_ha"] == pytest.approx(20)
    assert 0.05 < result.shares.loc[inside, "wheat"] < 0.5


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"restrictions": {"classes": ["ricee"]}}, r"restrictions\[1\].*Did you mean 'rice'"),
        ({"restrictions": {"layer": "heigth", "above": 1}}, "Did you mean 'height'"),
        ({"restrictions": {"layer": "soil", "above": 1}}, "categorical"),
        ({"restrictions": {"above": 1}}, "`layer` goes with"),
        ({"restrictions": {"classes": ["rice"], "layer": "height", "above": 0}}, "rice.*14.*10"),
        ({"known": {"path": features([block(0, 0, 2, 2)], rice=[40]), "shares": ["rice"]}}, "cent"),
        ({"known": {"path": features([block(0, 0, 2, 2)], c=["oat"]), "class": "c"}}, "'oat'"),
        ({"known": {"path": features([block(0, 0, 5, 5)], c=["rice"]), "class": "c"}}, "14.*25"),
    ],
)
def test_faults_are_named(run, tables, message):
    with pytest.raises(gd.InputError, match=f"(?s){message}"):
        run(**tables)
