"""A result's GeoPackage, QGIS project and report, written side by side and replaced together."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from geodisagg.core.progress import WRITING
from geodisagg.core.runner import Runner
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.result_file import write_geopackage
from geodisagg.export.qgis.project import prepare_project
from geodisagg.io.atomic import replacing_together


def write_folder(
    contents: Contents, write_report: Callable[[Path], None], folder: Path, runner: Runner
) -> list[str]:
    """Returns the names of the files, with the GeoPackage first."""
    with replacing_together(folder) as drafts:
        geopackage = drafts / "result.gpkg"
        with (
            runner.beside(partial(write_report, drafts / "report.html")) as finish_report,
            runner.beside(partial(prepare_project, contents, geopackage)) as project_writer,
        ):
            steps: list[Callable[[], None]] = [
                partial(write_geopackage, contents, geopackage, runner),
                lambda: project_writer()(),
                finish_report,
            ]
            for step in runner.counting(iter(steps), WRITING, len(steps)):
                step()
        names = [file.name for file in drafts.iterdir()]
    return sorted(names, key=lambda name: (not name.startswith("result."), name))
