"""Inputs that are read side by side, or in many tasks, are as if read in turn."""

import pandas as pd
import pytest

from geodisagg.core.notes import Notes
from geodisagg.core.runner import open_runner
from geodisagg.errors import InputError
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.survey import join
from tests.studies import sample_study

POINTS = {"path": "points.csv", "preset": "lucas", "border": 100, "recode": {"unused": "OTHER"}}


def read(study, workers):
    with open_runner(workers, None) as runner:
        return read_inputs(study, runner, notes := Notes()).survey.to_frame(), notes


def test_the_survey_and_the_notes_are_the_same(monkeypatch):
    survey, notes = read(sample_study(points=POINTS), 1)
    monkeypatch.setattr(join, "_POINTS_PER_TASK", 700)
    beside, notes_beside = read(sample_study(points=POINTS), 2)
    pd.testing.assert_frame_equal(beside, survey, check_exact=True)
    assert notes_beside == notes and "unused" in notes[0].text


@pytest.mark.parametrize(
    "other",
    [
        {
            "totals": {
                "path": "region_totals.csv",
                "class": "crop",
                "region": "region",
                "value": "absent",
            }
        },
        {"regions": {"path": "regions.geojson", "id": "absent"}},
    ],
)
def test_the_faults_are_the_same(other):
    study, faults = sample_study(points=POINTS | {"weight": "lacking"}, **other), []
    for workers in (1, 2):
        with pytest.raises(InputError, match="lacking") as caught:
            read(study, workers)
        faults.append(str(caught.value))
    assert faults[0] == faults[1] and "absent" in faults[0]
