"""The QGIS tutorial's steps, which screenshots.py has the QGIS application run.

Each step yields the milliseconds for which QGIS is then left to itself.
"""

import os
import sys
import traceback
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import processing
import pyplugin_installer
from processing.tools.dataobjects import createContext
from qgis.core import QgsApplication, QgsProject
from qgis.PyQt.QtCore import QObject, Qt, QTimer, QUrl, pyqtSlot
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import (
    QDockWidget,
    QProgressBar,
    QTextEdit,
    QToolBar,
    QTreeView,
    QWidget,
)
from qgis.utils import iface

FOLDER = Path(os.environ["TUTORIAL_FOLDER"])
WINDOW, PROJECT = iface.mainWindow(), QgsProject.instance()


class Browser(QObject):
    """Takes the place of the user's, to tell what QGIS asks it to open."""

    opened = ""

    @pyqtSlot(QUrl)
    def visit(self, url: QUrl) -> None:
        self.opened = url.toLocalFile()


def picture(widget: QWidget, name: str) -> None:
    widget.grab().save(str(FOLDER / f"{name}.png"))


def layer(name: str) -> Any:
    return PROJECT.mapLayersByName(name)[0]


def panel(name: str) -> QDockWidget:
    return WINDOW.findChild(QDockWidget, name)


def show_only(*panels: str) -> None:
    for dock in WINDOW.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() in panels)
    iface.messageBar().clearWidgets()


def fill_in(algorithm: str, height: int, **values: object) -> Generator[int, None, Any]:
    """Open a dialog, and set its widgets from the top down."""
    dialog = processing.createAlgorithmDialog(f"geodisagg:{algorithm}")
    dialog.show()
    dialog.resize(900, height)
    for name, value in values.items():
        dialog.mainWidget().wrappers[name].setParameterValue(value, createContext())
        yield 50
    yield 300
    return dialog


def run(dialog: Any, midway: str = "") -> Iterator[int]:
    QTest.mouseClick(dialog.runButton(), Qt.MouseButton.LeftButton)
    while not dialog.runButton().isEnabled():
        if midway and dialog.findChild(QProgressBar).value() > 50:
            picture(dialog, midway)
            midway = ""
        yield 100
    if not dialog.results():
        raise RuntimeError([log.toPlainText() for log in dialog.findChildren(QTextEdit)])
    yield 500
    dialog.close()


def install() -> Iterator[int]:
    WINDOW.showNormal()
    WINDOW.resize(1150, 740)
    for bar in WINDOW.findChildren(QToolBar):
        if bar.parent() is WINDOW:
            bar.setVisible(bar.objectName() in ("mFileToolBar", "mMapNavToolBar"))
    pyplugin_installer.instance().installFromZipFile(str(Path.home() / "plugin.zip"))
    if QgsApplication.processingRegistry().providerById("geodisagg") is None:
        raise RuntimeError("QGIS did not install the plug-in.")
    yield 300


def write_the_sample() -> Iterator[int]:
    show_only("Layers", "ProcessingToolbox")
    dialog = yield from fill_in("sample", 400, OUTPUT=str(FOLDER / "sample"))
    yield from run(dialog)
    iface.messageBar().clearWidgets()
    tree = panel("ProcessingToolbox").findChild(QTreeView)
    for row in range(tree.model().rowCount()):
        entry = tree.model().index(row, 0)
        if entry.data() == "geodisagg":
            tree.expand(entry)
    tree.scrollToBottom()
    iface.mapCanvas().zoomToFullExtent()
    yield 2000
    picture(WINDOW, "sample")


def disaggregate() -> Iterator[int]:
    dialog = yield from fill_in(
        "disaggregate",
        700,
        REGIONS=layer("regions"),
        REGION_ID="id",
        TOTALS=layer("region_totals"),
        TOTALS_REGION="region",
        TOTALS_CLASS="crop",
        TOTALS_AREAS=["area_ha"],
        COVER=layer("cover"),
        COVER_PRESET=1,
        ELEVATION=layer("elevation"),
        NUMERIC=[layer("rainfall").id()],
        CONDITIONS=layer("soil"),
        CONDITIONS_NUMERIC=["clay"],
        POINTS=layer("points"),
        POINTS_PRESET=1,
        OUTPUT=str(FOLDER / "result"),
    )
    picture(dialog, "dialog")
    yield from run(dialog, midway="running")


def look_at_the_result() -> Iterator[int]:
    show_only("Layers", "ResultsViewer")
    root = PROJECT.layerTreeRoot()
    for node in root.children()[1:]:
        node.setItemVisibilityChecked(False)
    iface.layerTreeView().collapseAllNodes()
    olives = root.findLayer(layer("Olives").id())
    olives.setItemVisibilityChecked(True)
    for node in root.children()[0], olives.parent(), olives:
        node.setExpanded(True)
    results = panel("ResultsViewer").findChild(QTreeView)
    report = results.visualRect(results.model().index(0, 0)).center()
    QDesktopServices.setUrlHandler("file", browser := Browser(), "visit")
    for click in QTest.mouseClick, QTest.mouseDClick:
        click(results.viewport(), Qt.MouseButton.LeftButton, pos=report)
    yield 2000
    if browser.opened != str(FOLDER / "result" / "report.html"):
        raise RuntimeError(f"The Results Viewer opened '{browser.opened}'.")
    picture(WINDOW, "result")


def aggregate() -> Iterator[int]:
    values = {"ZONES": layer("districts"), "ZONE_ID": "id", "INTERVAL": 90}
    dialog = yield from fill_in("aggregate", 560, **values)
    picture(dialog, "aggregate")
    yield from run(dialog)


def tutorial() -> Iterator[int]:
    for step in install, write_the_sample, disaggregate, look_at_the_result, aggregate:
        yield from step()


def advance(steps: Iterator[int]) -> None:
    """Ends QGIS abruptly, since it would ask whether to save the project."""
    try:
        if question := QgsApplication.activeModalWidget():
            raise RuntimeError(f"QGIS stops to ask: {question.windowTitle()}")
        QTimer.singleShot(next(steps), lambda: advance(steps))
    except StopIteration:
        os._exit(0)
    except Exception:
        traceback.print_exc(file=sys.__stderr__)
        os._exit(1)


QTimer.singleShot(1000, lambda: advance(tutorial()))
