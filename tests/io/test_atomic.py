"""The hidden folders of drafts: a dead run's are cleared, and a live run's are not."""

import os
import socket
import sqlite3
import subprocess
import sys

import pytest

from geodisagg.io import atomic
from geodisagg.io.atomic import replacing

WAITING = """
import sys
from geodisagg.io.atomic import replacing
with replacing(sys.argv[1]) as draft:
    draft.write_text("half")
    print(flush=True)
    input()
"""


def export(folder):
    """The hidden folders that are left after writing a file."""
    with replacing(folder / "other.txt") as draft:
        draft.write_text("whole")
    return list(folder.glob(".geodisagg-partial-*"))


def age(folder):
    for path in [folder, *folder.iterdir()]:
        os.utime(path, (0, 0))


def test_a_folder_stays_while_its_run_lives_and_goes_once_it_is_killed(tmp_path):
    command = [sys.executable, "-c", WAITING, tmp_path / "a.txt"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        (folder,) = export(tmp_path)
        age(folder)
        assert export(tmp_path) == [folder]
        (folder / "a.txt").touch()
        run.kill()
    assert not export(tmp_path)


def test_an_export_spares_another_of_the_same_process(tmp_path):
    with replacing(tmp_path / "a.txt") as draft:
        draft.write_text("first")
        assert export(tmp_path) == [draft.parent]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.txt", "other.txt"]


@pytest.mark.parametrize("host", [None, f"not-{socket.gethostname()}"])
def test_a_folder_of_unknown_or_distant_owner_goes_only_after_long_silence(tmp_path, host):
    folder = tmp_path / ".geodisagg-partial-a"
    folder.mkdir()
    if host:
        (folder / ".geodisagg-lock").touch()
        (folder / ".geodisagg-host").write_text(host)
    (folder / "a.txt").touch()
    age(folder)
    (folder / "a.txt").write_text("still being written")
    assert export(tmp_path) == [folder]
    os.utime(folder / "a.txt", (0, 0))
    assert not export(tmp_path)


def test_a_drive_without_locks_is_written_to_and_loses_no_draft(tmp_path, monkeypatch):
    def refuse(folder):
        raise sqlite3.OperationalError("disk I/O error")

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "_locked", refuse)
        with replacing(tmp_path / "a.txt") as draft:
            patch.undo()
            draft.write_text("first")
            assert export(tmp_path) == [draft.parent]
    assert (tmp_path / "a.txt").read_text() == "first"
