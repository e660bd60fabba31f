"""The stages that a run keeps for later runs, and the folder that holds them."""

import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from operator import call
from pathlib import Path
from typing import IO, Any, Self, TypeVar

from platformdirs import user_cache_path

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.io.packing import UnpackableError, pack, unpack
from geodisagg.pipeline.provenance import CODE, Digests
from geodisagg.study import Study

Value = TypeVar("Value")

_BUILDS_ON = {
    "points": ("[points]",),
    "units": ("[maps]",),
    "joined survey": ("units", "points"),
    "prior": ("joined survey", "[prior]"),
}
# Every other table counts among the maps, so that a new one cannot be forgotten.
_NOT_MAPS = {"name", "years", "points", "totals", "prior", "reconcile", "uncertainty", "validation"}
_NOT_MAPS |= {"quantities", "cropping"}


MOST_BYTES = 4 * 2**30
_ENDING = ".geodisagg-stage"
_PICKLE_ENDING = ".geodisagg-cache"  # the entries of release 0.1.0
_CHECKSUM_BYTES = 4


def cache_folder(wanted: bool = True) -> Path | None:
    place = os.environ.get("GEODISAGG_CACHE", "")
    if not wanted or place.lower() == "off":
        return None
    folder = Path(place) if place else user_cache_path("geodisagg", appauthor=False)
    return folder.expanduser().absolute()


@dataclass(frozen=True)
class Store:
    folder: Path

    def read(self, key: str) -> Any:
        """The entry, or None if it is missing, damaged or another user's."""
        path = self.folder / (key + _ENDING)
        try:
            with path.open("rb") as file:
                if not _is_mine(file) or file.read(_CHECKSUM_BYTES) != _checksum(key, file):
                    return None
                file.seek(_CHECKSUM_BYTES)
                entry = unpack(file)
        except Exception:  # whatever is wrong with it, computing anew is right
            return None
        with suppress(OSError):
            os.utime(path)
        return entry

    def write(self, key: str, entry: object) -> None:
        """Add an entry in one step, and drop those unused the longest."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A draft has the entries' ending, so one that a killed run leaves is dropped in its turn.
        handle, name = tempfile.mkstemp(_ENDING, "draft-", self.folder)
        draft = Path(name)
        try:
            with os.fdopen(handle, "w+b") as file:
                file.seek(_CHECKSUM_BYTES)
                pack(entry, file)
                size, checksum = file.tell(), _checksum(key, file)
                file.seek(0)
                file.write(checksum)
            if size > MOST_BYTES:
                raise OSError("an entry is larger than the whole cache may be")
            draft.replace(self.folder / (key + _ENDING))
        finally:
            draft.unlink(missing_ok=True)
        self._trim()

    def _trim(self) -> None:
        for path in self.folder.glob(f"*{_PICKLE_ENDING}"):
            with suppress(OSError):
                path.unlink()
        entries = {}
        for path in self.folder.glob(f"*{_ENDING}"):
            with suppress(OSError):  # another run may be trimming too
                entries[path] = path.stat()
        kept = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
            kept += entries[path].st_size
            if kept > MOST_BYTES:
                with suppress(OSError):
                    path.unlink()


class Cache:
    """One run's use of the cache. With no store, every stage is simply computed."""

    def __init__(self, store: Store | None, digests: Digests) -> None:
        self._store = store
        self._digests = digests
        self._keys: dict[str, str | None] = {}
        self._reused: list[str] = []
        self._fault = ""
        self._start: Callable[[Callable[[], None]], None] = call

    @classmethod
    def open(cls, folder: Path | None, study: Study, digests: Digests) -> Self:
        """Take the digests of the study's inputs, before any of them is read."""
        if folder is None:
            return cls(None, digests)
        cache = cls(Store(folder), digests)
        maps = {name: table for name, table in study if name not in _NOT_MAPS}
        tables = {"[maps]": maps, "[points]": study.points, "[prior]": study.prior}
        cache._keys = {name: cache._digests.key(table) for name, table in tables.items()}
        return cache

    def keep(
        self, stage: str, compute: Callable[[], Value], notes: Notes, given: object = None
    ) -> Value:
        """What `compute` returns and adds to `notes`, from an earlier run if there was one.

        `given` is whatever the stage depends on besides the tables and stages that it builds on.
        """
        basis = [self._keys.get(name) for name in _BUILDS_ON[stage]]
        key = self._digests.key([CODE, stage, basis, given]) if all(basis) else None
        if self._store is None or key is None:
            return compute()
        if entry := self._store.read(key):
            value, replayed = entry
            notes += replayed
            self._reused.append(stage)
        else:
            before = len(notes)
            value = compute()
            if self._digests.still_hold():
                self._start(partial(self._write, self._store, key, (value, notes[before:])))
        self._keys[stage] = key
        return value

    @contextmanager
    def writing_beside(self, runner: Runner) -> Iterator[None]:
        """Let the block go on while its stages are written. They all are by its end."""
        if runner.threads == 1:
            yield
            return
        writes: list[Future[None]] = []
        with ThreadPoolExecutor(1) as thread:
            self._start = lambda write: writes.append(thread.submit(write))
            try:
                yield
            finally:
                self._start = call
        for write in writes:
            write.result()

    def _write(self, store: Store, key: str, entry: object) -> None:
        try:
            store.write(key, entry)
        except (OSError, UnpackableError) as error:
            self._fault = getattr(error, "strerror", None) or str(error)

    def report(self, notes: Notes) -> None:
        if self._reused:
            stages = [stage for stage in _BUILDS_ON if stage in self._reused]
            notes.info("cache", f"Reused from an earlier run: {', '.join(stages)}.")
        if self._fault:
            notes.info(
                "cache",
                f"The cache could not be written: {self._fault}. "
                "GEODISAGG_CACHE names another folder for it, or turns it `off`.",
            )


NO_CACHE = Cache(None, Digests())


def _checksum(key: str, file: IO[bytes]) -> bytes:
    file.seek(_CHECKSUM_BYTES)
    checksum = zlib.crc32(key.encode())
    while piece := file.read(2**18):
        checksum = zlib.crc32(piece, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _is_mine(file: IO[bytes]) -> bool:
    """An entry that somebody else put there could falsify a result."""
    return not hasattr(os, "geteuid") or os.fstat(file.fileno()).st_uid == os.geteuid()
