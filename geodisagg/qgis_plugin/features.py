"""Write a layer's features as QGIS has them: filtered, selected, edited, joined or computed."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCoordinateTransformContext,
    QgsCsException,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingFeedback,
    QgsRectangle,
    QgsReferencedRectangle,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QMetaType, Qt, QTime, QUrl, QUrlQuery, QVariant

_MARGIN = 0.1


class Features:
    """A layer's features. Make it on the layer's thread, and read it on any."""

    def __init__(
        self,
        source: QgsProcessingFeatureSource,
        layer: QgsVectorLayer | None,
        selected: bool = False,
    ) -> None:
        self.source = source
        # A selection outlasts a filter, and QGIS would then hand over features that it hides.
        filtered = layer is not None and selected and layer.subsetString()
        self._visible = _ids_of(layer) if layer is not None and filtered else None
        self.name: str = source.sourceName()
        self.fields = QgsFields(source.fields())
        self.crs = source.sourceCrs()
        is_text = layer is not None and layer.providerType() == "delimitedtext"
        self._text_uri = layer.source() if layer is not None and is_text else None

    def field(self, name: str) -> str:
        """A field's name as the layer spells it."""
        index = self.fields.lookupField(name)
        if index < 0:
            raise QgsProcessingException(
                f"The layer '{self.name}' has no field '{name}'. "
                f"Its fields are: {', '.join(self.fields.names())}."
            )
        return self.fields[index].name()

    def read(
        self,
        names: Sequence[str],
        codes: Sequence[str],
        feedback: QgsProcessingFeedback,
        box: QgsRectangle | None = None,
    ) -> Iterator[tuple[list[Any], QgsGeometry]]:
        """Each feature's values and shape. The fields in ``codes`` keep their leading zeros."""
        written = self._as_written(codes)
        request = QgsFeatureRequest() if box is None else QgsFeatureRequest(box)
        # The command repairs invalid polygons, which Processing would refuse or drop.
        unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
        for feature in self.source.getFeatures(request, unchecked):
            stop_if_cancelled(feedback)
            if self._visible is not None and feature.id() not in self._visible:
                continue
            texts = written.get(feature.id(), {})
            yield [_plain(texts.get(name, feature[name])) for name in names], feature.geometry()

    def write_shapes(
        self,
        path: Path,
        headings: dict[str, str],
        codes: Sequence[str],
        feedback: QgsProcessingFeedback,
        near: QgsReferencedRectangle | None = None,
    ) -> QgsReferencedRectangle:
        """Write a GeoPackage of the features, or of those ``near`` a place. Gives their extent."""
        require_crs(self.crs, self.name)
        fields = QgsFields()
        for name, heading in headings.items():
            fields.append(
                new_field(heading, self.fields.field(name).isNumeric() and name not in codes)
            )
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.fileEncoding = "GPKG", "UTF-8"
        # The usual names of these columns may be those of fields.
        options.layerOptions = ["FID=geodisagg_fid", "GEOMETRY_NAME=geodisagg_shape"]
        context, any_shape = QgsCoordinateTransformContext(), QgsWkbTypes.Type.Unknown
        writer = QgsVectorFileWriter.create(
            str(path), fields, any_shape, self.crs, context, options
        )
        box = surroundings(near, self.crs)
        if box is not None and next(self.read([], [], feedback, box), None) is None:
            box = None  # so that the command can say where the map lies
        extent, count = None, 0
        try:
            for values, shape in self.read(list(headings), codes, feedback, box):
                feature = QgsFeature(fields)
                feature.setAttributes(
                    [
                        value if value is None or field.isNumeric() else as_text(value)
                        for value, field in zip(values, fields)
                    ]
                )
                if not shape.isEmpty():
                    shape.convertToStraightSegment()
                    feature.setGeometry(shape)
                    if extent is None:
                        extent = shape.boundingBox()
                    extent.combineExtentWith(shape.boundingBox())
                if not writer.addFeature(feature):
                    raise QgsProcessingException(
                        f"The layer '{self.name}' could not be copied: {writer.errorMessage()}"
                    )
                count += 1
        finally:
            del writer  # which closes the file
        self._report(count, path, feedback)
        return QgsReferencedRectangle(extent or QgsRectangle(), self.crs)

    def write_table(
        self,
        path: Path,
        headings: dict[str, str],
        codes: Sequence[str],
        feedback: QgsProcessingFeedback,
        decimal: str = ".",
    ) -> None:
        """Write the fields in ``headings`` as CSV, each under its heading."""
        count = 0
        with path.open("w", encoding="utf-8", newline="") as file:
            # Between commas, a text such as 1.234 would be taken for a decimal number.
            writer = csv.writer(file, delimiter=";")
            writer.writerow(headings.values())
            for values, _ in self.read(list(headings), codes, feedback):
                writer.writerow(
                    as_text(value) if name in codes else _figure(value, decimal)
                    for name, value in zip(headings, values)
                )
                count += 1
        self._report(count, path, feedback)

    def _report(self, count: int, path: Path, feedback: QgsProcessingFeedback) -> None:
        if not count:
            raise QgsProcessingException(
                f"The layer '{self.name}' gives no features. Check its filter and its selection."
            )
        feedback.pushInfo(f"Copied {count:,} features of '{self.name}' to {path.name}.")

    def _as_written(self, names: Sequence[str]) -> dict[int, dict[str, Any]]:
        """By feature, the text of fields in a delimited file, where QGIS reads 007 as 7."""
        if self._text_uri is None or not names:
            return {}
        url = QUrl.fromEncoded(self._text_uri.encode())
        query = QUrlQuery(url)
        for key in ("detectTypes", "field", "subset", "watchFile"):
            query.removeAllQueryItems(key)
        query.addQueryItem("detectTypes", "no")
        url.setQuery(query)
        texts = QgsVectorLayer(bytes(url.toEncoded()).decode(), "", "delimitedtext")
        if not texts.isValid():
            raise QgsProcessingException(f"The file of the layer '{self.name}' cannot be read.")
        stored = [name for name in names if name in texts.fields().names()]
        return {row.id(): {name: row[name] for name in stored} for row in texts.getFeatures()}


def new_field(name: str, numeric: bool) -> QgsField:
    if Qgis.QGIS_VERSION_INT < 33800:
        return QgsField(name, QVariant.Double if numeric else QVariant.String)
    return QgsField(name, QMetaType.Type.Double if numeric else QMetaType.Type.QString)


def as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def stop_if_cancelled(feedback: QgsProcessingFeedback) -> None:
    if feedback.isCanceled():
        raise QgsProcessingException("Cancelled.")


def require_crs(crs: QgsCoordinateReferenceSystem, name: str) -> None:
    if not crs.isValid():
        raise QgsProcessingException(
            f"The layer '{name}' has no CRS. Assign one in its properties, under Source."
        )


def surroundings(
    place: QgsReferencedRectangle | None, crs: QgsCoordinateReferenceSystem
) -> QgsRectangle | None:
    """A box in ``crs`` that holds the place with room to spare, or None if that is not sure."""
    if place is None or place.isEmpty():
        return None
    transform = QgsCoordinateTransform(place.crs(), crs, QgsCoordinateTransformContext())
    back = QgsCoordinateTransform(crs, place.crs(), QgsCoordinateTransformContext())
    try:
        box = transform.transformBoundingBox(place)
        box.grow(_MARGIN * max(box.width(), box.height()))
        holds = back.transformBoundingBox(box).contains(place)
    except QgsCsException:
        return None
    # A map may number its longitudes from 0 to 360, so only these mean the same in every one.
    if crs.isGeographic() and not 0 <= box.xMinimum() < box.xMaximum() <= 180:
        box.setXMinimum(-360)
        box.setXMaximum(360)
    return box if holds and box.isFinite() else None


def _ids_of(layer: QgsVectorLayer) -> set[int]:
    return {feature.id() for feature in layer.getFeatures(QgsFeatureRequest().setNoAttributes())}


def _plain(value: Any) -> Any:
    if isinstance(value, (QVariant, QDate, QDateTime, QTime)) and value.isNull():
        return None
    if isinstance(value, (QDate, QDateTime, QTime)):
        return value.toString(Qt.DateFormat.ISODate).removesuffix("T00:00:00")
    # QGIS takes a text column of zeros and ones for booleans.
    return int(value) if isinstance(value, bool) else value


def _figure(value: object, decimal: str) -> str:
    """A stored number gets a fourth decimal where three could pass for thousands."""
    text = as_text(value)
    if not isinstance(value, float):
        return text
    return re.sub(r"(\.\d{3})$", r"\g<1>0", text).replace(".", decimal)
