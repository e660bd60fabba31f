"""The algorithm that gives the command an environment of its own."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingOutputString,
    QgsProcessingParameterFile,
)

from .command import command_setting, environments_folder, plain_errors
from .finding import named_command
from .installing import create_environment


class SetUp(QgsProcessingAlgorithm):
    def name(self) -> str:
        return "setup"

    def displayName(self) -> str:
        return "Set up geodisagg"

    def shortHelpString(self) -> str:
        return (
            "Installs the geodisagg command, which the other algorithms call, in a folder of your "
            "QGIS profile. QGIS's own Python is left as it is.\n"
            "Choose geodisagg's wheel (.whl), or type the folder or address of its source. Name "
            "only a source that you trust. The libraries that it needs are downloaded by pip.\n"
            "Run this again to upgrade. The earlier installation stays until the new one works."
        )

    def createInstance(self) -> SetUp:
        return SetUp()

    def initAlgorithm(self, configuration: Any = None) -> None:
        for name, caption, optional in (
            ("SOURCE", "Wheel or source of geodisagg", False),
            ("PYTHON", "Python 3.11 or later, if it is not found", True),
        ):
            # QGIS's own filter, *.*, refuses a name without a dot.
            self.addParameter(
                QgsProcessingParameterFile(
                    name, caption, optional=optional, fileFilter="All files (*)"
                )
            )
        self.addOutput(QgsProcessingOutputString("COMMAND", "The geodisagg command"))

    def processAlgorithm(
        self, parameters: dict, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        source = self.parameterAsFile(parameters, "SOURCE", context)
        python = self.parameterAsFile(parameters, "PYTHON", context)
        with plain_errors():
            command = create_environment(source, python, environments_folder(), feedback)
        feedback.pushInfo(f"geodisagg is ready: {command}")
        if named := named_command(command_setting()):
            feedback.pushWarning("{} is still used instead, until you clear {}.".format(*named))
        return {"COMMAND": str(command)}
