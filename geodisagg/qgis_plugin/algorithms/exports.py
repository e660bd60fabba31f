"""The algorithms that pass a result on: to zones, or to a raster."""

from __future__ import annotations

import csv
import re
import tempfile
import unicodedata
from collections import defaultdict
from pathlib import Path

from qgis.core import (
    QgsFeature,
    QgsFields,
    QgsGeometry,
    QgsGradientColorRamp,
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
    QgsRasterLayer,
    QgsSingleBandPseudoColorRenderer,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor

from ..command import run_command
from ..features import as_text, new_field
from ..results import after_loading, latest_result
from .base import Algorithm, Given, Values, optional_number

_POLYGONS = QgsProcessing.SourceType.TypeVectorPolygon
_ENDINGS = {"area_ha": "", "amount": "", "low_ha": "_low", "high_ha": "_high"}


class _Export(Algorithm):
    def add_result(self) -> None:
        result = QgsProcessingParameterFile("RESULT", "Result", extension="gpkg")
        result.setGuiDefaultValueOverride(latest_result())
        self.add(result, "The result.gpkg of a run. At first, that of the topmost result loaded.")

    def add_year(self, default: str) -> None:
        self.add(
            QgsProcessingParameterNumber("YEAR", "Year", optional=True, minValue=0, maxValue=9999),
            f"One year of a result that has several. By default, {default}.",
        )

    @staticmethod
    def options(given: Given, **values: object) -> list[str]:
        values["year"] = given.number("YEAR")
        return [f"--{key}={as_text(value)}" for key, value in values.items() if value is not None]


class Aggregate(_Export):
    """Sums the hectares of each class in any polygons, such as districts or catchments.

    The output has a feature for each zone, and in a series for each zone and year, with a field
    for each class. With an interval, <i>CLASS</i>_low and <i>CLASS</i>_high give its ends.

    Features that share an id are one zone. A zone that holds none of the result's land gets NULL,
    not zero. The log tells of zones that overlap or reach beyond the result.
    """

    key, title = "aggregate", "Aggregate to zones"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        self.add_result()
        self.add(
            QgsProcessingParameterFeatureSource("ZONES", "Zones", [_POLYGONS]),
            "Polygons in any CRS.",
        )
        self.add(
            QgsProcessingParameterField("ZONE_ID", "Zones: id field", None, "ZONES"),
            "The field that names them.",
        )
        self.add(
            optional_number("INTERVAL", "Interval, in per cent (such as 90)", 1, 99.9),
            "Adds the range in which the true hectares lie with this probability.",
        )
        self.add(
            QgsProcessingParameterString("QUANTITY", "Quantity", optional=True),
            "The name of one of the study's quantities, such as production, to sum instead.",
        )
        self.add_year("all of them")
        self.add(
            QgsProcessingParameterFeatureSink("OUTPUT", "Sums by zone", _POLYGONS),
            "The zones with their sums. Save it as CSV or XLSX for a plain table.",
        )

    def collect(self, given: Given) -> None:
        zones = given.features("ZONES")
        assert zones is not None
        self._zones, self._id = zones, given.needed_field("ZONE_ID", zones)

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        header, *rows = self._long_table(given, feedback)
        is_series = header.index("class") > 1
        sums: dict[tuple[str, ...], dict[str, float | None]] = defaultdict(dict)
        for row in rows:
            cells = dict(zip(header, row))
            place = (row[0], cells["year"]) if is_series else (row[0],)
            for column in filter(_ENDINGS.__contains__, header):
                name = cells["class"] + _ENDINGS[column]
                sums[place][name] = float(cells[column]) if cells[column] else None
        columns = list(dict.fromkeys(name for figures in sums.values() for name in figures))

        fields = QgsFields()
        for number, name in enumerate([self._id, *["year"] * is_series, *columns]):
            while name.lower() in ("fid", *map(str.lower, fields.names())):
                name += "_"
            fields.append(new_field(name, numeric=number > 0))
        shape_type = QgsWkbTypes.Type.MultiPolygon
        sink, output = given.read("Sink", "OUTPUT", fields, shape_type, self._zones.crs)
        shapes = self._shapes(feedback)
        for (zone, *year), figures in sums.items():
            # The table guards a name that a spreadsheet would run with an apostrophe.
            name = _normal(zone) if _normal(zone) in shapes else _normal(zone.removeprefix("'"))
            feature = QgsFeature(fields)
            feature.setAttributes([name, *map(int, year), *map(figures.get, columns)])
            feature.setGeometry(shapes[name])
            if not sink.addFeature(feature):
                raise QgsProcessingException(f"Zone {name} could not be written to {output}.")
        return {"OUTPUT": output}

    def _long_table(self, given: Given, feedback: QgsProcessingFeedback) -> list[list[str]]:
        percent = given.number("INTERVAL")
        level = None if percent is None else percent / 100
        options = self.options(given, id="zone", interval=level, quantity=given.text("QUANTITY"))
        with tempfile.TemporaryDirectory(prefix="geodisagg-") as folder:
            zones, table = Path(folder, "zones.gpkg"), Path(folder, "sums.csv")
            self._zones.write_shapes(zones, {self._id: "zone"}, [self._id], feedback)
            files = [str(given.path("RESULT")), str(zones), "-o", str(table)]
            run_command(["aggregate", *files, "--long", *options], feedback)
            with table.open(encoding="utf-8", newline="") as file:
                return list(csv.reader(file))

    def _shapes(self, feedback: QgsProcessingFeedback) -> dict[str, QgsGeometry]:
        parts: dict[str, list[QgsGeometry]] = defaultdict(list)
        for (zone,), shape in self._zones.read([self._id], [self._id], feedback):
            shape.convertToStraightSegment()
            parts[_normal(as_text(zone))] += [] if shape.isEmpty() else shape.asGeometryCollection()
        shapes = {zone: QgsGeometry.collectGeometry(own) for zone, own in parts.items()}
        for shape in shapes.values():
            if not shape.isNull():
                shape.get().dropZValue()
                shape.get().dropMValue()
        return shapes


def _normal(zone: str) -> str:
    """An id as the command spells it."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", unicodedata.normalize("NFC", zone).strip())


class Rasterize(_Export):
    """Writes a GeoTIFF with a band for each class, which holds its hectares in each cell.

    Each band adds up to the class's hectares at any resolution. Cells without land have no data.
    It is drawn by its first class. To see another, choose its band under Symbology.
    """

    key, title = "rasterize", "Rasterize a result"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        self.add_result()
        self.add(
            optional_number("RESOLUTION", "Cell size in metres"),
            "By default, that of the grid on which the units were built.",
        )
        self.add(
            QgsProcessingParameterBoolean("SHARES", "Shares in place of hectares", False),
            "Each class's fraction of the cell's land. The bands of a cell then add up to one.",
        )
        self.add_year("the last")
        self.add(QgsProcessingParameterRasterDestination("OUTPUT", "Raster"), "A .tif file.")

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        output = given.read("OutputLayer", "OUTPUT")
        options = self.options(given, resolution=given.number("RESOLUTION"))
        options += ["--shares"] * given.read("Boolean", "SHARES")
        files = [str(given.path("RESULT")), "-o", str(Path(output).absolute())]
        run_command(["rasterize", *files, *options], feedback)
        if given.context.willLoadLayerOnCompletion(output):
            after_loading(given.context.layerToLoadOnCompletionDetails(output), _draw_first_band)
        return {"OUTPUT": output}


def _draw_first_band(layer: QgsRasterLayer, feedback: QgsProcessingFeedback) -> None:
    """QGIS would take the first three classes for red, green and blue."""
    provider = layer.dataProvider()
    renderer = QgsSingleBandPseudoColorRenderer(provider, 1)
    renderer.setClassificationMin(0)
    renderer.setClassificationMax(provider.bandStatistics(1).maximumValue)
    renderer.createShader(QgsGradientColorRamp(QColor("#ffffe5"), QColor("#004529")), classes=2)
    layer.setRenderer(renderer)
    layer.triggerRepaint()
