"""A whole file of settings: read from TOML, with a line for each key that is wrong."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from geodisagg.core.settings import Settings
from geodisagg.errors import InputError


class SettingsFile(Settings):
    """The tables of a study or a scenario. Messages call it by its class's name."""

    def __init__(self, /, **tables: Any) -> None:
        self._check(tables, Path.cwd(), f"The {self._kind()}")

    @classmethod
    def _kind(cls) -> str:
        return cls.__name__.lower()

    @classmethod
    def _read(cls, path: Path) -> Self:
        tables = {"name": path.stem} | _read_toml(path, cls._kind())
        settings = cls.__new__(cls)
        settings._check(tables, path.absolute().parent, path.name)
        return settings

    def _check(self, tables: dict[str, Any], folder: Path, origin: str) -> None:
        try:
            self.__pydantic_validator__.validate_python(
                tables, self_instance=self, context={"folder": folder}
            )
        except ValidationError as error:
            faults = [f"{origin}: {_explain(fault, tables)}" for fault in error.errors()]
            raise InputError(*dict.fromkeys(faults)) from None


def one_or_several(given: object) -> object:
    """``[table]`` and ``[[table]]`` are read alike."""
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else (given,)


def several_dates(given: object, keys: tuple[str, ...]) -> object:
    """Of several tables, the first holds the others, and lends them its `keys`."""
    if not (isinstance(given, list | tuple) and {*map(type, given)} == {dict}):
        return given
    first, *others = given
    shared = {key: first[key] for key in keys if key in first}
    return first | {"other_years": [shared | one for one in others]}


def _read_toml(path: Path, kind: str) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"The {kind} file {path} cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path.name} is not a text file in UTF-8. Save it as UTF-8.") from error
    except RecursionError:
        raise InputError(f"{path.name} nests too many brackets to be a {kind}. Check it.") from None
    except ValueError as error:  # also a number of thousands of digits
        hint = " Write paths with / or in 'single quotes'." if b"\\" in content else ""
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from error


def _explain(fault: Mapping[str, Any], tables: dict[str, Any]) -> str:
    key = _key(fault["loc"], tables)
    if fault["type"] == "missing":
        return f"{'.'.join(filter(None, [key, fault['loc'][-1]]))} is missing. Add it."
    message = fault["msg"].removeprefix("Value error, ").rstrip(".?")
    ending = "?" if fault["msg"].endswith("?") else "."
    value = f" = {fault['input']!r}" if isinstance(fault["input"], str | int | float) else ""
    return f"{key}{value}: {message}{ending}" if key else message + ending


def _key(location: tuple[str | int, ...], tables: Any) -> str:
    """The location as the user wrote it, without the steps that pydantic adds."""
    key = ""
    for step in location:
        if isinstance(tables, list | tuple) and isinstance(step, str) and tables:
            # Several dates: the first table holds the others.
            key, tables = (
                (key, [None, *tables[1:]]) if step == "other_years" else (f"{key}[1]", tables[0])
            )
        elif isinstance(tables, list) and tables[:1] == [None] and isinstance(step, int):
            step += 1
        if isinstance(tables, dict) and step in tables:
            key, tables = f"{key}.{step}", tables[step]
        elif isinstance(tables, list | tuple) and isinstance(step, int):
            key, tables = f"{key}[{step + 1}]", tables[step]
    return key.lstrip(".")
