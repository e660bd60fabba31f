"""Write a study file with its inputs, and put both in place once the run has succeeded."""

from __future__ import annotations

import hashlib
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingException

STUDY, INPUTS = "study.toml", "study_inputs"

_HEADER = f"""\
# Written in QGIS. {INPUTS}/ holds copies of the layers as they were then.
# To repeat the run, choose "Run a study file", or type: geodisagg run {STUDY} -o out
"""
_SEAL = "# Once you edit this file, QGIS no longer replaces it. Checksum: "


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """A folder for a study and its inputs, which replace those in ``folder`` if all goes well."""
    _refuse_to_replace_own_work(folder)
    draft = folder / f".geodisagg-study-{uuid.uuid4().hex[:8]}"
    (draft / INPUTS).mkdir(parents=True)
    try:
        yield draft
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    try:
        if (folder / INPUTS).exists():
            (folder / INPUTS).rename(draft / "replaced")
        (draft / INPUTS).rename(folder / INPUTS)
        (draft / STUDY).replace(folder / STUDY)
    except OSError as error:
        raise QgsProcessingException(
            f"The result is written, but its study file could not replace the old one: {error}. "
            f"It is kept in {draft}."
        ) from None
    shutil.rmtree(draft, ignore_errors=True)


def write_study(tables: Mapping[str, Any], folder: Path) -> Path:
    """Keys that are None are left out, and paths inside the folder become relative."""
    text = _HEADER + "\n".join(_lines(tables, [], folder)) + "\n"
    (folder / STUDY).write_text(_sealed(text), encoding="utf-8")
    return folder / STUDY


def _sealed(text: str) -> str:
    return f"{text}\n{_SEAL}{hashlib.sha256(text.encode()).hexdigest()[:12]}\n"


def _refuse_to_replace_own_work(folder: Path) -> None:
    study, inputs = folder / STUDY, folder / INPUTS
    if study.exists():
        text = study.read_text(encoding="utf-8", errors="replace")
        if text == _sealed(text.rpartition(f"\n{_SEAL}")[0]):
            return
    for path in (study, inputs):
        if path.exists():
            raise QgsProcessingException(
                f"This run would replace {path}, which was made or changed outside this dialog. "
                "Choose another output folder."
            )


def _lines(table: Mapping[str, Any], trail: list[str], folder: Path) -> Iterator[str]:
    given = {key: value for key, value in table.items() if value is not None}
    plain = {key: value for key, value in given.items() if not isinstance(value, dict)}
    if plain and trail:
        yield f"\n[{'.'.join(map(_key, trail))}]"
    for key, value in plain.items():
        yield f"{_key(key)} = {_value(value, folder)}"
    for key, value in given.items():
        if key not in plain:
            yield from _lines(value, [*trail, key], folder)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _quoted(key)


def _value(value: object, folder: Path) -> str:
    if isinstance(value, Path):
        value = (value.relative_to(folder) if folder in value.parents else value).as_posix()
    if isinstance(value, list):
        return f"[{', '.join(_value(item, folder) for item in value)}]"
    return _quoted(value) if isinstance(value, str) else repr(value).lower()


def _quoted(text: str) -> str:
    text = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda found: f"\\u{ord(found[0]):04x}", text) + '"'
