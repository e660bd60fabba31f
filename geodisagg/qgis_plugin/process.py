"""Run a program outside QGIS's environment, hear what it prints, and end it. Needs no QGIS."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue
from threading import Thread
from typing import IO, Any

WINDOWS = os.name == "nt"
CREATE_NO_WINDOW = 0x08000000
GRACE_SECONDS = 1.5  # to remove drafts
_POLL_SECONDS = 0.1

# These lead another Python, GDAL or PROJ to QGIS's modules, drivers and data.
_DROPPED = (
    *("PYTHON", "__PYVENV_LAUNCHER__", "VIRTUAL_ENV", "CONDA_", "_CONDA_", "MPLBACKEND"),
    *("PROJ_", "GDAL_", "OGR_", "CPL_", "GEOS_", "GEOTIFF_", "PDAL_", "HDF5_PLUGIN_PATH"),
    *("QT_", "QGIS_", "OSGEO4W_", "O4W_", "GRASS_", "GISBASE"),
)
# These may be the user's own, such as an office's certificates. Only QGIS's entries go.
_FILTERED = ("PATH", "LD_", "DYLD_", "SSL_CERT_", "OPENSSL_", "CURL_CA_", "REQUESTS_CA_")
_SHARED = ("/usr", "/usr/local", "/opt/homebrew", "/opt/local", "~", "~/.local")


class LaunchError(Exception):
    """Its message is for the user."""


class Cancelled(LaunchError):
    def __init__(self) -> None:
        super().__init__("Cancelled.")


def qgis_folders(variables: Mapping[str, str]) -> list[Path]:
    """The folders that hold QGIS and its libraries, and no other program."""
    named = [variables.get(key) for key in ("OSGEO4W_ROOT", "QGIS_PREFIX_PATH", "APPDIR")]
    folders = [Path(os.path.realpath(one)) for one in [*named, sys.prefix] if one]
    folders += [above for one in folders for above in one.parents if above.suffix == ".app"]
    shared = [Path(os.path.realpath(Path(one).expanduser())) for one in _SHARED]
    return [one for one in folders if one not in shared and one != one.parent]


def is_within(path: str | Path, folders: Iterable[Path]) -> bool:
    real = Path(os.path.realpath(path))  # OSGeo4W uses short names, such as PROGRA~1
    return Path(path).is_absolute() and any(real.is_relative_to(folder) for folder in folders)


def clean_variables(variables: Mapping[str, str], program: Path) -> dict[str, str]:
    """The environment as it was before QGIS started, with the program's own folders first."""
    foreign, clean = qgis_folders(variables), {}
    for key, value in variables.items():
        if key.startswith(_FILTERED):
            own = [entry for entry in value.split(os.pathsep) if not is_within(entry, foreign)]
            if any(own):
                clean[key] = os.pathsep.join(own)
        elif not key.startswith(_DROPPED):
            clean[key] = value
    first = [program.parent]
    for prefix in (program.parent, program.parent.parent):
        if WINDOWS and (prefix / "conda-meta").is_dir():  # its DLLs are found by the PATH
            first += [prefix, prefix / "Library" / "bin"]
    clean["PATH"] = os.pathsep.join([*map(str, first), clean.get("PATH", os.defpath)])
    return {**clean, "PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"}


def run_program(
    command: Sequence[str | Path],
    on_output: Callable[[str], None],
    on_error: Callable[[str], None],
    must_stop: Callable[[], bool],
    variables: Mapping[str, str] | None = None,
) -> int:
    """Pass on each line, in the caller's thread, and return the exit code. Raises `Cancelled`."""
    if must_stop():
        raise Cancelled
    apart: dict[str, Any] = (
        {"creationflags": CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True}
    )
    try:
        process = subprocess.Popen(
            [str(part) for part in command],
            env={**clean_variables(os.environ, Path(command[0])), **(variables or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            **apart,
        )
    except OSError as error:
        raise LaunchError(f"{command[0]} does not start: {error.strerror}.") from error

    lines: Queue[tuple[Callable[[str], None], str | None]] = Queue()

    def read(stream: IO[str], listener: Callable[[str], None]) -> None:
        with stream:
            for line in stream:
                lines.put((listener, line.rstrip("\n")))
        lines.put((listener, None))

    for pair in (process.stdout, on_output), (process.stderr, on_error):
        Thread(target=read, args=pair, daemon=True).start()
    open_streams = 2
    try:
        while open_streams:
            if must_stop():
                raise Cancelled
            with suppress(Empty):
                listener, line = lines.get(timeout=_POLL_SECONDS)
                if line is None:
                    open_streams -= 1
                else:
                    listener(line)
        return process.wait()
    except BaseException:
        _end_with_children(process)
        raise


def _end_with_children(process: subprocess.Popen[str]) -> None:
    if WINDOWS:  # geodisagg.exe only starts Python, which is its child
        taskkill = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "taskkill.exe")
        with suppress(OSError):
            command = [str(taskkill), "/F", "/T", "/PID", str(process.pid)]
            subprocess.run(command, capture_output=True, creationflags=CREATE_NO_WINDOW)
        process.kill()
    else:
        with suppress(OSError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGINT)
            process.wait(GRACE_SECONDS)
        with suppress(OSError):  # all have ended
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
