"""The table that marks a GeoPackage as a result and says how to read it.

Every release reads every earlier format. New keys and tables need no new format version, since
readers pass over keys that they do not know; a change in what an existing one means does.
"""

import json
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from geodisagg import __version__
from geodisagg.errors import InputError
from geodisagg.export.columns import to_json
from geodisagg.export.frames import write_frame

FORMAT_VERSION = 1
METADATA = "geodisagg_metadata"
REMEDY = "Give the result.gpkg that 'geodisagg run' wrote."
SQLITE_HEADER = b"SQLite format 3\0"


def write_metadata(path: Path, entries: Mapping[str, object]) -> None:
    """Store the versions and ``entries``, each as one row of JSON."""
    entries = {"format_version": FORMAT_VERSION, "package_version": __version__, **entries}
    rows = [(key, to_json(value)) for key, value in entries.items()]
    write_frame(path, METADATA, pd.DataFrame(rows, columns=["key", "value"]))


def read_metadata(path: Path) -> dict[str, Any]:
    """The entries of a result file whose format this release can read."""
    texts = _rows(path)
    if "format_version" not in texts:
        raise InputError(
            f"{path} is not a geodisagg result: it has no table '{METADATA}'. {REMEDY}"
        )
    version = json.loads(texts["format_version"])
    if version > FORMAT_VERSION:
        writer = texts.get("package_version", "").strip('"')
        raise InputError(
            f"{path} has format version {version}, from geodisagg {writer}, but geodisagg "
            f"{__version__} reads versions up to {FORMAT_VERSION}. Upgrade geodisagg to open it."
        )
    return {key: json.loads(text) for key, text in texts.items()}


def _rows(path: Path) -> dict[str, str]:
    try:
        with path.open("rb") as file:
            if file.read(len(SQLITE_HEADER)) != SQLITE_HEADER:
                return {}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {REMEDY}") from None
    with closing(sqlite3.connect(path)) as database:
        if not database.execute(
            "SELECT 1 FROM sqlite_master WHERE name = ?", [METADATA]
        ).fetchone():
            return {}
        return dict(database.execute(f"SELECT key, value FROM {METADATA}"))
