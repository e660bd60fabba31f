"""Whole runs on real data."""

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import geodisagg as gd
from geodisagg.validation.compare import Validation
from tests.qgis_tools import assert_valid_geopackage, render
from tests.studies import assert_sound

# Salento in Puglia, Vercelli, and the Po valley near Cremona.
HEARTLANDS = {"OLIV": (18.1, 40.2), "PARI": (8.35, 45.3), "MAIZ": (10.1, 45.3)}


def surroundings(result, crop):
    place = Transformer.from_crs(4326, result.units.crs, always_xy=True).transform
    return result.units.clip(shapely.Point(place(*HEARTLANDS[crop])).buffer(15_000))


@pytest.fixture(scope="module")
def kempen(shared_data):
    return gd.run(shared_data / "italy" / "kempen.toml")


def test_italy_by_the_paper(kempen):
    assert_sound(kempen)
    assert len(kempen.balance) == 21 * 23
    np.testing.assert_allclose(*kempen.balance[["allocated_ha", "target_ha"]].T.values, atol=0.5)
    validation = Validation(kempen.validation)
    assert validation.misplaced <= 0.215
    assert validation.misplaced_by_area == pytest.approx(0.267, abs=0.002)


def test_italy_opens_styled_with_its_crops_in_place(kempen, tmp_path):
    kempen.to_geopackage(tmp_path / "italy.gpkg")
    assert_valid_geopackage(tmp_path / "italy.gpkg")
    drawn = render(tmp_path / "italy.gpkg", tmp_path / "italy.png", width=2400)
    for crop in ("OLIV", "MAIZ"):
        near = surroundings(kempen, crop)
        assert near.area.groupby(near["dominant"]).sum().idxmax() == crop
        inside = near[near["dominant"] == crop].union_all().buffer(-1500).representative_point()
        assert drawn.colour_at(inside.x, inside.y) == kempen.classes.loc[crop, "colour"]
    # Without tiles, one unit spans Piedmont's plain, so rice peaks there but does not dominate.
    near = surroundings(kempen, "PARI")
    national = np.average(kempen.shares["PARI"], weights=kempen.units["area_ha"])
    assert np.average(near["share_PARI"], weights=near.area) > 20 * national


def test_britain_has_no_totals(shared_data):
    result = gd.run(shared_data / "britain" / "study.toml")
    assert_sound(result)
    assert result.balance.empty
    hectares = result.shares.mul(result.units["area_ha"], axis=0).sum()
    surveyed = (result.points["class"] == "SWHE").mean()
    assert hectares["SWHE"] / hectares.sum() == pytest.approx(surveyed, rel=0.25)


@pytest.mark.parametrize(("name", "most"), [("italy", 0.162), ("nusa_tenggara", 0.103)])
def test_the_defaults_meet_their_targets(shared_data, name, most):
    result = gd.run(shared_data / name / "study.toml")
    assert_sound(result)
    assert Validation(result.validation).misplaced <= most
    for crop in HEARTLANDS if name == "italy" else ():
        near = surroundings(result, crop)
        assert near.area.groupby(near["dominant"]).sum().idxmax() == crop
