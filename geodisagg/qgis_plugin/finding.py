"""Find the ``geodisagg`` command, or a Python to install it with. Needs no QGIS."""

from __future__ import annotations

import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from configparser import ConfigParser
from contextlib import suppress
from pathlib import Path

from .process import WINDOWS, Cancelled, LaunchError, is_within, qgis_folders, run_program

VARIABLE = "GEODISAGG_COMMAND"
SETTING = "the setting under Options, Processing, Providers, geodisagg"
SET_UP = "Run 'Set up geodisagg' in the Processing toolbox"
CURRENT = "current.txt"  # names the environment that the plug-in made last
OLDEST_PYTHON = (3, 11)
ANSWER_SECONDS = 60

# QGIS has not the PATH of a terminal when OSGeo4W or the macOS Dock starts it.
_AT_HOME = (
    ".local/bin",
    ".local/share/uv/tools/geodisagg",
    ".local/share/pipx/venvs/geodisagg",
    ".local/share/uv/python/*",
    "Library/Python/3*",
    "AppData/Local/Programs/Python/Python3*",
    "AppData/Local/Python/*",
    "AppData/Roaming/Python/Python3*",
    "AppData/Roaming/uv/python/*",
    *(
        f"{conda}{within}"
        for conda in ("miniforge3", "miniconda3", "anaconda3", "micromamba", ".conda")
        for within in ("", "/envs/*")
    ),
)
_ON_THE_SYSTEM = (
    "opt/homebrew/bin",
    "usr/local/bin",
    "Library/Frameworks/Python.framework/Versions/3*",
    "Program Files/Python3*",
)
_PYTHON_PROBE = f"""
import sys
if sys.version_info < {OLDEST_PYTHON}:
    sys.exit("It is Python %d.%d." % sys.version_info[:2])
try:
    import ensurepip, sqlite3, ssl, venv
except ImportError as error:
    sys.exit("It lacks the module %s. On Debian or Ubuntu, install python3-venv." % error.name)
"""

MustStop = Callable[[], bool]
_suited: set[tuple[Path, float]] = set()


def plugin_version() -> str:
    metadata = ConfigParser(interpolation=None)
    metadata.read(Path(__file__).with_name("metadata.txt"), encoding="utf-8")
    return metadata["general"]["version"]


def named_command(setting: str) -> tuple[str, str] | None:
    """The command that the user chose, and where they did."""
    for name, origin in (setting, SETTING), (os.environ.get(VARIABLE, ""), VARIABLE):
        if name.strip():
            return name, origin
    return None


def find_command(setting: str, home: Path, must_stop: MustStop) -> Path:
    """The one that the user chose, and else the first that suits. `home` holds our environment."""
    if named := named_command(setting):
        name, origin = named
        try:
            return check_command(_named_program(name, "geodisagg"), must_stop)
        except Cancelled:
            raise
        except LaunchError as error:
            raise LaunchError(f"{error}\nCorrect or clear {origin}, which names it.") from error
    return _first_that_suits(
        unnamed_commands(home),
        lambda command: check_command(command, must_stop),
        f"No geodisagg command was found that suits this plug-in. {SET_UP}. "
        f"If you have one already, give its path in {SETTING}.",
    )


def unnamed_commands(home: Path) -> Iterator[Path]:
    own = []
    with suppress(OSError):
        own.append(home / (home / CURRENT).read_text(encoding="utf-8"))
    return programs_in([*own, *_usual_folders()], ["geodisagg"])


def check_command(command: Path, must_stop: MustStop) -> Path:
    """Later releases keep the commands and keys of earlier ones, so they suit too."""
    if (seen := (command, command.stat().st_mtime)) in _suited:
        return command
    answer, needed = _ask([command, "--version"], must_stop), plugin_version()
    found = re.search(r"(?m)^geodisagg (\d+\.\d+\S*)", answer)
    if found is None:
        raise LaunchError(f"{command} is not the geodisagg command. It answers: {answer[:200]}")
    if _release(found[1]) < _release(needed):
        raise LaunchError(f"{command} is version {found[1]}, and the plug-in needs {needed}.")
    if "--progress" not in _ask([command, "run", "--help"], must_stop):
        raise LaunchError(f"{command} is older than the plug-in: it has no option --progress.")
    _suited.add(seen)
    return command


def find_python(name: str, must_stop: MustStop) -> Path:
    """QGIS's own comes last, since an environment made from it ends with that QGIS."""

    def check(python: Path) -> Path:
        _ask([python, "-I", "-c", _PYTHON_PROBE], must_stop)
        return python

    needed = "geodisagg needs Python {}.{} or later".format(*OLDEST_PYTHON)
    if name.strip():
        given = [_named_program(name, "python3", "python")]
        return _first_that_suits(given, check, f"{needed}. Choose another.")
    names = ["python3", "python", *(f"python3.{minor}" for minor in range(OLDEST_PYTHON[1], 20))]
    found = programs_in([*_usual_folders(), Path(sys.prefix)], names)
    of_qgis = qgis_folders(os.environ)
    return _first_that_suits(
        sorted(found, key=lambda python: is_within(python, of_qgis)),
        check,
        f"{needed}, and none was found. Install it from python.org, or give its path.",
    )


def programs_in(folders: Iterable[Path], names: Sequence[str]) -> Iterator[Path]:
    """Those in the folders, which may be environments. A .bat would need a shell, and is none."""
    seen = set()
    for folder in folders:
        for within in ("", "Scripts" if WINDOWS else "bin"):
            for name in names:
                program = folder / within / (f"{name}.exe" if WINDOWS else name)
                with suppress(OSError):  # another user's folder
                    if program.is_file() and (real := program.resolve()) not in seen:
                        seen.add(real)
                        yield program


def typed_path(text: str) -> Path:
    """Windows's "Copy as path" adds quotes."""
    return Path(os.path.expanduser(text.strip().strip('"'))).absolute()  # noqa: PTH111


def _named_program(text: str, *names: str) -> Path:
    path = typed_path(text)
    if path.is_dir():
        for program in programs_in([path], names):
            return program
        raise LaunchError(f"The folder {path} holds no {names[-1]} command.")
    if not path.exists():
        raise LaunchError(f"{path} does not exist.")
    if path.suffix.lower() in (".bat", ".cmd"):
        raise LaunchError(f"{path} would run through a shell. Give {names[-1]}.exe itself.")
    return path


def _usual_folders() -> list[Path]:
    home = Path.home()
    folders = [Path(entry) for entry in os.environ.get("PATH", "").split(os.pathsep)]
    for root, patterns in (home, _AT_HOME), (Path(home.anchor), _ON_THE_SYSTEM):
        for pattern in patterns:
            with suppress(OSError):
                folders += sorted(root.glob(pattern), reverse=True)
    with suppress(OSError):  # conda lists its environments, wherever they are
        listed = (home / ".conda" / "environments.txt").read_text("utf-8", errors="replace")
        folders += map(Path, listed.splitlines())
    return [folder for folder in folders if folder.is_absolute()]


def _first_that_suits(programs: Iterable[Path], check: Callable[[Path], Path], advice: str) -> Path:
    faults = []
    for program in programs:
        try:
            return check(program)
        except Cancelled:
            raise
        except LaunchError as error:
            faults.append(str(error))
    raise LaunchError("\n".join([advice, *faults]))


def _ask(command: Sequence[str | Path], must_stop: MustStop) -> str:
    lines: list[str] = []
    limit = time.monotonic() + ANSWER_SECONDS
    try:
        code = run_program(
            command, lines.append, lines.append, lambda: must_stop() or time.monotonic() > limit
        )
    except Cancelled:
        if must_stop():
            raise
        raise LaunchError(f"{command[0]} gives no answer in {ANSWER_SECONDS} s.") from None
    if code:
        raise LaunchError(f"{command[0]} cannot be used: {lines[-1] if lines else f'code {code}'}")
    return "\n".join(lines)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]
