"""The algorithms that take a study file or a scenario file."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing

from qgis.core import (
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingOutputMultipleLayers,
    QgsProcessingOutputRasterLayer,
    QgsProcessingOutputString,
    QgsProcessingParameterFile,
)

from ..command import run_command
from .base import Algorithm, Given, MapAlgorithm, Values


def _add_file(algorithm: Algorithm, kind: str) -> None:
    algorithm.add(
        QgsProcessingParameterFile(kind.upper(), f"{kind} file", extension="toml"),
        "A TOML file that names the inputs. Its paths are relative to its own folder.",
    )


class RunStudy(MapAlgorithm):
    """Maps where crops grow inside each region, from the inputs that a study file names.

    A study file can say more than a dialog: several tables, Eurostat's files as published,
    restrictions, production and livestock. <i>Disaggregate crop statistics</i> and <i>Write the
    sample</i> each write one to start from. It reads files, so save your edits first.

    The output folder gets <b>result.gpkg</b>, its project <b>result.qgz</b> and
    <b>report.html</b>. The maps are added to the open project as a group, and the report opens
    from the Results Viewer. A run that fails or is cancelled leaves an earlier result as it was.
    """

    key, title = "run", "Run a study file"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        _add_file(self, "Study")
        self.add_outputs()

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        run_command(["run", str(given.path("STUDY")), "-o", str(self.folder)], feedback)
        return self.outputs(feedback)


class CheckStudy(Algorithm):
    """Reads and cross-checks every input of a study file, and lists all problems at once.

    It finds regions without totals, totals that do not fit their land and maps that miss the
    regions. Nothing is fitted or written. It fails if the study would, so in a model it can stand
    before a long run.
    """

    key, title = "check", "Check a study file"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        _add_file(self, "Study")
        self.addOutput(QgsProcessingOutputFile("CHECKED", "Checked study file"))
        self.addOutput(QgsProcessingOutputString("SUMMARY", "Summary"))

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        study = str(given.path("STUDY"))
        return {"CHECKED": study, "SUMMARY": "\n".join(run_command(["check", study], feedback))}


class ProjectScenario(MapAlgorithm):
    """Learns where land changed between dated maps, and carries the latest map to your targets.

    The scenario file names two or three land-use maps, the drivers of change and a table of
    targets. The targets say how much changes, and the model says where. <i>Write the sample</i>
    writes one to start from.

    The output folder gets <b>projection.gpkg</b>, its project, a GeoTIFF of shares for each period
    and <b>report.html</b>, which tells how well the model predicts the past. The maps are added to
    the open project as a group.
    """

    key, title, stem = "project", "Project a scenario", "projection"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        _add_file(self, "Scenario")
        self.add_outputs("Map of the last period")
        self.addOutput(QgsProcessingOutputRasterLayer("SHARES", "Shares in the last period"))
        self.addOutput(QgsProcessingOutputMultipleLayers("ALL_SHARES", "Shares in each period"))

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        run_command(["project", str(given.path("SCENARIO")), "-o", str(self.folder)], feedback)
        # The folder may also hold the rasters of an earlier scenario's periods.
        with closing(sqlite3.connect(self.file(".gpkg"))) as database:
            names = [name for (name,) in database.execute("SELECT table_name FROM gpkg_contents")]
        periods = sorted(int(name[4:]) for name in names if re.fullmatch(r"map_\d+", name))
        shares = [str(self.folder / f"shares_{period}.tif") for period in periods]
        return self.outputs(feedback, f"map_{periods[-1]}") | {
            "SHARES": shares[-1],
            "ALL_SHARES": shares,
        }
