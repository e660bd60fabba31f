"""Start QGIS with Processing and the plug-in, and print what another script's ``main`` returns."""

import json
import os
import runpy
import sys

import qgis.utils
from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QCoreApplication

QCoreApplication.setOrganizationName("QGIS")
QCoreApplication.setApplicationName("QGIS3")
application = QgsApplication([], True)
application.initQgis()
qgis.utils.plugin_paths = [
    f"{QgsApplication.pkgDataPath()}/python/plugins",
    f"{QgsApplication.qgisSettingsDirPath()}/python/plugins",
]
sys.path += qgis.utils.plugin_paths
sys.excepthook = sys.__excepthook__  # QGIS's own waits for a click

from processing.core.Processing import Processing  # noqa: E402

Processing.initialize()
qgis.utils.updateAvailablePlugins()
__import__("geodisagg_qgis")  # QGIS would hide the traceback
assert qgis.utils.loadPlugin("geodisagg_qgis")
assert qgis.utils.startProcessingPlugin("geodisagg_qgis")

found = runpy.run_path(sys.argv[1])["main"](*json.loads(sys.argv[2]))
print("\n" + json.dumps(found, default=str), flush=True)
os._exit(0)  # QGIS can crash while Python takes its objects apart
