"""Replace a file in one step, so that the old one survives any failure."""

import os
import shutil
import socket
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from geodisagg.errors import OutputError

SQLITE_JOURNALS = ("-wal", "-shm", "-journal")
LOCK_WAIT_SECONDS = 2.0
ABANDONED_AFTER_SECONDS = 24 * 3600
_PARTIAL, _LOCK, _HOST = ".geodisagg-partial-", ".geodisagg-lock", ".geodisagg-host"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a path to write to, and swap that file in for ``path`` when the block succeeds.

    The draft has the target's name and lies in a hidden folder beside it, so a driver's side
    files vanish with it. Missing folders are created, and a symbolic link is followed. Hidden
    folders that killed runs left there are cleared.

    Raises
    ------
    OutputError
        If the block raises an `OSError`, or the swap fails. After a failed swap the new file is
        kept under the name that the message gives.
    """
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise OutputError(f"{path} is a folder. Give the name of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(target.parent)
        with _owned_folder(target.parent) as folder:
            draft = folder / target.name
            yield draft
            _flush(draft)
            _swap_or_keep(draft, target)
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"Could not write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check that the folder is writable and that the disk has room."
        ) from error


@contextmanager
def _owned_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder with a lock, which the system lifts however this process ends."""
    with ExitStack() as held:
        made = tempfile.TemporaryDirectory(prefix=_PARTIAL, dir=parent, ignore_cleanup_errors=True)
        folder = Path(held.enter_context(made))
        with suppress(sqlite3.Error):  # some network drives have no locks
            held.enter_context(_locked(folder))
            # Only now, so that a folder with a host and a free lock has surely lost its owner.
            (folder / _HOST).write_bytes(os.fsencode(socket.gethostname()))
        yield folder


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """SQLite's lock works alike on every system, and between threads too."""
    with closing(sqlite3.connect(folder / _LOCK, timeout=0)) as connection:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
        yield


def _clear_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PARTIAL}*"):
        with suppress(OSError):  # it is another user's, or another run is clearing it
            if not folder.is_symlink() and _is_abandoned(folder):
                shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    """Another machine's lock may not show on a shared drive, so there only long silence counts."""
    changed = max(path.lstat().st_mtime for path in [folder, *folder.iterdir()])
    silent = time.time() - changed > ABANDONED_AFTER_SECONDS
    if not (folder / _HOST).exists():
        return silent
    try:
        with _locked(folder):
            return silent or (folder / _HOST).read_bytes() == os.fsencode(socket.gethostname())
    except sqlite3.Error:
        return False


def _flush(draft: Path) -> None:
    """Put the bytes on the disk first, or a power cut could leave the new name on an empty file."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())


def _swap_or_keep(draft: Path, target: Path) -> None:
    try:
        _swap(draft, target)
    except (OSError, sqlite3.OperationalError) as error:
        names = (target.with_stem(f"{target.stem}-new{n if n > 1 else ''}") for n in count(1))
        kept = draft.rename(next(name for name in names if not name.exists()))
        raise OutputError(
            f"Could not replace {target}: {getattr(error, 'strerror', None) or error}. "
            f"It is unchanged, and the new file is kept as {kept}. "
            "Close the old file in any program that uses it, then rename the new one."
        ) from error


def _swap(draft: Path, target: Path) -> None:
    # SQLite finds a journal by name, and would replay the old file's onto the new one.
    journals = [target.with_name(target.name + ending) for ending in SQLITE_JOURNALS]
    if target.exists():
        with suppress(OSError):  # some network drives have no permissions
            shutil.copymode(target, draft)
        if any(journal.exists() for journal in journals):
            _settle_journals(target)
    with ExitStack() as undo:
        for journal in filter(Path.exists, journals):
            aside = journal.rename(draft.with_name(f"old-{journal.name}"))
            undo.callback(aside.rename, journal)
        draft.replace(target)
        undo.pop_all()


def _settle_journals(database: Path) -> None:
    """Make a database whole without its journals. Raises if a program is still writing to it."""
    try:
        with closing(sqlite3.connect(database, timeout=LOCK_WAIT_SECONDS)) as connection:
            connection.execute("BEGIN IMMEDIATE")
            connection.rollback()
            _, logged, saved = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:
        return  # not a database, so the journals protect nothing
    if saved < logged:
        raise sqlite3.OperationalError("another program has changes pending in it")


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
    return folder
