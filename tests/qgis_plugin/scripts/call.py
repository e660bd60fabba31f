import os

from geodisagg_qgis.command import run_command
from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException, QgsProcessingFeedback


class Log(QgsProcessingFeedback):
    def __init__(self, cancel_at):
        super().__init__()
        self.seen = {"bar": [], "info": [], "warnings": []}
        self.progressChanged.connect(self.seen["bar"].append)
        self.progressChanged.connect(lambda percent: percent >= cancel_at and self.cancel())

    def pushInfo(self, text):
        self.seen["info"].append(text)

    def pushWarning(self, text):
        self.seen["warnings"].append(text)


def call(arguments, cancel_at=101, setting=""):
    log = Log(cancel_at)
    ProcessingConfig.setSettingValue("GEODISAGG_COMMAND", setting)
    try:
        return {"lines": run_command(arguments, log), **log.seen}
    except QgsProcessingException as error:
        return {"error": str(error), **log.seen}
    finally:
        ProcessingConfig.setSettingValue("GEODISAGG_COMMAND", "")


def main(calls):
    # As OSGeo4W and the macOS bundle set them. No Python starts with this home.
    os.environ.update(dict.fromkeys(["PYTHONHOME", "PROJ_DATA", "GDAL_DATA"], "/of/qgis"))
    return {name: call(**options) for name, options in calls.items()}
