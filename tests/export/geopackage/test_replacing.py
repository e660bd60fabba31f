import errno
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from geodisagg.errors import OutputError
from geodisagg.export.geopackage import dataframes
from geodisagg.io import atomic
from geodisagg.io.atomic import replacing
from geodisagg.result import load
from tests.export.results import assert_same_result, make_result

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and limits")


@pytest.fixture
def old(tmp_path):
    make_result().to_geopackage(tmp_path / "result.gpkg")
    return tmp_path / "result.gpkg"


@pytest.fixture
def new():
    return replace(make_result(side=9), name="New")


def open_for_editing(path):
    """A connection like that of QGIS, with a saved edit that is still in the -wal file."""
    database = sqlite3.connect(path)
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("UPDATE balance SET target_ha = -1")
    database.commit()
    return closing(database)


@contextmanager
def room_for(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_the_new_file_replaces_the_old_and_leaves_nothing_else(old, new):
    new.to_geopackage(old)
    assert list(old.parent.iterdir()) == [old]
    assert_same_result(load(old), new)


def test_an_interruption_leaves_the_old_file_alone(old, new, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(dataframes, "encode_column", interrupt)
    before = old.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        new.to_geopackage(old)
    assert old.read_bytes() == before
    assert list(old.parent.iterdir()) == [old]


def test_a_write_that_fails_on_its_way_to_the_disk_is_reported(old, new, monkeypatch):
    failures = [OSError(errno.ENOSPC, "No space left on device")]

    def fail_once(_):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(atomic, "FLUSH_EVERY_SECONDS", 0.001)
    monkeypatch.setattr(os, "fsync", fail_once)
    before = old.read_bytes()
    with pytest.raises(OutputError, match="No space left"):
        new.to_geopackage(old)
    assert old.read_bytes() == before


def test_a_killed_process_leaves_the_old_file_alone(old):
    before = old.read_bytes()
    script = (
        "import os, sys\nfrom geodisagg.io.atomic import replacing\n"
        "with replacing(sys.argv[1]) as draft:\n draft.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, old]).returncode == 9
    assert old.read_bytes() == before


KILLED_AFTER_THE_FIRST_TABLE = """
import os, signal, sys
from pathlib import Path
from geodisagg.export.geopackage import dataframes
from geodisagg.io import atomic
from tests.export.results import make_result

target, encode = Path(sys.argv[1]), dataframes.encode_column

def encode_or_die(*arguments):
    if any(draft.stat().st_size for draft in target.parent.glob(".*/*.gpkg")):
        os.kill(os.getpid(), signal.SIGKILL)
    return encode(*arguments)

dataframes.encode_column = encode_or_die
make_result(side=9).to_geopackage(target)
"""


@posix_only
def test_a_kill_amid_the_tables_spoils_neither_the_old_file_nor_the_next_run(old, new):
    before = old.read_bytes()
    command = [sys.executable, "-c", KILLED_AFTER_THE_FIRST_TABLE, old]
    assert subprocess.run(command, cwd=Path(__file__).parents[3]).returncode == -signal.SIGKILL
    assert old.read_bytes() == before
    new.to_geopackage(old)
    assert_same_result(load(old), new)


@posix_only
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_disk_that_fills_at_any_point_leaves_the_old_file_alone(old, new, tmp_path_factory):
    whole = tmp_path_factory.mktemp("whole") / "result.gpkg"
    new.to_geopackage(whole)
    before = old.read_bytes()
    for size in range(whole.stat().st_size - 1, 0, -32_768):
        with pytest.raises(OutputError, match="disk has room"), room_for(size):
            new.to_geopackage(old)
        assert old.read_bytes() == before
        assert list(old.parent.iterdir()) == [old]


@posix_only
def test_a_failed_swap_keeps_both_files_and_the_open_journal(old, new, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    old.with_name("result-new.gpkg").write_text("mine")
    with open_for_editing(old):
        with pytest.raises(OutputError, match=r"Access is denied.*result-new2\.gpkg"):
            new.to_geopackage(old)
        assert old.with_name("result.gpkg-wal").exists()
    assert set(load(old).balance["target_ha"]) == {-1}
    assert old.with_name("result-new.gpkg").read_text() == "mine"
    assert_same_result(load(old.with_name("result-new2.gpkg")), new)


@posix_only
def test_the_journal_of_an_open_file_is_not_replayed_onto_the_new_one(old, new):
    with open_for_editing(old) as viewer:
        new.to_geopackage(old)
        assert_same_result(load(old), new)
        assert viewer.execute("SELECT count(*) FROM units").fetchone() == (16,)
    assert_same_result(load(old), new)


def test_a_journal_that_outlived_its_file_is_removed(old, new, tmp_path):
    with open_for_editing(old):
        shutil.copy(f"{old}-wal", tmp_path / "gone.gpkg-wal")
    new.to_geopackage(tmp_path / "gone.gpkg")
    assert_same_result(load(tmp_path / "gone.gpkg"), new)


@pytest.mark.parametrize("journal", ["WAL", "DELETE"])
def test_a_file_that_is_being_written_to_is_not_replaced(old, new, journal, monkeypatch):
    monkeypatch.setattr(atomic, "LOCK_WAIT_SECONDS", 0.01)
    with closing(sqlite3.connect(old)) as editor:
        editor.execute(f"PRAGMA journal_mode = {journal}")
        editor.execute("UPDATE balance SET target_ha = -1")
        with pytest.raises(OutputError, match=r"locked.*result-new\.gpkg"):
            new.to_geopackage(old)
        editor.commit()
    assert set(load(old).balance["target_ha"]) == {-1}


@posix_only
def test_a_link_and_the_permissions_outlast_the_swap(old, tmp_path):
    old.chmod(0o640)
    link = tmp_path / "latest.gpkg"
    link.symlink_to(old)
    with replacing(link) as draft:
        draft.write_text("new")
    assert link.is_symlink()
    assert (old.read_text(), old.stat().st_mode & 0o777) == ("new", 0o640)


def test_a_target_that_cannot_be_a_file_is_refused(old):
    with pytest.raises(OutputError, match="is a folder"), replacing(old.parent):
        pass
    with pytest.raises(OutputError, match="Could not write"), replacing(old / "below.txt"):
        pass
