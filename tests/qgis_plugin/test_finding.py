import sys
from pathlib import Path

import pytest

from geodisagg.qgis_plugin import finding
from geodisagg.qgis_plugin.finding import find_command, find_python, programs_in
from geodisagg.qgis_plugin.installing import requirement
from geodisagg.qgis_plugin.process import LaunchError


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A machine with nothing installed, and a plug-in of version 1.9.2."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    monkeypatch.delenv("GEODISAGG_COMMAND", raising=False)
    monkeypatch.setattr(finding, "_ON_THE_SYSTEM", ())
    monkeypatch.setattr(finding, "plugin_version", lambda: "1.9.2")
    return tmp_path


def program(path, script="echo geodisagg 1.9.0; echo --progress"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def find(home, setting=""):
    return find_command(str(setting), home / "own", lambda: False)


def test_each_place_comes_before_the_last(home, monkeypatch):
    with pytest.raises(LaunchError, match=r"No geodisagg command.*Set up geodisagg"):
        find(home)
    for folder in ("miniforge3/envs/crops/bin", ".local/bin", "path", "own/env-1/bin"):
        command = program(home / folder / "geodisagg")
        if folder.startswith("own"):
            (home / "own" / "current.txt").write_text("env-1")
        assert find(home) == command
    monkeypatch.setenv("GEODISAGG_COMMAND", str(command := program(home / "variable")))
    assert find(home) == command
    command = program(home / "mon été" / "bin" / "geodisagg")
    assert find(home, '"~/mon été"') == command


@pytest.mark.parametrize(
    ("script", "fault"),
    [
        ("echo geodisagg 1.8.9", "is version 1.8.9, and the plug-in needs 1.9.2"),
        ("echo geodisagg 1.9.2", "no option --progress"),
        ("echo Python 3.12.1", "is not the geodisagg command"),
        ("echo No module named typer >&2; exit 1", "cannot be used: No module named typer"),
    ],
)
def test_an_unsuited_command_is_explained_and_passed_over_unless_chosen(home, script, fault):
    unsuited = program(home / "path" / "geodisagg", script)
    with pytest.raises(LaunchError, match=fault):
        find(home)
    later = program(home / ".local/bin/geodisagg", "echo geodisagg 1.10.0; echo --progress")
    assert find(home) == later
    with pytest.raises(LaunchError, match=f"(?s){fault}.*Correct or clear the setting"):
        find(home, unsuited)


def test_a_silent_command_is_given_up(home, monkeypatch):
    monkeypatch.setattr(finding, "ANSWER_SECONDS", 0.2)
    with pytest.raises(LaunchError, match="gives no answer"):
        find(home, program(home / "silent", "exec /bin/sleep 60"))


def test_windows_has_its_programs_in_scripts_and_runs_no_batch_file(home, monkeypatch):
    monkeypatch.setattr(finding, "WINDOWS", True)
    command, batch = program(home / "Scripts/geodisagg.exe"), program(home / "geodisagg.bat")
    assert list(programs_in([home], ["geodisagg"])) == [command]
    with pytest.raises(LaunchError, match="through a shell"):
        find(home, batch)


def test_an_old_python_is_refused_if_chosen_and_else_passed_over(home):
    older = f"""exec {sys.executable} -c "import sys; sys.version_info = (3, 9); $3" """
    old = program(home / "path" / "python3", older)
    with pytest.raises(LaunchError, match=r"(?s)3\.11 or later.*It is Python 3\.9"):
        find_python(str(old), lambda: False)
    assert find_python("", lambda: False).resolve() == Path(sys.executable).resolve()


@pytest.mark.parametrize("source", ["", "geodisagg", "geodisagg==1", "--pre", "gone.whl"])
def test_a_name_is_no_source(source):
    with pytest.raises(LaunchError, match="is no source"):
        requirement(source)
