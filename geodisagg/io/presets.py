"""Presets: what is known about a source of data, kept as TOML and checked when read."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import Field, ValidationError

from geodisagg.core.settings import Settings
from geodisagg.errors import InputError, suggestion

Schema = TypeVar("Schema", bound=Settings)

Colour = Annotated[str, Field(pattern="^#[0-9a-fA-F]{6}$")]


def read_preset(name: str | Path, schema: type[Schema]) -> Schema:
    """Read a shipped preset by its name, or the user's own by its path, and check it."""
    shipped = {path.stem: path for path in sorted(shipped_folder().glob("*.toml"))}
    if isinstance(name, Path) or name.endswith(".toml"):
        return _parse(Path(name), schema)
    with suppress(KeyError, InputError):
        return _parse(shipped[name.lower()], schema)
    fitting = [key for key, path in shipped.items() if _fits(path, schema)]
    raise InputError(
        f"There is no preset '{name}' for this kind of input. {suggestion(name, fitting)} "
        "The path of your own .toml file also works."
    )


def shipped_folder() -> Path:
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
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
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
