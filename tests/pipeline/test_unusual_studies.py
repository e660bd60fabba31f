"""Studies in which features meet that are seldom used together."""

import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from tests.studies import assert_sound
from tests.units.landscapes import at, block, features, patches, study, write_raster

REGIONS = {1: block(0, 0, 20, 20), 2: block(20, 0, 40, 20)}
DISTRICTS = {1: block(20, 0, 30, 20), 3: block(30, 0, 40, 20)}
WHEAT = {1: 100, 2: 200}


def table(zones=None, **classes):
    rows = [(zone, name, ha) for name, own in classes.items() for zone, ha in own.items()]
    polygons = zones and {"path": features(zones.values(), id=list(zones)), "id": "id"}
    path = pd.DataFrame(rows, columns=["region", "crop", "ha"])
    return {"path": path, "class": "crop", "value": "ha", "zones": polygons}


def said(result, level):
    return "\n".join(note.text for note in result.notes if note.level == level)


@pytest.fixture
def make(tmp_path):
    def make(**tables):
        tables = {"prior": {"model": "cover"}, "totals": table(wheat=WHEAT)} | tables
        return study(tmp_path, patches((20, 40), 3, seed=1), REGIONS, **tables)

    return make


def test_adjusting_coefficients_without_points_adjusts_the_shares(make):
    result = gd.run(make(prior={"model": "kempen"}, reconcile={"method": "coefficients"}))
    assert_sound(result)
    assert "shares are adjusted, not coefficients" in said(result, "warning")


def test_a_class_is_the_same_in_every_table_whatever_its_letter_case(make):
    totals = [table(wheat=WHEAT), table(DISTRICTS, Wheat={3: 150})]
    result = gd.run(make(totals=totals, validation=table(DISTRICTS, WHEAT={1: 50})))
    assert list(result.shares) == ["wheat", "OTHER"]
    assert result.validation["allocated_ha"].item() == pytest.approx(50)


def test_a_published_other_does_not_take_the_points_on_the_rest_of_the_land(make):
    places = [shapely.Point(at(5, 5)), shapely.Point(at(25, 5))]
    points = {"path": features(places, crop=["wheat", "OTHER"]), "class": "crop"}
    result = gd.run(make(totals=table(wheat=WHEAT, Other={1: 5, 2: 5}), points=points))
    assert list(result.points["class"]) == ["wheat", "OTHER"]
    assert "Other and OTHER are separate classes" in said(result, "warning")


def test_zones_of_two_maps_that_share_a_number_stay_apart(make):
    tables = [table(DISTRICTS, wheat={1: 50, 3: 150}), table(wheat=WHEAT)]
    result = gd.run(make(totals=tables, validation=tables))
    allocated = result.balance.set_index("zone")["allocated_ha"].to_dict()
    assert allocated == pytest.approx({"1 (table 1)": 50, "3": 150, "1": 100, "2": 200})
    zones = result.tables["validation_zones"].set_index("zone")
    assert (zones.area / 1e4).to_dict() == {"1": 200, "3": 200, "1 (table 2)": 400, "2": 400}
    assert set(result.validation["zone"]) == set(zones.index)


def test_a_numbered_zone_that_its_map_lacks_is_not_silently_a_region(make):
    result = gd.run(make(totals=table(DISTRICTS, wheat={2: 200, 3: 150})))
    assert "2 are not among its `zones`, and are read as the regions" in said(result, "warning")


def test_known_land_beyond_its_total_is_named_as_the_cause(make):
    known = {"path": features([block(0, 0, 10, 15)], crop=["wheat"]), "class": "crop"}
    with pytest.raises(gd.ConflictError, match=r"wheat is 100 ha, but known land .* 150 ha"):
        gd.run(make(known=known))


def test_the_summary_does_not_call_a_relaxed_total_met(make):
    result = gd.run(make(totals=table(wheat={1: 100, 2: 500}), reconcile={"conflicts": "relax"}))
    assert "2 totals: 1 met, 1 moved by up to 100.00 ha." in result.summary()


def test_validate_refuses_what_it_cannot_score(make):
    scored = make(validation=table(DISTRICTS, wheat={1: 50}))
    result = gd.run(scored)
    for wrong, cause in [
        (result, "Give a pandas DataFrame"),
        (result.units, "No figure can be compared.*wheat"),
        (100 * result.shares, "not per cent"),
    ]:
        with pytest.raises(gd.InputError, match=cause):
            gd.validate(scored, wrong)


def test_a_prior_in_per_cent_is_refused_where_its_scale_matters():
    prior = pd.DataFrame({"wheat": [20.0, 80.0], "grass": [80.0, 20.0]})
    area, totals = pd.Series([100.0, 100.0]), pd.Series({"wheat": 100.0})
    with pytest.raises(gd.InputError, match="not per cent"):
        gd.reconcile(prior, area, totals)
    shares = gd.reconcile(prior, area, totals, method="entropy").shares
    np.testing.assert_allclose(shares, prior / 100)


def test_tables_in_place_of_a_study_are_refused():
    with pytest.raises(gd.InputError, match=r"is a dict.*gd\.Study"):
        gd.run({"regions": {}})


def test_a_mask_of_site_numbers_is_only_inside_or_outside(make, tmp_path):
    sites = np.zeros((20, 40), dtype="int16")
    sites[:5] = np.arange(1, 201).reshape(5, 40)
    results = [
        gd.run(make(restrictions={"mask": {"path": write_raster(tmp_path / name, values)}}))
        for name, values in [("sites.tif", sites), ("inside.tif", np.sign(sites))]
    ]
    pd.testing.assert_frame_equal(results[0].shares, results[1].shares)
    assert "on 200 ha" in said(results[0], "info")


def test_weights_among_too_few_places_name_their_key(make, tmp_path):
    layers = {"rain": {"path": write_raster(tmp_path / "rain.tif", np.ones((20, 40)))}}
    with pytest.raises(gd.InputError, match=r"lags\.near\.weights, among 6 units"):
        gd.run(make(layers=layers, lags={"near": {"layer": "rain"}}))


def test_a_group_of_one_table_is_no_further_class_in_another(make):
    grouped = table(wheat=WHEAT) | {"groups": {"wheat": ["soft", "durum"]}}
    totals = [table(DISTRICTS, Wheat={3: 150}), grouped]
    result = gd.run(make(totals=totals, validation=table(DISTRICTS, wheat={1: 50})))
    assert set(result.shares) == {"soft", "durum", "OTHER"}
    assert result.validation["allocated_ha"].item() == pytest.approx(50)
