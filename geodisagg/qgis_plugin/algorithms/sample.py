"""The algorithm that writes the sample, and shows its layers."""

from __future__ import annotations

from pathlib import Path

from qgis.core import (
    QgsFillSymbol,
    QgsMarkerSymbol,
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFolderDestination,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl

from .. import results
from ..command import run_command
from .base import Algorithm, Given, Values

_FILES = {"STUDY": "study.toml", "SERIES": "series.toml", "SCENARIO": "scenario.toml"}
_OUTLINES = {"regions": "0.6", "districts": "0.25", "soil": "0.1"}
_SHOWN = ("regions", "points", "cover")


class WriteSample(Algorithm):
    """Writes a small synthetic study to try the other algorithms on.

    Every map, point and figure in it is invented. Its layers suit <i>Disaggregate crop
    statistics</i>, <b>study.toml</b> and <b>series.toml</b> suit <i>Run a study file</i>, and
    <b>scenario.toml</b> suits <i>Project a scenario</i>.
    """

    key, title = "sample", "Write the sample"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        self.add(
            QgsProcessingParameterBoolean("LOAD", "Add its layers to the project", True),
            "The regions, districts, cover, natural conditions, survey points and totals.",
        )
        self.add(
            QgsProcessingParameterFolderDestination("OUTPUT", "Output folder"),
            "Where to write the sample's files.",
        )
        self.addOutput(QgsProcessingOutputFile("STUDY", "Study file"))
        self.addOutput(QgsProcessingOutputFile("SERIES", "Study file with several years"))
        self.addOutput(QgsProcessingOutputFile("SCENARIO", "Scenario file"))
        self.addOutput(QgsProcessingOutputVectorLayer("DISTRICTS", "Districts"))

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        folder = Path(given.read("FileOutput", "OUTPUT")).absolute()
        run_command(["sample", str(folder)], feedback)
        if given.read("Boolean", "LOAD"):
            results.on_completion(given.context, lambda project, _: _show(folder, project))
        files = _FILES | {"OUTPUT": "", "DISTRICTS": "districts.geojson"}
        return {output: str(folder / name) for output, name in files.items()}


def _show(folder: Path, project: QgsProject) -> None:
    url = bytes(QUrl.fromLocalFile(str(folder / "points.csv")).toEncoded()).decode()
    survey = f"{url}?type=csv&xField=TH_LONG&yField=TH_LAT&crs=EPSG:4326"
    points = QgsVectorLayer(survey, "points", "delimitedtext")
    dot = {"color": "black", "outline_style": "no", "size": "0.6"}
    points.renderer().setSymbol(QgsMarkerSymbol.createSimple(dot))
    layers = []
    for name, width in _OUTLINES.items():
        layers.append(QgsVectorLayer(str(folder / f"{name}.geojson"), name))
        outline = {"style": "no", "outline_color": "black", "outline_width": width}
        layers[-1].renderer().setSymbol(QgsFillSymbol.createSimple(outline))
    layers.append(points)  # not on top, since QGIS gives a new project its top layer's CRS
    cover, *conditions = (
        QgsRasterLayer(str(folder / f"{name}.tif"), name)
        for name in ("cover", "elevation", "rainfall")
    )
    cover.setOpacity(0.35)  # or its greys would hide the points
    totals = QgsVectorLayer(str(folder / "region_totals.csv"), "region_totals")

    # First, or QGIS would stop to ask how to transform the points.
    if results.has_no_maps(project):
        results.look_at(cover.crs(), cover.extent(), project)
    group = project.layerTreeRoot().insertGroup(0, "Synthetic sample")
    project.addMapLayers([cover, *conditions, *layers, totals], False)
    for layer in (*layers, cover, *conditions, totals):
        node = group.addLayer(layer)
        node.setItemVisibilityChecked(layer.name() in _SHOWN)
        node.setExpanded(False)
