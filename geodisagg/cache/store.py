"""A folder of pickled entries, each under its key and behind a checksum."""

import hashlib
import os
import pickle
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any, cast

MOST_BYTES = 4 * 2**30

_ENDING = ".geodisagg-cache"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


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
                entry = pickle.load(file)
        except Exception:  # unpickling can raise anything, and computing anew is always right
            return None
        with suppress(OSError):
            os.utime(path)
        return entry

    def write(self, key: str, entry: object) -> None:
        """Add an entry in one step, and drop those unused the longest. Raises `OSError`."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A draft has the entries' ending, so one that a killed run leaves is dropped in its turn.
        handle, name = tempfile.mkstemp(_ENDING, "draft-", self.folder)
        draft = Path(name)
        try:
            with os.fdopen(handle, "w+b") as file:
                file.seek(_CHECKSUM_BYTES)
                pickle.dump(entry, file, protocol=5)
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


def _checksum(key: str, file: BufferedIOBase) -> bytes:
    file.seek(_CHECKSUM_BYTES)
    return hashlib.file_digest(cast(Any, file), lambda: hashlib.sha256(key.encode())).digest()


def _is_mine(file: BufferedIOBase) -> bool:
    """A pickle can run code, so one that somebody else put there is never loaded."""
    return not hasattr(os, "geteuid") or os.fstat(file.fileno()).st_uid == os.geteuid()
