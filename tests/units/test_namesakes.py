import numpy as np
import pytest

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.units.zones import read_zones
from tests.units.landscapes import block, features, notes, write_raster


def said(columns, **fields):
    found = Notes()
    read_zones(features([block(c, 0, c + 1, 1) for c in columns], **fields), "name", notes=found)
    return " ".join(note.text for note in found)


def test_two_counties_with_one_name_are_reported_with_the_field_to_use(tmp_path):
    names = ["Washington", "Adams", "Clay", "Washington"]
    shapes = [block(c, 0, c + 1, 1) for c in range(4)]
    counties = features(shapes, name=names, state=list("OOUU"), fips=["01", "02", "03", "04"])
    cover = {"path": write_raster(tmp_path / "a.tif", np.ones((1, 4), "int16"))}
    text = notes(gd.build_units(gd.Study(regions={"path": counties, "id": "name"}, cover=cover)))
    assert "share the name Washington," in text and "tells them apart: fips" in text


def test_namesakes_with_nothing_between_them_are_reported():
    assert "field state tells" in said([0, 50, 60], name=list("AAB"), state=list("OUU"))
    assert "an id of its own" in said([0, 50], name=list("AA"))


@pytest.mark.parametrize(
    ("columns", "names"),
    [([0, 3, 7], "AAA"), ([0, 1, 5], "BAA"), (range(6), "AAABBB"), ([*range(12), 99], "A" * 13)],
)
def test_islands_and_dissolved_municipalities_pass_in_silence(columns, names):
    assert said(columns, name=list(names), code=list(columns)) == ""
