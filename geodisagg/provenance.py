"""A study's settings as JSON, and a checksum of each of its inputs."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
from pydantic import BaseModel

from geodisagg.settings import describe

_SIDECARS = (".dbf", ".shx", ".prj", ".cpg", ".tfw", ".hdr", ".csvt")


def plain(settings: object) -> Any:
    """Settings as JSON values. A file goes by its name, which gives away no folder."""
    if isinstance(settings, BaseModel | dict):
        return {key: plain(value) for key, value in _items(settings) if value is not None}
    if isinstance(settings, list | tuple):
        return [plain(value) for value in settings]
    if isinstance(settings, Path | pd.DataFrame):
        return describe(settings)
    return settings if isinstance(settings, str | int | float | None) else repr(settings)


def checksums(settings: object, key: str = "") -> dict[str, str]:
    """The SHA-256 of each input, by the key that names it."""
    if isinstance(settings, Path | pd.DataFrame):
        return {key: _checksum(settings)}
    return {
        name: checksum
        for step, value in _items(settings)
        for name, checksum in checksums(value, f"{key}.{step}".lstrip(".")).items()
    }


def _items(settings: object) -> Iterator[tuple[str, object]]:
    if isinstance(settings, BaseModel):
        for name, field in type(settings).model_fields.items():
            yield field.alias or name, getattr(settings, name)
    elif isinstance(settings, dict):
        yield from settings.items()
    elif isinstance(settings, list | tuple):
        yield from ((str(number), value) for number, value in enumerate(settings, start=1))


def _checksum(source: Path | pd.DataFrame) -> str:
    digest = hashlib.sha256()
    if isinstance(source, Path):
        for path in with_sidecars(source):
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()
    if isinstance(source, gpd.GeoDataFrame):
        digest.update(str(source.crs).encode())
        source = source.to_wkb(hex=True)
    digest.update(repr(source.dtypes.to_dict()).encode())
    digest.update(pd.util.hash_pandas_object(source.astype(str)).to_numpy().tobytes())
    return digest.hexdigest()


def with_sidecars(path: Path) -> list[Path]:
    """The file, and those beside it that change what it means."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    beside = [path.with_suffix(case(suffix)) for suffix in _SIDECARS for case in (str, str.upper)]
    beside += [path.with_name(path.name + ending) for ending in (".aux.xml", ".msk", "-wal")]
    return [path, *(file for file in beside if file.is_file())]
