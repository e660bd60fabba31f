"""The API reference, from the docstrings, and the command reference, from the commands' help."""

import inspect
import re
import shutil
from pathlib import Path

from typer.main import get_command

import geodisagg
import geodisagg.models
from geodisagg.cli import app

HEADINGS = ["Functions", "Classes", "Errors and warnings", "Land-use models"]


def public_names() -> dict[str, object]:
    """Everything public by its dotted name. What both packages offer is listed under the models."""
    names = {}
    for package in (geodisagg.models, geodisagg):
        for name in package.__all__:
            found = getattr(package, name)
            if not inspect.ismodule(found) and found not in names.values():
                names[f"{package.__name__}.{name}"] = found
    return names


def heading_of(name: str, found: object) -> str:
    if name.startswith("geodisagg.models."):
        return "Land-use models"
    if not inspect.isclass(found):
        return "Functions"
    return "Errors and warnings" if issubclass(found, Exception) else "Classes"


def public_members(kind: type) -> list[str]:
    """The methods and properties that a class has from geodisagg, in the order written."""
    members = {
        name: None
        for base in kind.__mro__
        if base.__module__.startswith("geodisagg")
        for name, member in vars(base).items()
        if not name.startswith("_") and hasattr(member, "__get__")
        if not inspect.isclass(member) and not inspect.ismemberdescriptor(member)
    }
    return [name for name in members if name not in getattr(kind, "_fields", ())]


def api_index() -> str:
    text = ""
    for heading in HEADINGS:
        names = [
            name for name, found in public_names().items() if heading_of(name, found) == heading
        ]
        rows = "".join(f"   ~{name}\n" for name in names)
        table = f".. autosummary::\n   :toctree: api\n   :nosignatures:\n\n{rows}"
        text += f"## {heading}\n\n```{{eval-rst}}\n{table}```\n\n"
    return text


def write_api(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for dotted, found in public_names().items():
        package, name = dotted.rsplit(".", 1)
        text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {package}\n\n"
        if inspect.isclass(found):
            text += f".. autoclass:: {name}\n"
            for member in public_members(found):
                kind = "method" if callable(getattr(found, member)) else "property"
                text += f"\n   .. auto{kind}:: {member}\n"
        else:
            text += f".. autofunction:: {name}\n"
        (folder / f"{dotted}.rst").write_text(text, encoding="utf-8")


def commands() -> str:
    program = get_command(app)
    root = program.context_class(program, info_name="geodisagg")
    text = ""
    for name, command in program.commands.items():
        context = command.context_class(command, root, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        usage = usage.replace("{", "").replace("}", "")
        text += f"## {name}\n\n```text\n{usage}\n```\n\n{command.help}\n\n"
        text += "| argument | meaning |\n|---|---|\n"
        for parameter in command.params:
            written, meaning = parameter.get_help_record(context)
            written = re.sub(r"^(\w+) <\w+>", r"\1", written)  # an argument needs no type
            text += f"| `{written}` | {meaning} |\n"
        text += "\n"
    return text
