"""Run the ``geodisagg`` command for an algorithm."""

from __future__ import annotations

import json
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qgis.core import QgsApplication, QgsProcessingException, QgsProcessingFeedback, QgsSettings

from .finding import SET_UP, find_command
from .process import LaunchError, run_program

SETTING_NAME = "GEODISAGG_COMMAND"


def command_setting() -> str:
    return QgsSettings().value(f"Processing/Configuration/{SETTING_NAME}", "", type=str)


def environments_folder() -> Path:
    """In the profile, but not in the plug-in's folder, which an upgrade replaces."""
    return Path(QgsApplication.qgisSettingsDirPath(), "geodisagg").absolute()


@contextmanager
def plain_errors() -> Iterator[None]:
    """QGIS shows its own exception as a message, and any other with a traceback."""
    try:
        yield
    except (LaunchError, OSError) as error:
        raise QgsProcessingException(str(error)) from None


def run_command(arguments: list[str], feedback: QgsProcessingFeedback) -> list[str]:
    """Run ``geodisagg`` with these arguments, and return the lines that it printed for the user.

    Those lines and the notes are logged, and the bar moves. An error or a cancel raises
    `QgsProcessingException`.
    """
    with plain_errors(), tempfile.TemporaryDirectory() as scratch:
        program = find_command(command_setting(), environments_folder(), feedback.isCanceled)
        command = [str(program), arguments[0], "--progress=json", *map(str, arguments[1:])]
        feedback.pushCommandInfo(" ".join([str(program), *map(str, arguments)]))
        run = _Run(feedback, Path(scratch, "cancel"))
        variables = {"GEODISAGG_CANCEL_FILE": str(run.cancel_file)}
        if code := run_program(command, run.hear, run.hear_other, run.must_stop, variables):
            raise LaunchError(run.explain(code))
        if feedback.isCanceled():
            feedback.pushWarning("It was too late to cancel: the command has finished.")
        return run.printed


class _Run:
    """Turns the command's events into QGIS's feedback."""

    def __init__(self, feedback: QgsProcessingFeedback, cancel_file: Path) -> None:
        self.feedback, self.cancel_file = feedback, cancel_file
        self.printed: list[str] = []
        self.other: deque[str] = deque(maxlen=5)
        self.stage = self.error = ""

    def must_stop(self) -> bool:
        """The command creates the same file before it swaps its files in, and is then spared."""
        if not self.feedback.isCanceled():
            return False
        try:
            self.cancel_file.touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def hear(self, line: str) -> None:
        try:
            event = json.loads(line)
            kind = event["event"]
        except (ValueError, TypeError, KeyError):  # a library printed it
            self.hear_other(line)
            return
        # Qt refuses the lone surrogates of a file name that is not valid Unicode.
        text = event.get("text", "").encode(errors="replace").decode()
        if kind == "progress":
            self.feedback.setProgress(100 * event["fraction"])
            if event["stage"] != self.stage:
                self.stage = event["stage"]
                self.feedback.setProgressText(self.stage)
        elif kind == "note" and event["level"] == "warning":
            self.feedback.pushWarning(f"Warning: {text}")
        elif kind == "note":
            self.feedback.pushInfo(f"Note: {text}")
        elif kind == "message":
            self.printed += text.splitlines()
            self.feedback.pushInfo(text)
        elif kind == "error":
            self.error = text

    def hear_other(self, line: str) -> None:
        if line.strip():
            self.other.append(line)
            self.feedback.pushConsoleInfo(line)

    def explain(self, code: int) -> str:
        if self.error:
            return self.error
        last = self.other[-1] if self.other else ""
        if code == 2 and last.startswith("Error: "):  # an argument was refused
            return last.removeprefix("Error: ")
        if last.startswith(("ModuleNotFoundError", "ImportError")):
            return f"The environment of geodisagg is damaged ({last}). {SET_UP}."
        if code == -9:
            return "The system ended geodisagg, most likely for want of memory."
        return "\n".join([f"geodisagg stopped unexpectedly, with code {code}.", *self.other])
