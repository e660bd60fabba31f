"""What the algorithms share: their texts, their parameters, and the outputs of a run."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsMapLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingUtils,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QIcon

from .. import results
from ..command import plain_errors
from ..features import Features

Values = dict[str, Any]


def optional_number(
    name: str, label: str, least: float = 0, most: float = 1e7
) -> QgsProcessingParameterNumber:
    kind = QgsProcessingParameterNumber.Type.Double
    number = QgsProcessingParameterNumber(name, label, kind, None, True, least, most)
    number.setMetadata({"widget_wrapper": {"decimals": 1}})
    return number


class Given:
    """The values of an algorithm's parameters. One that was left empty is None."""

    def __init__(self, algorithm: Algorithm, values: Values, context: QgsProcessingContext) -> None:
        self._algorithm, self._values, self.context = algorithm, values, context

    def read(self, kind: str, name: str, *more: object) -> Any:
        """What ``parameterAs<kind>`` gives."""
        method = getattr(self._algorithm, f"parameterAs{kind}")
        return method(self._values, name, self.context, *more)

    def has(self, name: str) -> bool:
        value = self._values.get(name)
        return isinstance(value, QgsMapLayer) or bool(value)

    def text(self, name: str) -> str | None:
        return self.read("String", name) or None

    def number(self, name: str) -> float | None:
        return self.read("Double", name) if self.text(name) else None

    def path(self, name: str) -> Path:
        return Path(self.read("File", name)).absolute()

    def choice(self, name: str, options: dict[str, Any]) -> Any:
        return list(options.values())[self.read("Enum", name)]

    def features(self, name: str) -> Features | None:
        source, value = self.read("Source", name), self._values.get(name)
        if source is None:
            if self.has(name):
                raise QgsProcessingException(self._algorithm.invalidSourceError(self._values, name))
            return None
        if isinstance(value, QgsProcessingFeatureSourceDefinition):
            text, _ = value.source.valueAsString(self.context.expressionContext())
            layer = QgsProcessingUtils.mapLayerFromString(text, self.context)
        else:
            layer = self.read("VectorLayer", name)
        selected = getattr(value, "selectedFeaturesOnly", False)
        return Features(source, layer if isinstance(layer, QgsVectorLayer) else None, selected)

    def layers(self, name: str) -> list[QgsMapLayer]:
        """QGIS leaves out one that it cannot open, and a model does not check for that."""
        layers, value = self.read("LayerList", name), self._values.get(name)
        if isinstance(value, list) and len(layers) < len(value) - value.count(""):
            raise QgsProcessingException(f"Not all of these layers can be opened: {value}.")
        return layers

    def fields(self, name: str, features: Features) -> list[str]:
        kind = "Strings" if hasattr(self._algorithm, "parameterAsStrings") else "Fields"
        return [features.field(field) for field in self.read(kind, name) if field]

    def field(self, name: str, features: Features) -> str | None:
        text = self.text(name)
        return features.field(text) if text else None

    def missing(self, name: str, features: Features) -> QgsProcessingException:
        label = self._algorithm.parameterDefinition(name).description()
        return QgsProcessingException(f"The layer '{features.name}' needs '{label}'. Choose it.")

    def needed_field(self, name: str, features: Features) -> str:
        field = self.field(name, features)
        if field is None:
            raise self.missing(name, features)
        return field


class Algorithm(QgsProcessingAlgorithm):
    """A subclass's docstring is its help, in HTML."""

    key: str
    title: str
    _fault: QgsProcessingException | None = None

    def name(self) -> str:
        return self.key

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        # QGIS makes a paragraph of each line.
        paragraphs = inspect.cleandoc(self.__doc__ or "").split("\n\n")
        return "\n".join(paragraph.replace("\n", " ") for paragraph in paragraphs)

    def shortDescription(self) -> str:
        return self.shortHelpString().partition("\n")[0]

    def tags(self) -> list[str]:
        return ["crops", "agriculture", "land use", "statistics", "disaggregation", "downscaling"]

    def icon(self) -> QIcon:
        return QIcon(str(Path(__file__).parents[1] / "icon.svg"))

    def createInstance(self) -> Algorithm:
        return type(self)()

    def add(
        self, parameter: QgsProcessingParameterDefinition, hint: str, advanced: bool = False
    ) -> None:
        parameter.setHelp(hint)
        if advanced:
            flag = QgsProcessingParameterDefinition.Flag.FlagAdvanced
            parameter.setFlags(parameter.flags() | flag)
        self.addParameter(parameter)

    def collect(self, given: Given) -> None:
        """Take what is needed from the layers, on the thread that owns them."""

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        raise NotImplementedError

    def prepareAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> bool:
        try:
            self.collect(Given(self, parameters, context))
        except QgsProcessingException as fault:
            self._fault = fault  # raised here, its message would not reach a script
        return True

    def processAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        if self._fault is not None:
            raise QgsProcessingException(str(self._fault))
        with plain_errors():
            return self.work(Given(self, parameters, context), feedback)


class MapAlgorithm(Algorithm):
    """Writes a folder with a GeoPackage, its QGIS project and a report, and loads the maps."""

    stem = "result"
    folder: Path

    def add_outputs(self, map_label: str = "Units") -> None:
        self.add(
            QgsProcessingParameterFolderDestination("OUTPUT", "Output folder"),
            "An earlier result in it is replaced. A temporary folder is lost when QGIS closes.",
        )
        self.addOutput(QgsProcessingOutputFile("RESULT", "Result (GeoPackage)"))
        self.addOutput(QgsProcessingOutputVectorLayer("MAP", map_label))
        self.addOutput(QgsProcessingOutputFile("PROJECT", "QGIS project"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def collect(self, given: Given) -> None:
        self.folder = Path(given.read("FileOutput", "OUTPUT")).resolve()
        results.refuse_if_locked(self.file(".gpkg"), given.context.project())

    def file(self, suffix: str) -> Path:
        return self.folder / f"{self.stem}{suffix}"

    def outputs(self, feedback: QgsProcessingFeedback, layer: str = "units") -> Values:
        # The batch dialog of QGIS 3.22 and 3.44 ends in a Python error if it is given any HTML.
        in_batch = feedback.metaObject().className().endswith("BatchFeedback")
        return {
            "OUTPUT": str(self.folder),
            "RESULT": str(self.file(".gpkg")),
            "MAP": f"{self.file('.gpkg')}|layername={layer}",
            "PROJECT": str(self.file(".qgz")),
            "REPORT": "" if in_batch else str(self.folder / "report.html"),
        }

    def postProcessAlgorithm(
        self, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        results.load_on_completion(self.file(".qgz"), context, feedback)
        return {}
