"""Create the plug-in's own environment. Needs no QGIS."""

from __future__ import annotations

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from .finding import CURRENT, check_command, find_python, programs_in, typed_path
from .process import Cancelled, LaunchError, run_program

_ADDRESS = re.compile(r"(https|git\+(https|ssh|file))://\S+")


def requirement(source: str) -> str:
    """Never a bare name: whoever holds that name in a package index could run code here."""
    path = typed_path(source)
    if _ADDRESS.fullmatch(source.strip()):
        address = source.strip()
    elif source.strip() and (
        (path.is_file() and path.name.endswith((".whl", ".tar.gz", ".zip")))
        or (path / "pyproject.toml").is_file()
    ):
        address = path.as_uri()
    else:
        raise LaunchError(
            f"'{source}' is no source of geodisagg. Give a wheel (.whl) or source archive that "
            "exists, a folder with pyproject.toml, or an address that starts with https:// or "
            "git+https://."
        )
    return f"geodisagg[netcdf] @ {address}"


def create_environment(source: str, python: str, home: Path, feedback: Any) -> Path:
    """Install beside the earlier environment, which stays until the new command has answered.

    An environment cannot be moved, so a file in `home` names the one in use. Returns its command.
    """
    wanted = requirement(source)
    base = find_python(python, feedback.isCanceled)

    def step(percent: int, task: str, program: Path, *arguments: str | Path) -> None:
        feedback.setProgress(percent)
        feedback.setProgressText(task)
        errors: list[str] = []
        command = [program, "-I", "-X", "utf8", "-u", "-m", *arguments]
        if run_program(command, feedback.pushConsoleInfo, errors.append, feedback.isCanceled):
            raise LaunchError("\n".join([f"{task} failed.", *errors[-15:]]))

    home.mkdir(parents=True, exist_ok=True)
    new = Path(tempfile.mkdtemp(prefix="env-", dir=home))
    try:
        step(5, f"Creating an environment with {base}", base, "venv", new)
        options = ["--prefer-binary", "--no-input", "--disable-pip-version-check"]
        own_python = next(programs_in([new], ["python"]))
        step(15, "Installing geodisagg", own_python, "pip", "install", *options, wanted)
        feedback.setProgress(95)
        command = next(programs_in([new], ["geodisagg"]), None)
        if command is None:
            raise LaunchError(f"{source} installs no geodisagg command.")
        check_command(command, feedback.isCanceled)
        (new / CURRENT).write_text(new.name, encoding="utf-8")
        (new / CURRENT).replace(home / CURRENT)
    except BaseException as error:
        shutil.rmtree(new, ignore_errors=True)
        if isinstance(error, LaunchError) and not isinstance(error, Cancelled):
            raise LaunchError(f"{error}\nAny earlier environment is unchanged.") from error
        raise
    for earlier in set(home.glob("env-*")) - {new}:
        shutil.rmtree(earlier, ignore_errors=True)
    feedback.setProgress(100)
    return command
