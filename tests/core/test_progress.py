import json
from pathlib import Path

import pytest

from geodisagg.core.progress import PLANS, JsonLines, Terminal
from geodisagg.core.runner import Runner
from tests.conftest import SAMPLE
from tests.test_cli import call

pytestmark = pytest.mark.slow


def events_of(command, *arguments, code=0):
    """By kind. Every line must be JSON, and the bar must move forward through planned stages."""
    done = call(command, "--progress=json", *arguments)
    assert done.exit_code == code, done.output
    assert done.stdout.isascii()
    events = {}
    for event in map(json.loads, done.stdout.splitlines()):
        events.setdefault(event.pop("event"), []).append(event)
    fractions = [event["fraction"] for event in events["progress"]]
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1] == 1) == (0, code == 0)
    stages = {event["stage"] for event in events["progress"]}
    assert stages <= {"Starting", "Finished", *PLANS[command]}
    return events


def files(events):
    return {Path(event["path"]) for event in events["file"]}


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_notebook_gets_no_bars(in_notebook, monkeypatch, capsys):
    monkeypatch.delenv("JPY_PARENT_PID", raising=False)
    if in_notebook:
        monkeypatch.setenv("JPY_PARENT_PID", "1")
    terminal = Terminal()
    assert list(terminal.track(iter("ab"), "Reconciling", 2)) == ["a", "b"]
    terminal.close()
    assert ("Reconciling" in capsys.readouterr().err) != in_notebook


def test_a_run_and_its_exports_tell_their_stages_notes_and_files(tmp_path, sample_result):
    out = tmp_path / "été"
    ran = events_of("run", SAMPLE / "study.toml", "-o", out)
    assert files(ran) == set(out.iterdir())
    assert {tuple(note.values()) for note in ran["note"]} == set(sample_result.notes)
    assert ran["message"][0]["text"] == sample_result.summary()
    assert len({one["fraction"] for one in ran["progress"] if "Overlay" in one["stage"]}) > 1
    assert sum(event["stage"] == "Writing files" for event in ran["progress"]) == 4

    result, table, raster = out / "result.gpkg", out / "sums.csv", out / "cells.tif"
    zones = [result, "--layer=regions", "--id=region"]
    assert files(events_of("aggregate", result, *zones, "-o", table)) == {table}
    assert files(events_of("rasterize", result, "--resolution=2000", "-o", raster)) == {raster}


def test_an_error_is_an_event(sample_copy):
    (sample_copy / "points.csv").unlink()
    (error,) = events_of("check", sample_copy / "study.toml", code=2)["error"]
    assert "points.csv" in error["text"]


def test_inner_repeated_and_unplanned_stages_never_move_the_bar_back(capsys):
    runner = Runner(JsonLines({"years": (0.2, 0.6), "solve": (0.1, 0.9), "early": (0, 0.1)}))
    for _ in runner.counting(iter("ab"), "years", 2):
        assert list(runner.map(abs, [-1, -2], "solve", 2)) == [1, 2]
    for label in ("early", "unplanned"):
        with runner.stage(label):
            pass
    events = map(json.loads, capsys.readouterr().out.splitlines())
    assert [event["fraction"] for event in events] == [0, 0.2, 0.4, 0.6, 0.6, 0.6]
