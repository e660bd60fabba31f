"""Harvested areas as land, and groups whose members are cropped differently."""

import numpy as np
import pytest

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.totals.cropping import Cropping, on_land
from geodisagg.totals.placement import Total
from tests.studies import sample_study

UNITS = np.arange(3)
CROPPING = Cropping(second_season=("maize",), intensity={"rice": 2})
CEREALS = Total("A", "cereals", ("maize", "oats", "rice", "rye"), UNITS, 100, source="a.csv")


def own(name, hectares, sd=0.0):
    return Total("A", name, (name,), UNITS, hectares, sd)


def test_a_mixed_group_is_parted_by_its_members_own_figures():
    parted = on_land([CEREALS, own("maize", 10), own("rice", 40, 4)], CROPPING, Notes())
    assert [(total.classes, total.area_ha, total.sd_ha) for total in parted] == [
        (("oats", "rye"), 50, 4),
        (("maize",), 10, 0),
        (("rice",), 20, 2),
    ]
    assert parted[0].name == "cereals less maize, rice"


@pytest.mark.parametrize("members", [[own("maize", 10)], [own("maize", 70), own("rice", 40)]])
def test_a_group_that_cannot_be_parted_is_refused_or_else_reported(members):
    with pytest.raises(InputError, match="cereals in A mix classes of different seasons"):
        on_land([CEREALS, *members], CROPPING, Notes())
    kept = on_land([CEREALS, *members], CROPPING, notes := Notes(), binding=False)
    assert len(kept) == len(members) and "unused" in notes[0].text


@pytest.mark.parametrize(
    "cropping",
    [{"intensity": {"POTA": 0}}, {"intensity": {"POTA": 180}}, {"second_season": ["OTHER"]}],
)
def test_settings_that_make_no_sense_are_refused(cropping):
    with pytest.raises(InputError, match="cropping"):
        sample_study(cropping=cropping)
