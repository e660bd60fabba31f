import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from tests.conftest import SAMPLE
from tests.priors.prediction import predict
from tests.studies import sample_study

TOTALS = {"region": "region", "class": "crop", "value": "area_ha"}


@pytest.fixture(scope="module")
def totals():
    return pd.read_csv(SAMPLE / "region_totals.csv")


@pytest.fixture(scope="module")
def earlier():
    return gd.run(sample_study(prior={"model": "cover"}, validation=None))


def update(earlier, **changes):
    return predict({"model": "result", "path": earlier}, points=None, **changes)


def test_the_same_totals_give_the_same_shares_back(earlier, tmp_path):
    earlier.to_geopackage(tmp_path / "earlier.gpkg")
    run = update(tmp_path / "earlier.gpkg")
    for method in ("entropy", "shares"):
        np.testing.assert_allclose(run.reconciled(method), earlier.shares, atol=1e-6)
    assert not run.notes


@pytest.mark.parametrize(
    "layout", [{"tile": 7000}, {"tile": 0, "resolution": 1000, "crs": "EPSG:32632"}]
)
def test_other_units_get_the_mean_that_a_polygon_overlay_gives(earlier, layout):
    changes = {"units": layout, "layers": None, "cover": {"path": "cover.tif"}}
    run = update(earlier, **changes)
    units = gd.build_units(run.study).to_crs(earlier.units.crs).iloc[::10]
    pieces = gpd.overlay(units, earlier.units[["share_GRAS", "geometry"]], keep_geom_type=True)
    area = pieces.area.groupby(pieces["unit_id"]).sum()
    expected = (pieces["share_GRAS"] * pieces.area).groupby(pieces["unit_id"]).sum() / area
    whole = area.index[area > 0.99 * units.area[area.index]]
    assert len(whole) > 3
    np.testing.assert_allclose(run.prior["GRAS"][whole], expected[whole], atol=0.01)


def test_classes_may_come_and_go(earlier, totals):
    run = update(earlier, totals=TOTALS | {"path": totals.replace({"crop": {"GRAS": "HEMP"}})})
    assert "join OTHER: GRAS" in run.notes and "has no HEMP" in run.warnings
    np.testing.assert_allclose(run.prior["SWHE"], earlier.shares["SWHE"], atol=1e-6)


def test_a_class_can_appear_in_a_region_that_had_none(totals):
    none = totals.assign(area_ha=totals["area_ha"].mask(totals.index == 0, 0))
    before = gd.run(sample_study(prior={"model": "cover"}, totals=TOTALS | {"path": none}))
    run = update(before)
    region, crop, hectares = totals.loc[0, ["region", "crop", "area_ha"]]
    allocated = (run.reconciled()[crop] * run.units["area_ha"])[run.units["region"] == region]
    assert allocated.sum() == pytest.approx(hectares, abs=0.01) and hectares > 0


def test_land_beyond_the_earlier_result_is_reported(totals):
    new = totals["region"][0]
    regions = {"path": "regions.geojson", "id": "id", "where": f"id <> '{new}'"}
    run = update(gd.run(sample_study(prior={"model": "cover"}, regions=regions, validation=None)))
    assert "does not cover" in run.warnings and new in run.warnings


def test_a_result_with_other_names_is_refused(earlier, totals):
    with pytest.raises(gd.InputError, match="Give them the same names"):
        update(earlier, totals=TOTALS | {"path": totals.assign(crop="x" + totals["crop"])})
