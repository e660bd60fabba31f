from types import SimpleNamespace

import geodisagg as gd
from tests.studies import sample_study


def test_a_sound_study_has_notes_and_no_problem():
    found = gd.check(sample_study())
    assert found and found.problems == []
    assert "5 regions" in found.summary
    assert any("points are used" in note.text for note in found.notes)


def test_each_fault_is_one_problem():
    layers = {"rain": {"path": "no_rain.tif"}, "frost": {"path": "no_frost.tif"}}
    points = {"path": "no_points.csv", "preset": "lucas"}
    found = gd.check(sample_study(layers=layers, points=points, restrictions=None))
    assert not found
    names = ["no_rain", "no_frost", "no_points"]
    assert [name in text for name, text in zip(names, found.problems, strict=True)] == [True] * 3


def test_the_models_are_there_after_a_plain_import():
    assert gd.models.LocalLogit is gd.LocalLogit


def test_a_notebook_shows_the_verdict_and_then_each_problem():
    found, shown = gd.check("missing.toml"), []
    found._repr_pretty_(SimpleNamespace(text=shown.append), False)
    assert shown == [f"The study has 1 problem.\n{found.problems[0]}"]
