"""What every table of a study file has in common."""

import os
import unicodedata
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)
from pyproj import CRS
from pyproj.exceptions import CRSError

from geodisagg.errors import listing, suggestion

OTHER = "OTHER"
"""The class that holds the rest of the land."""


def resolve_file(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"expected a file's path, not {type(value).__name__}.")
    folder = (info.context or {}).get("folder", Path.cwd())
    try:
        return Path(folder, Path(value).expanduser()).resolve()
    except (RuntimeError, OSError) as error:  # an unknown ~user, or a loop of links
        raise ValueError(f"this is no usable path: {error}") from None


def _source(value: object, info: ValidationInfo) -> Path | pd.DataFrame:
    return value if isinstance(value, pd.DataFrame) else resolve_file(value, info)


def _files(value: object, info: ValidationInfo) -> Path | tuple[Path, ...]:
    if not isinstance(value, list | tuple):
        return resolve_file(value, info)
    if not value:
        raise ValueError("the list is empty. Give at least one file.")
    return (
        tuple(resolve_file(each, info) for each in value) if value[1:] else _files(value[0], info)
    )


def _map_source(value: object, info: ValidationInfo) -> object:
    return value if isinstance(value, pd.DataFrame) else _files(value, info)


def _preset(value: object, info: ValidationInfo) -> str | Path:
    if isinstance(value, str) and not value.endswith(".toml"):
        return value
    return resolve_file(value, info)


def _crs(value: object) -> str:
    try:
        parsed = CRS.from_user_input(value)
    except CRSError:
        raise ValueError(f"'{value}' is not a known CRS. Write it like \"EPSG:3035\".") from None
    return value if isinstance(value, str) else parsed.to_string()


Crs = Annotated[str, PlainValidator(_crs)]

Name = Annotated[str, AfterValidator(lambda text: unicodedata.normalize("NFC", text))]
"""A class, code or label. Its accents are composed, like those of all text read from tables."""

Metres = Annotated[float, Field(gt=0, allow_inf_nan=False)]

File = Annotated[Path, PlainValidator(resolve_file)]
"""A path, made absolute against the study file's folder."""

Source = Annotated[Path | pd.DataFrame, PlainValidator(_source)]
"""A file, or the DataFrame or GeoDataFrame that stands in for it."""

Files = Annotated[Path | tuple[Path, ...], PlainValidator(_files)]
"""A raster, or a list of its tiles."""

MapSource = Annotated[Path | tuple[Path, ...] | pd.DataFrame, PlainValidator(_map_source)]
"""A `Source`, or a list of a raster's tiles."""

PresetName = Annotated[str | Path, PlainValidator(_preset)]
"""The name of a shipped preset, or the path of the user's own."""


class Settings(BaseModel):
    """One table of a study file: immutable, and strict about its keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        arbitrary_types_allowed=True,
        populate_by_name=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            unknown = [key for key in given if key not in keys and key not in cls.model_fields]
            if unknown:
                raise ValueError(
                    " ".join(f"unknown key '{key}'. {suggestion(key, keys)}" for key in unknown)
                )
        return given


def describe(source: Path | tuple[Path, ...] | pd.DataFrame) -> str:
    """How a message refers to an input."""
    if isinstance(source, tuple):
        return listing((path.name for path in source), most=2)
    return source.name if isinstance(source, Path) else f"the given {type(source).__name__}"
