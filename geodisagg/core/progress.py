"""What a command tells while it works: to a person, or as JSON lines to a program."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol, TypeVar

import typer
from rich.console import Console
from rich.progress import Progress

from geodisagg.core.notes import Note

Step = TypeVar("Step")
Plan = dict[str, tuple[float, float]]
"""The stretch of the whole that each stage fills. These are rough guesses of its time."""

READING, SUMMING, WRITING = "Reading the result", "Summing by zone", "Writing files"
PLANS: dict[str, Plan] = {
    "run": {
        "Placing tiles": (0.02, 0.05),
        "Overlaying maps": (0.05, 0.23),
        "Joining points": (0.23, 0.25),
        "Tuning the model": (0.25, 0.4),
        "Choosing bandwidths": (0.25, 0.4),
        "Fitting the model": (0.4, 0.5),
        "Fitting local logits": (0.4, 0.5),
        "Predicting": (0.5, 0.55),
        "Adjusting coefficients": (0.55, 0.6),
        "Estimating totals": (0.55, 0.56),
        "Following earlier figures": (0.56, 0.57),
        "Reconciling": (0.55, 0.65),
        "Mapping years": (0.65, 0.8),
        WRITING: (0.8, 0.99),
    },
    "check": {
        "Placing tiles": (0.05, 0.15),
        "Overlaying maps": (0.15, 0.8),
        "Joining points": (0.8, 0.9),
    },
    "project": {
        "Placing tiles": (0.02, 0.05),
        "Overlaying maps": (0.05, 0.2),
        "Fitting transitions": (0.2, 0.3),
        "Hindcasting": (0.3, 0.5),
        "Projecting": (0.5, 0.75),
        WRITING: (0.75, 0.99),
    },
    "aggregate": {READING: (0.05, 0.3), SUMMING: (0.3, 0.9), WRITING: (0.9, 0.99)},
    "rasterize": {READING: (0.05, 0.3), WRITING: (0.3, 0.99)},
    "sample": {WRITING: (0.1, 0.99)},
}


class Tracker(Protocol):
    def track(self, steps: Iterator[Step], label: str, total: int) -> Iterator[Step]:
        """The same steps, of which it shows how many have been taken."""


class Terminal:
    """Bars, notes and errors go to standard error, and the outcome to standard output."""

    def __init__(self) -> None:
        # A notebook's cell passes for a terminal, but would keep every frame of the bars.
        in_notebook = "JPY_PARENT_PID" in os.environ
        self._bars = Progress(console=Console(stderr=True), disable=in_notebook)

    def track(self, steps: Iterator[Step], label: str, total: int) -> Iterator[Step]:
        self._bars.start()
        for earlier in self._bars.tasks:  # one bar serves a stage that every year repeats
            if earlier.description == label and earlier.finished:
                self._bars.remove_task(earlier.id)
        return iter(self._bars.track(steps, total=total, description=label))

    def notes(self, notes: Iterable[Note]) -> None:
        """Warnings come last, where they stay in view."""
        self.close()
        for note in sorted(notes, key=lambda note: note.level == "warning"):
            if note.level == "warning":
                typer.secho(f"Warning: {note.text}", fg="yellow", err=True)
            else:
                typer.echo(f"Note: {note.text}", err=True)

    def say(self, text: str) -> None:
        self.close()
        typer.echo(text)

    def wrote(self, path: Path) -> None:
        """A person reads this in what the command says."""

    def fail(self, text: str) -> None:
        self.close()
        typer.secho(f"Error: {text}", fg="red", err=True)

    def finish(self) -> None:
        """A person sees the prompt come back."""

    def close(self) -> None:
        if self._bars.live.is_started:
            self._bars.stop()


class JsonLines:
    """An object for each event, on standard output. They are ASCII, which suits any code page."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._is_busy = plan, False
        self._fraction, self._stage = 0.0, ""
        self._move(0, "Starting")

    def track(self, steps: Iterator[Step], label: str, total: int) -> Iterator[Step]:
        if self._is_busy:  # a part of another stage, such as one year's solve
            yield from steps
            return
        start, end = self._plan.get(label, (0, 0))
        self._is_busy = True
        try:
            self._move(start, label)
            for done, step in enumerate(steps, 1):
                yield step
                self._move(start + (end - start) * done / max(total, done), label)
        finally:
            self._is_busy = False

    def notes(self, notes: Iterable[Note]) -> None:
        for note in sorted(notes, key=lambda note: note.level == "warning"):
            self._emit("note", **note._asdict())

    def say(self, text: str) -> None:
        self._emit("message", text=text)

    def wrote(self, path: Path) -> None:
        self._emit("file", path=str(path.absolute()))

    def fail(self, text: str) -> None:
        self._emit("error", text=text)

    def finish(self) -> None:
        self._move(1, "Finished")

    def close(self) -> None:
        """Each line has been flushed."""

    def _move(self, fraction: float, stage: str) -> None:
        fraction = max(round(fraction, 3), self._fraction)
        if (fraction, stage) != (self._fraction, self._stage):
            self._fraction, self._stage = fraction, stage
            self._emit("progress", fraction=float(fraction), stage=stage)

    def _emit(self, event: str, **fields: object) -> None:
        typer.echo(json.dumps({"event": event, **fields}))


Reporter = Terminal | JsonLines
