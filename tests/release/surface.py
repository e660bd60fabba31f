"""Describe the public surface as JSON: calls, their results, commands and study keys.

To record a release, run this on its code: python -m tests.release.surface > VERSION.json
"""

import ast
import dataclasses
import inspect
import json
import sys
from importlib import import_module
from typing import Annotated, Literal, get_args, get_origin

import typer
from pydantic import BaseModel

import geodisagg as gd
from geodisagg.cli import app

PLAIN = (str, int, float, bool, type(None))


def surface():
    return {"calls": calls(), "commands": commands(), "study": dict(study_keys(gd.Study, ""))}


def calls():
    """The parameters of everything that a program can reach, by the way that it gets there."""
    found = {}
    for prefix, module in ("", gd), ("models.", import_module("geodisagg.models")):
        for name in module.__all__:
            _walk(prefix + name, getattr(module, name), found, (), constructed=True)
    return found


def _walk(route, thing, found, above, constructed=False):
    if not inspect.isclass(thing):
        found[route] = parameters(thing) if callable(thing) else None
        kind = _returned(thing)
        if kind and kind not in above and kind is not gd.Result and ".stratum" not in route:
            _walk(f"{route}()", kind, found, above)
        return
    if issubclass(thing, BaseException):
        found[route] = [[base.__name__, "base", None] for base in thing.__mro__[:-1]]
        return
    found[route] = parameters(thing) if constructed else None
    ours = [base for base in thing.__mro__ if base.__module__.startswith("geodisagg")]
    names = {name for base in ours for name in vars(base)} | set(_fields(thing))
    names |= {name for base in ours for name in _assigned(base)}
    for name in sorted(name for name in names if not name.startswith(("_", "model_"))):
        _walk(f"{route}.{name}", getattr(thing, name, None), found, (*above, thing))


def _assigned(kind):
    """The attributes that the methods of a fitted model set."""
    if not kind.__name__.endswith(("Result", "Estimates")):
        return []
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    return [n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]


def _fields(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind.model_fields) if issubclass(kind, BaseModel) else []


def _returned(function):
    kind = getattr(function, "__annotations__", {}).get("return") if callable(function) else None
    if isinstance(kind, str):
        kind = getattr(function, "__globals__", {}).get(kind)
    return kind if inspect.isclass(kind) and kind.__module__.startswith("geodisagg") else None


def parameters(function):
    if inspect.isclass(function) and issubclass(function, BaseModel):
        return []  # its keys are held as those of a study
    return [
        [each.name, each.kind.name, _default(each.default, inspect.Parameter.empty)]
        for each in inspect.signature(function).parameters.values()
    ]


def _default(value, absent):
    if value is absent:
        return "required"
    return repr(value) if isinstance(value, PLAIN) else "some default"


def commands():
    root = typer.main.get_command(app)
    return {
        name: [
            [
                sorted([*each.opts, *each.secondary_opts]),
                each.param_type_name,
                "required" if each.required else str(each.default),
            ]
            for each in command.params
        ]
        for name, command in {"": root, **root.commands}.items()
    }


def study_keys(kind, route):
    """Each key with its default, and each word that a key may be set to."""
    if inspect.isclass(kind) and issubclass(kind, BaseModel):
        if "model" in kind.model_fields:
            route += f"[{kind.model_fields['model'].default}]"
        for name, field in kind.model_fields.items():
            key = f"{route}.{field.alias or name}".lstrip(".")
            yield key, "required" if field.is_required() else _default(field.default, object())
            yield from study_keys(field.annotation, key)
    elif get_origin(kind) is Literal:
        yield from ((f"{route} = {word!r}", "word") for word in get_args(kind))
    else:
        for inner in get_args(kind)[: 1 if get_origin(kind) is Annotated else None]:
            yield from study_keys(inner, route)


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in surface().items()
    ]
    sys.stdout.write("{\n" + ",\n".join(parts) + "\n}\n")
