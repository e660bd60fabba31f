from pathlib import Path
from types import SimpleNamespace

import processing
from geodisagg_qgis import command, finding, plugin, set_up
from qgis.core import QgsProcessingException, QgsProcessingFeedback
from qgis.gui import QgsMessageBar
from qgis.PyQt.QtWidgets import QMenu, QPushButton
from qgis.utils import plugins


def buttons_offered():
    bar, menu, loaded = QgsMessageBar(), QMenu(), plugins["geodisagg_qgis"]
    loaded.iface = SimpleNamespace(messageBar=lambda: bar, pluginHelpMenu=lambda: menu)
    loaded.initGui()
    texts = [button.text() for item in bar.items() for button in item.findChildren(QPushButton)]
    loaded.unload()
    loaded.initProcessing()
    return texts


def refusal(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except QgsProcessingException as error:
        return str(error)


def main(wheel, profile):
    finding._ON_THE_SYSTEM = ()
    for module in (command, plugin, set_up):  # other tests share the real profile
        module.environments_folder = lambda: Path(profile)
    seen = {"offered": [buttons_offered()]}
    seen["before"] = refusal(command.run_command, ["check"], QgsProcessingFeedback())
    Path(profile, "env-earlier").mkdir(parents=True)
    seen["command"] = processing.run("geodisagg:setup", {"SOURCE": wheel})["COMMAND"]
    seen["offered"].append(buttons_offered())

    fails = Path(profile).with_name("python")
    fails.write_text('#!/bin/sh\ntest "$2" = -c\n')  # passes for a Python, and makes nothing
    fails.chmod(0o755)
    parameters = {"SOURCE": wheel, "PYTHON": str(fails)}
    seen["failed"] = refusal(processing.run, "geodisagg:setup", parameters)
    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(feedback.cancel)
    parameters = {"SOURCE": wheel}
    seen["cancelled"] = refusal(processing.run, "geodisagg:setup", parameters, feedback=feedback)
    return {**seen, "found": finding.find_command("", Path(profile), lambda: False)}
