"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

import atexit
import gc
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geodisagg import __version__
from geodisagg.core import heaps
from geodisagg.core.notes import Notes
from geodisagg.core.progress import PLANS, READING, SUMMING, WRITING, JsonLines, Reporter, Terminal
from geodisagg.errors import GeodisaggError, InputError, OutputError, counted
from geodisagg.io.atomic import make_folder

if TYPE_CHECKING:
    from pandas import DataFrame

    from geodisagg.result import Result

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

WRITTEN = {
    "result.gpkg": "the units and their shares",
    "result.qgz": "the maps, for QGIS",
    "report.html": "the report, for a browser",
}


class Style(StrEnum):
    BARS = "bars"
    JSON = "json"


Progress = Annotated[Style, typer.Option(help="Bars for a person, or JSON lines for a program.")]
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="The result.gpkg of a run.")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many of this machine's cores to use. By default, all."),
]
Year = Annotated[int | None, typer.Option(help="One year of a result that has several.")]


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
    # A notebook passes on its own backend, and Matplotlib fails to import where that is missing.
    os.environ["MPLBACKEND"] = "agg"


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
    progress: Progress = Style.BARS,
) -> None:
    """Disaggregate a study, and write result.gpkg, its QGIS project and report.html."""
    started = time.perf_counter()
    with _importing():
        from geodisagg.core.runner import cores

        heaps.share(threads := min(workers or cores(), cores()))
        from geodisagg.pipeline.head_start import compiling_ahead
        from geodisagg.pipeline.running import run_and_save
        from geodisagg.study import Study

    has_second_core = scheduler is None and threads > 1
    with _reporting(progress, "run") as report, compiling_ahead(has_second_core):
        saved = run_and_save(Study.from_file(study), output, workers, scheduler, cache, report)
        files = {name: WRITTEN.get(name, "a raster for the QGIS project") for name in saved.files}
        _tell_outcome(report, saved.notes, saved.summary, started, output, files)


@app.command()
def project(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario file (TOML).")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(
        "future"
    ),
    workers: Workers = None,
    progress: Progress = Style.BARS,
) -> None:
    """Project land use to a scenario's targets, and write maps, a QGIS project and report.html."""
    started = time.perf_counter()
    from geodisagg.core.runner import open_runner
    from geodisagg.scenario.files import written
    from geodisagg.scenario.run import project_scenario
    from geodisagg.scenario.settings import Scenario

    with _reporting(progress, "project") as report:
        settings = Scenario.of(scenario)
        make_folder(output)
        with open_runner(workers, None, report) as runner:
            outcome = project_scenario(settings, output, runner)
        notes = outcome.projection.notes
        _tell_outcome(report, notes, outcome.summary(), started, output, written(outcome))


@app.command()
def check(study: StudyFile, workers: Workers = None, progress: Progress = Style.BARS) -> None:
    """Read and cross-check every input of a study. Nothing is fitted or written."""
    from geodisagg.core.runner import open_runner
    from geodisagg.pipeline.steps import check_with

    with _reporting(progress, "check") as report:
        with open_runner(workers, None, report) as runner:
            found = check_with(study, runner)
        report.notes(found.notes)
        if not found:
            raise InputError(*found.problems)
        report.say(found.summary)


@app.command()
def sample(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")],
    progress: Progress = Style.BARS,
) -> None:
    """Write a small synthetic study and scenario to try the other commands on."""
    from geodisagg.core.runner import Runner
    from geodisagg.sample import write_sample

    with _reporting(progress, "sample") as report:
        make_folder(folder)
        with Runner(report).stage(WRITING):
            study = write_sample(folder)
        series, scenario = study.with_name("series.toml"), study.with_name("scenario.toml")
        for file in (study, series, scenario):
            report.wrote(file)
        report.say(f"Wrote a synthetic study. Next: geodisagg run {study} -o out")
        report.say(f"{series} adds years, production and livestock.")
        report.say(f"To project land use: geodisagg project {scenario} -o future")


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of inputs.")],
) -> None:
    """Recognise the files in a folder, and write a study.toml to start from."""
    from geodisagg.discovery import write_study

    with _reporting():
        draft = write_study(folder)
    lists = {"Recognised": draft.recognised, "Also": draft.remarks, "Still needed": draft.needed}
    for title, lines in lists.items():
        if lines:
            typer.echo("\n  ".join([f"{title}:", *lines]))
    study, first = folder / "study.toml", "Complete it" if draft.needed else "Read it"
    typer.echo(f"Wrote {study}. {first}, then: geodisagg check {study}")


@app.command()
def aggregate(
    result: ResultFile,
    zones: Annotated[Path, typer.Argument(metavar="ZONES", help="Polygons, in any CRS.")],
    id: Annotated[str, typer.Option("--id", metavar="FIELD", help="The field that names them.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="TABLE", help="A .csv, .xlsx or .parquet file."),
    ],
    long: Annotated[bool, typer.Option("--long", help="A row for each zone and class.")] = False,
    layer: Annotated[str | None, typer.Option(help="The layer of ZONES.")] = None,
    where: Annotated[str | None, typer.Option(help="OGR SQL that selects zones.")] = None,
    interval: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", help="Such as 0.9: the long table with low_ha and high_ha."),
    ] = None,
    quantity: Annotated[
        str | None, typer.Option(metavar="NAME", help="The long table of this quantity's amounts.")
    ] = None,
    year: Year = None,
    progress: Progress = Style.BARS,
) -> None:
    """Sum the hectares of each class, or a quantity, in any polygons."""
    from geodisagg.core.runner import Runner
    from geodisagg.export import tables
    from geodisagg.export.aggregate import aggregate as sum_by_zone

    long = long or interval is not None or quantity is not None
    with _reporting(progress, "aggregate") as report:
        stage = Runner(report).stage
        tables.checked_suffix(output, tables.TABLE_SUFFIXES)
        with stage(READING):
            loaded = _load_for(output, result, zones, year=year)
        with stage(SUMMING):
            table = sum_by_zone(loaded, zones, id, layer, where, interval, long, quantity)
        with stage(WRITING):
            tables.write_zone_table(table if long else tables.wide_table(table), output)
        report.notes(table.attrs["notes"])
        report.wrote(output)
        report.say(f"Wrote {output}: {_size_of_sums(table, loaded, long, quantity)}.")


@app.command()
def rasterize(
    result: ResultFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .tif or .nc file.")
    ],
    resolution: Annotated[
        float | None, typer.Option(metavar="METRES", help="A cell's side. By default, the units'.")
    ] = None,
    shares: Annotated[bool, typer.Option("--shares", help="Shares, not hectares.")] = False,
    year: Year = None,
    progress: Progress = Style.BARS,
) -> None:
    """Write hectares per cell and class: a GeoTIFF, or NetCDF with all years and quantities."""
    from geodisagg.core.runner import Runner
    from geodisagg.export.tables import checked_suffix

    with _reporting(progress, "rasterize") as report:
        stage = Runner(report).stage
        with stage(READING):
            loaded = _load_for(output, result, year=year)
        is_netcdf = checked_suffix(output, (".tif", ".tiff", ".nc")) == ".nc"
        with stage(WRITING):
            loaded.rasterize(output, resolution=resolution, shares=shares)
        held = f"classes{loaded._span}" if is_netcdf else f"bands{_of_last_year(loaded)}"
        report.wrote(output)
        report.say(f"Wrote {output}: {len(loaded.classes)} {held}.")


@app.command()
def export(
    result: ResultFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .parquet or .csv file.")
    ],
    year: Year = None,
) -> None:
    """Write the units as GeoParquet, or as CSV with a row for each unit and class."""
    from geodisagg.export.tables import checked_suffix

    with _reporting():
        loaded = _load_for(output, result, year=year)
        is_csv = checked_suffix(output, (".parquet", ".csv")) == ".csv"
        (loaded.to_csv if is_csv else loaded.to_parquet)(output)
    size = f"{len(loaded._units):,} units, {len(loaded.classes)} classes"
    typer.echo(f"Wrote {output}: {size}{'' if is_csv else _of_last_year(loaded)}.")


@app.command()
def plugin(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A .zip file.")],
) -> None:
    """Write the QGIS plug-in."""
    from geodisagg.export.qgis.plugin_zip import write_plugin

    with _reporting():
        write_plugin(output)
    typer.echo(f"Wrote {output}. In QGIS: Plugins, Manage and Install Plugins, Install from ZIP.")


@contextmanager
def _importing() -> Iterator[None]:
    """Keep the garbage collector from searching the libraries: a fifth of a small run's time."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a run uses one, and others would spin
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            gc.freeze()
            atexit.register(gc.freeze)
        gc.enable()


@contextmanager
def _reporting(style: Style = Style.BARS, command: str = "") -> Iterator[Reporter]:
    """An error exits with the message alone: 2 for what the user can mend, 1 otherwise."""
    report = JsonLines(PLANS[command]) if style is Style.JSON else Terminal()
    try:
        yield report
        report.finish()
    except GeodisaggError as error:
        report.fail(str(error))
        raise typer.Exit(2 if isinstance(error, InputError | OutputError) else 1) from None
    finally:
        report.close()


def _load_for(output: Path, result: Path, *inputs: Path, year: int | None) -> "Result":
    """The result, once it is certain that writing the output destroys no input."""
    from geodisagg.result import load_result

    target = output.resolve()
    for given in (result, *inputs):
        if target.exists() and given.exists() and target.samefile(given):
            raise InputError(f"The output {output} is the input {given}. Give another with -o.")
    return load_result(result) if year is None else load_result(result)[year]


def _of_last_year(result: "Result") -> str:
    return f", for {result.year}. Choose another year with --year" if result.series else ""


def _size_of_sums(table: "DataFrame", result: "Result", long: bool, quantity: str | None) -> str:
    names = table.iloc[:, 0] if long else table.index
    columns = ["amount"] if quantity else ["area_ha"] if long else result.classes.index
    unit = result.tables["quantities"].set_index("name")["unit"][quantity] if quantity else "ha"
    total = f"{table[columns].sum().sum():,.0f} {unit}".strip()
    size = counted(len(result.years), "year") if result.series else total
    return f"{counted(names.nunique(), 'zone')}, {size}"


def _tell_outcome(
    report: Reporter,
    notes: Notes,
    summary: str,
    started: float,
    folder: Path,
    files: dict[str, str],
) -> None:
    report.notes(notes)
    report.say(summary)
    report.say(f"Finished in {time.perf_counter() - started:.0f} s. Wrote:")
    for name, use in files.items():
        report.wrote(folder / name)
        report.say(f"  {folder / name}: {use}")
