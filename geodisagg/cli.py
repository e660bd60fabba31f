"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geodisagg import __version__
from geodisagg.errors import GeodisaggError, InputError, OutputError
from geodisagg.notes import Notes

if TYPE_CHECKING:
    from rich.progress import Progress

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many of this machine's cores to use. By default, all."),
]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"geodisagg {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Find out where, inside each region, its crops grow."""


@app.command()
def run(
    study: StudyFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(
        "out"
    ),
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run the tasks on.")
    ] = None,
    cache: Annotated[
        bool, typer.Option(help="Reuse the units and the prior while their inputs are the same.")
    ] = True,
) -> None:
    """Disaggregate a study, and write result.gpkg."""
    started = time.perf_counter()
    from geodisagg.cache.stages import Cache
    from geodisagg.pipeline import disaggregate
    from geodisagg.runner import open_runner
    from geodisagg.study import Study

    with _plain_errors(), _progress() as progress:
        settings = Study.from_file(study)
        _make_folder(output)
        with open_runner(workers, scheduler, progress) as runner:
            result = disaggregate(settings, runner, Cache.open(settings, cache))
        result.to_geopackage(output / "result.gpkg")
    _print_notes(result.notes)
    typer.echo(result.summary())
    typer.echo(f"Wrote {output / 'result.gpkg'} in {time.perf_counter() - started:.0f} s.")


@app.command()
def check(study: StudyFile, workers: Workers = None) -> None:
    """Read and cross-check every input of a study. Nothing is fitted or written."""
    from geodisagg.inputs import read_inputs
    from geodisagg.runner import open_runner
    from geodisagg.study import Study
    from geodisagg.validation.compare import comparable

    notes = Notes()
    with _plain_errors():
        try:
            with _progress() as progress, open_runner(workers, None, progress) as runner:
                inputs = read_inputs(Study.from_file(study), runner, notes)
            notes += inputs.changes
            for figures in inputs.validation:
                comparable(figures, inputs.units, inputs.classes, notes)
        finally:
            _print_notes(notes)
    typer.echo(
        f"{study.name} can run: {len(inputs.units.regions):,} regions, "
        f"{len(inputs.units.table):,} units, {len(inputs.classes)} classes, "
        f"{len(inputs.totals):,} totals."
    )


@app.command()
def sample(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")],
) -> None:
    """Write a small synthetic study to try the other commands on."""
    from geodisagg.sample import write_sample

    with _plain_errors():
        _make_folder(folder)
        study = write_sample(folder)
    typer.echo(f"Wrote a synthetic study. Next: geodisagg run {study} -o out")


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Exit with the message alone: 2 for what the user can mend, 1 otherwise."""
    try:
        yield
    except GeodisaggError as error:
        typer.secho(f"Error: {error}", fg="red", err=True)
        raise typer.Exit(2 if isinstance(error, InputError | OutputError) else 1) from None


def _progress() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True))


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"The folder {folder} cannot be made: {error.strerror}.") from error


def _print_notes(notes: Notes) -> None:
    """Warnings come last, where they stay in view."""
    for note in sorted(notes, key=lambda note: note.level == "warning"):
        if note.level == "warning":
            typer.secho(f"Warning: {note.text}", fg="yellow", err=True)
        else:
            typer.echo(f"Note: {note.text}", err=True)
