"""Whole runs on the synthetic study."""

import tomllib

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from tests.conftest import SAMPLE
from tests.studies import assert_sound, sample_study


def test_the_published_totals_are_met(sample_result):
    assert_sound(sample_result)
    units = sample_result.units
    hectares = sample_result.shares.mul(units["area_ha"], axis=0).groupby(units["region"]).sum()
    for region, crop, area in pd.read_csv(SAMPLE / "region_totals.csv").to_numpy():
        assert hectares.loc[region, crop] == pytest.approx(area, abs=1e-3)


def test_tables_in_memory_give_the_same_result_as_files(sample_result):
    tables = tomllib.loads((SAMPLE / "study.toml").read_text())
    totals = pd.read_csv(SAMPLE / "region_totals.csv").sample(frac=1, random_state=0)
    result = gd.run(
        sample_study(
            regions={"path": gpd.read_file(SAMPLE / "regions.geojson"), "id": "id"},
            totals=tables["totals"] | {"path": totals},
            points={"path": pd.read_csv(SAMPLE / "points.csv", dtype=str), "preset": "lucas"},
        )
    )
    pd.testing.assert_frame_equal(result.shares, sample_result.shares, atol=1e-6)


def test_validation_influences_nothing(sample_result):
    result = gd.run(sample_study(validation=None))
    assert result.validation.empty
    pd.testing.assert_frame_equal(result.units, sample_result.units)


def test_without_totals_every_surveyed_class_is_kept():
    result = gd.run(sample_study(totals=None, validation=None, prior={"model": "kempen"}))
    assert_sound(result)
    assert result.balance.empty
    assert set(result.shares) == set(result.points.loc[result.points["dropped"].isna(), "class"])


def test_totals_beyond_the_land_are_refused_with_the_region():
    totals = pd.read_csv(SAMPLE / "region_totals.csv")
    totals.loc[0, "area_ha"] = 900_000
    columns = {"region": "region", "class": "crop", "value": "area_ha"}
    with pytest.raises(gd.ConflictError, match=rf"(?s){totals.loc[0, 'region']}.* ha"):
        gd.run(sample_study(totals={"path": totals, **columns}))


def test_the_steps_alone_agree_with_a_run(sample_result):
    study = SAMPLE / "study.toml"
    units = gd.build_units(study)
    pd.testing.assert_frame_equal(units, sample_result.units[units.columns])
    assert gd.join_points(study)["unit_id"].equals(sample_result.points["unit_id"])
    validation = gd.validate(study, sample_result.shares.iloc[::-1, ::-1])
    pd.testing.assert_frame_equal(validation.table, sample_result.validation)
    assert validation.misplaced < 0.6 * validation.misplaced_by_area


def test_validation_agrees_with_an_overlay_of_the_polygons(sample_result):
    districts = gpd.read_file(SAMPLE / "districts.geojson").to_crs(sample_result.units.crs)
    pieces = sample_result.units.overlay(districts[["id", "geometry"]], keep_geom_type=True)
    inside = pieces.area / pieces.area.groupby(pieces["unit_id"]).transform("sum")
    expected = (inside * pieces["area_ha"] * pieces["share_SWHE"]).groupby(pieces["id"]).sum()
    table = sample_result.validation.query("`class` == 'SWHE'").set_index("zone")
    np.testing.assert_allclose(table["allocated_ha"], expected[table.index], rtol=0.02, atol=5)


def test_a_tile_is_chosen_when_none_is_given():
    result = gd.run(sample_study(units={"tile_shape": "square"}))
    bounds = result.units.bounds
    assert (bounds["maxx"] - bounds["minx"]).max() == 2000
    assert any("tiles of 2,000 m" in note.text for note in result.notes)


def test_units_without_tiles_get_the_mean_of_their_parts(sample_result):
    whole = gd.run(sample_study(units={"tile": 0}))
    assert_sound(whole)
    assert len(whole.units) < len(sample_result.units) / 5
    tiled, untiled = (
        result.prior.mul(result.units["area_ha"], axis=0).groupby(result.units["region"]).sum()
        for result in (sample_result, whole)
    )
    assert (tiled - untiled).abs().sum().sum() < 0.05 * tiled.sum().sum()


def test_response_curves_come_with_the_result(sample_result):
    curve = sample_result.response("slope", cover=211)
    np.testing.assert_allclose(curve.sum(axis=1), 1, atol=1e-6)
    assert sample_result.plot_response("slope", cover=211).get_xlim() == tuple(curve.index[[0, -1]])


def test_an_earlier_result_is_updated_with_new_totals(sample_result, tmp_path):
    sample_result.to_geopackage(tmp_path / "last year.gpkg")
    prior = {"model": "result", "path": tmp_path / "last year.gpkg"}
    same = gd.run(sample_study(prior=prior, points=None))
    pd.testing.assert_frame_equal(same.shares, sample_result.shares, atol=1e-6)
    totals = pd.read_csv(SAMPLE / "region_totals.csv").eval("area_ha = area_ha * 0.9")
    columns = {"region": "region", "class": "crop", "value": "area_ha"}
    less = gd.run(sample_study(prior=prior, points=None, totals={"path": totals, **columns}))
    assert_sound(less)
    assert less.balance["allocated_ha"].sum() == pytest.approx(totals["area_ha"].sum())
    assert less.shares["SWHE"].corr(sample_result.shares["SWHE"]) > 0.99


def test_larger_fields_widen_the_spread(sample_result):
    wide = gd.run(sample_study(uncertainty={"field_ha": 50}))
    assert wide.sd.mean(axis=None) > 1.2 * sample_result.sd.mean(axis=None)
