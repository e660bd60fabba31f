"""Presets: what is known about a source of data, kept as TOML and checked when read."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self, TypeVar

import pandas as pd
from pydantic import Field, ValidationError, model_validator

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.settings import Settings

Schema = TypeVar("Schema", bound=Settings)

_Colour = Annotated[str, Field(pattern="^#[0-9a-fA-F]{6}$")]


@dataclass(frozen=True)
class CoverPreset:
    """The legend of a land-cover map.

    Attributes
    ----------
    covers
        By code: ``label``, ``colour``, ``agricultural``, ``aggregate`` and ``farmable``.
    aliases
        The code that each value of the map's second coding stands for.
    nodata
        Values that mean no data, whether or not the file declares them.
    field_pattern
        A regular expression for the name of the polygons' field that holds the code.
    typical
        The classes that a cover mostly holds, for the covers whose definition tells.
    """

    covers: pd.DataFrame
    aliases: dict[int, int]
    nodata: list[int]
    field_pattern: str
    typical: dict[int, list[str]]


class _Cover(Settings):
    label: str
    colour: _Colour = "#cccccc"
    agricultural: bool = False
    aggregate: str = "Other"
    farmable: bool = True
    alias: int | None = None
    typical: list[str] = Field(default_factory=list)


class _CoverFile(Settings):
    covers: dict[int, _Cover] = Field(min_length=1)
    nodata: list[int] = Field(default_factory=list)
    field_pattern: re.Pattern[str] = re.compile("(?i)^code$")

    @model_validator(mode="after")
    def _refuse_values_with_two_meanings(self) -> Self:
        aliases = [
            cover.alias for code, cover in self.covers.items() if cover.alias not in (None, code)
        ]
        values = pd.Index([*self.covers, *aliases, *set(self.nodata)])
        if values.has_duplicates:
            raise ValueError(
                f"{listing(values[values.duplicated()])} has two meanings. "
                "Use each value once, as a code, as an alias or in `nodata`."
            )
        return self


class _Crop(Settings):
    label: str
    group: str
    colour: _Colour


class _CropFile(Settings):
    classes: dict[str, _Crop]
    groups: dict[str, tuple[str, ...]]


def cover_preset(name: str | Path) -> CoverPreset:
    """Read a shipped land-cover preset such as ``"corine"``, or the user's own file."""
    file = read_preset(name, _CoverFile)
    apart = {"alias", "typical"}
    rows = {code: cover.model_dump(exclude=apart) for code, cover in file.covers.items()}
    return CoverPreset(
        covers=pd.DataFrame.from_dict(rows, orient="index").rename_axis("code").sort_index(),
        aliases={
            cover.alias: code for code, cover in file.covers.items() if cover.alias is not None
        },
        nodata=file.nodata,
        field_pattern=file.field_pattern.pattern,
        typical={code: cover.typical for code, cover in file.covers.items() if cover.typical},
    )


def crop_classes() -> pd.DataFrame:
    """The ``label``, ``group`` and ``colour`` of each class of Kempen et al. (2005), Table 2."""
    classes = read_preset("crops", _CropFile).model_dump()["classes"]
    return pd.DataFrame.from_dict(classes, orient="index").rename_axis("class")


def crop_groups() -> dict[str, tuple[str, ...]]:
    """The classes that names such as ``CERE`` stand for."""
    return read_preset("crops", _CropFile).groups


def read_preset(name: str | Path, schema: type[Schema]) -> Schema:
    """Read a shipped preset by its name, or the user's own by its path, and check it."""
    shipped = {path.stem: path for path in sorted(_shipped_folder().glob("*.toml"))}
    if isinstance(name, Path) or name.endswith(".toml"):
        return _parse(Path(name), schema)
    if name.lower() in shipped and _fits(shipped[name.lower()], schema):
        return _parse(shipped[name.lower()], schema)
    fitting = [key for key, path in shipped.items() if _fits(path, schema)]
    raise InputError(
        f"There is no preset '{name}' for this kind of input. {suggestion(name, fitting)} "
        "The path of your own .toml file also works."
    )


def _shipped_folder() -> Path:
    """The wheel holds the presets inside the package; a checkout holds them beside it."""
    package = Path(__file__).parents[1]
    return package / "layers" if (package / "layers").is_dir() else package.parent / "layers"


def _fits(path: Path, schema: type[Settings]) -> bool:
    try:
        _parse(path, schema)
    except InputError:
        return False
    return True


def _parse(path: Path, schema: type[Schema]) -> Schema:
    try:
        return schema.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise InputError(f"Preset {path} cannot be read: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"Preset {path.name} is not valid TOML in UTF-8: {error}.") from error
    except ValidationError as error:
        raise InputError(f"Preset {path.name}: {_explain(error)}") from error


def _explain(error: ValidationError) -> str:
    """The first fault, with its key and value."""
    fault = error.errors()[0]
    key = ".".join(str(part) for part in fault["loc"])
    value = "" if isinstance(fault["input"], dict) else f" = {fault['input']!r}"
    message = fault["msg"].removeprefix("Value error, ")
    return f"{key}{value}: {message}" if key else message
