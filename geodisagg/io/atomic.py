"""Replace a file, or a set of files, in one step, so that the old survive any failure."""

import os
import shutil
import socket
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import Event

from geodisagg.errors import GeodisaggError, OutputError

SQLITE_JOURNALS = ("-wal", "-shm", "-journal")
LOCK_WAIT_SECONDS = 2.0
ABANDONED_AFTER_SECONDS = 24 * 3600
FLUSH_EVERY_SECONDS = 0.5
CANCEL_VARIABLE = "GEODISAGG_CANCEL_FILE"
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
    with _as_output_errors(path), _draft_for(path) as (draft, target):
        yield draft
        _flush(draft)
        _swap_or_keep(draft, target)
    _drop_statistics(Path(path))


@contextmanager
def replacing_together(folder: Path) -> Iterator[Path]:
    """Give an empty folder to write to, and swap all its files into ``folder``, or none.

    Raises
    ------
    OutputError
        As `replacing` does. After a failed swap the new files are kept in a folder of their own.
    """
    make_folder(folder)
    with _as_output_errors(folder), owned_folder(folder) as hidden:
        drafts = hidden / "drafts"
        drafts.mkdir()
        try:
            yield drafts
        except OutputError as error:
            raise OutputError(str(error).replace(str(drafts), str(folder))) from error
        names = sorted(file.name for file in drafts.iterdir() if file.is_file())
        with ExitStack() as held:
            swaps = [held.enter_context(_draft_for(folder / name)) for name in names]
            for name, (draft, _) in zip(names, swaps, strict=True):
                shutil.move(drafts / name, draft)  # a link may lead to another drive
                _flush(draft)
            _pass_last_chance_to_cancel()
            _swap_all_or_keep(dict(zip(names, swaps, strict=True)), folder)
    for name in names:
        _drop_statistics(folder / name)


@contextmanager
def _draft_for(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Where to write, and the file that this will replace."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise OutputError(f"{path} is a folder. Give the name of a file to write.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with owned_folder(target.parent) as folder:
        yield folder / target.name, target


@contextmanager
def _as_output_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"Could not write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check that the folder is writable and that the disk has room."
        ) from error


@contextmanager
def owned_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder with a lock, which the system lifts however this process ends."""
    _clear_abandoned(parent)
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
    with closing(sqlite3.connect(folder / _LOCK, timeout=0, check_same_thread=False)) as connection:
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


@contextmanager
def flushing(draft: Path) -> Iterator[None]:
    """Have the disk take a large draft while it grows, so that little is left to wait for."""
    done = Event()

    def keep_flushing() -> None:
        while not done.wait(FLUSH_EVERY_SECONDS):
            with suppress(FileNotFoundError, PermissionError):  # not yet there, or held alone
                _flush(draft)

    with ThreadPoolExecutor(1) as pool:
        flushed = pool.submit(keep_flushing)
        try:
            yield
        finally:
            done.set()
        flushed.result()  # the system reports a failed write only once


def _flush(draft: Path) -> None:
    """Put the bytes on the disk first, or a power cut could leave the new name on an empty file."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())


def _swap_or_keep(draft: Path, target: Path) -> None:
    try:
        _swap(draft, target)
    except (OSError, sqlite3.OperationalError) as error:
        kept = draft.rename(_unused(target.with_stem(f"{target.stem}-new")))
        raise OutputError(
            f"Could not replace {target}: {getattr(error, 'strerror', None) or error}. "
            f"It is unchanged, and the new file is kept as {kept}. "
            "Close the old file in any program that uses it, then rename the new one."
        ) from error


def _swap(draft: Path, target: Path) -> None:
    with ExitStack() as undo:
        _make_way(draft, target, undo)
        draft.replace(target)
        undo.pop_all()


def _pass_last_chance_to_cancel() -> None:
    """The caller creates this file before it kills the process, and only one of the two can."""
    if path := os.environ.get(CANCEL_VARIABLE):
        try:
            Path(path).touch(exist_ok=False)
        except FileExistsError:
            raise GeodisaggError(
                f"Cancelled, since {path} exists. Any earlier files are unchanged."
            ) from None


def _swap_all_or_keep(swaps: dict[str, tuple[Path, Path]], folder: Path) -> None:
    try:
        with ExitStack() as undo:
            for draft, target in swaps.values():
                _make_way(draft, target, undo)
            for draft, target in swaps.values():
                if target.exists():
                    undo.callback(_put_back, _set_aside(target, draft), target)
                draft.replace(target)
                undo.callback(target.replace, draft)
            undo.pop_all()
    except OutputError:
        raise
    except (OSError, sqlite3.OperationalError) as error:
        kept = make_folder(_unused(folder / "new"))
        for name, (draft, _) in swaps.items():
            shutil.move(draft, kept / name)
        raise OutputError(
            f"Could not replace {target}: {getattr(error, 'strerror', None) or error}. "
            f"The earlier files are all unchanged, and the new ones are kept in {kept}. "
            "Close the old files in any program that uses them, then move the new ones there."
        ) from error


def _set_aside(target: Path, draft: Path) -> Path:
    """A second name keeps the file in place meanwhile. Windows could not remove an open one's."""
    aside = draft.with_name(f"old-{draft.name}")
    if os.name != "nt":
        with suppress(OSError):  # some drives have no hard links
            aside.hardlink_to(target)
            return aside
    return target.rename(aside)


def _put_back(aside: Path, target: Path) -> None:
    try:
        aside.replace(target)
    except OSError as error:
        if target.exists() and target.samefile(aside):
            return
        kept = aside.rename(_unused(target.with_stem(f"{target.stem}-old")))
        raise OutputError(
            f"Could not replace the files beside {target}, nor put that one back: "
            f"{error.strerror}. The earlier one is kept as {kept}."
        ) from error


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}{n if n > 1 else ''}") for n in count(1))
    return next(name for name in names if not name.exists())


def _drop_statistics(path: Path) -> None:
    with suppress(OSError):  # a GIS would show the old file's statistics and band names
        path.with_name(f"{path.name}.aux.xml").unlink()


def _make_way(draft: Path, target: Path, undo: ExitStack) -> None:
    # SQLite finds a journal by name, and would replay the old file's onto the new one.
    journals = [target.with_name(target.name + ending) for ending in SQLITE_JOURNALS]
    if target.exists():
        with suppress(OSError):  # some network drives have no permissions
            shutil.copymode(target, draft)
        if any(journal.exists() for journal in journals):
            _settle_journals(target)
    for journal in filter(Path.exists, journals):
        aside = journal.rename(draft.with_name(f"old-{journal.name}"))
        undo.callback(aside.rename, journal)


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
