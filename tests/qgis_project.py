"""Open a project in headless QGIS, draw some of its layers, and print what QGIS saw as JSON.

Run with the Python that has QGIS:  python3 qgis_project.py PROJECT.qgz FOLDER WIDTH [LAYER ...]

FOLDER/0.png is the project as it opens, and 1.png onwards each has one more LAYER ticked.
"LAYER@2" draws it in the temporal controller's frame 2, counted from 0.
"""

import json
import os
import sys

from qgis import core
from qgis.gui import QgsMapCanvas, QgsTemporalControllerWidget
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtGui import QColor, QImage, QPainter

LEGEND_PIXELS, DPI = 300, 96


def draw(project, extent, picture, width, period):
    """The visible layers, with their legend to the right."""
    layers = [layer for layer in project.layerTreeRoot().checkedLayers() if layer.isSpatial()]
    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(project.crs())
    settings.setOutputDpi(DPI)
    settings.setOutputSize(QSize(width, round(width * extent.height() / extent.width())))
    settings.setExtent(extent)
    settings.setIsTemporal(period is not None)
    if period is not None:
        settings.setTemporalRange(period)
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(f"{picture}.png")

    tree = core.QgsLayerTree()
    for layer in layers:
        tree.addLayer(layer)
    model = core.QgsLayerTreeModel(tree)
    sheet = QImage(width + LEGEND_PIXELS, settings.outputSize().height(), QImage.Format_RGB32)
    sheet.fill(QColor("white"))
    painter = QPainter(sheet)
    painter.drawImage(0, 0, job.renderedImage())
    painter.translate(width, 0)
    context = core.QgsRenderContext.fromQPainter(painter)
    painter.scale(context.scaleFactor(), context.scaleFactor())
    core.QgsLegendRenderer(model, core.QgsLegendSettings()).drawLegend(context)
    painter.end()
    sheet.save(f"{picture}-legend.png")


def describe(node):
    layer = node.layer()
    seen = {
        "valid": layer.isValid(),
        "shown": node.isVisible(),
        "group": node.parent().name(),
        "exclusive": node.parent().isMutuallyExclusive(),
        "source": layer.source(),
    }
    if not layer.isValid():
        return seen
    if isinstance(layer, core.QgsRasterLayer):
        return seen | {"legend": [label for label, _ in layer.legendSymbologyItems()]}
    items = layer.renderer().legendSymbolItems() if layer.isSpatial() else []
    first = next(layer.getFeatures(), core.QgsFeature())
    context = layer.createExpressionContext()
    context.setFeature(first)
    return seen | {
        "features": layer.featureCount(),
        "legend": [item.label() for item in items],
        "aliases": {field.name(): field.alias() for field in layer.fields() if field.alias()},
        "tip": core.QgsExpression.replaceExpressionText(layer.mapTipTemplate(), context),
    }


def report(path, folder, width, *ticked):
    project, canvas = core.QgsProject.instance(), QgsMapCanvas()
    canvas.setObjectName("theMapCanvas")
    widget = QgsTemporalControllerWidget()
    controller = widget.temporalController()
    if not project.read(path):
        sys.exit(f"QGIS cannot read {path}: {project.error()}")
    nodes = {node.name(): node for node in project.layerTreeRoot().findLayers()}
    layers = {name: describe(node) for name, node in nodes.items()}
    extent = project.viewSettings().defaultViewExtent()
    frames = []
    if controller.navigationMode() == controller.Animated:
        frames = list(
            map(controller.dateTimeRangeForFrameNumber, range(controller.totalFrameCount()))
        )
    draw(project, extent, f"{folder}/0", int(width), frames[0] if frames else None)
    for number, asked in enumerate(ticked, start=1):
        name, _, frame = asked.rpartition("@") if frames else (asked, "", "")
        was_ticked = nodes[name].itemVisibilityChecked()
        nodes[name].setItemVisibilityChecked(True)
        draw(
            project,
            extent,
            f"{folder}/{number}",
            int(width),
            frames[int(frame)] if frames else None,
        )
        nodes[name].setItemVisibilityChecked(was_ticked)
    return {
        "years": [frame.begin().date().year() for frame in frames],
        "title": project.title(),
        "crs": project.crs().authid(),
        "bounds": [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()],
        "canvas_centre": [canvas.center().x(), canvas.center().y()],
        "layers": layers,
    }


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = core.QgsApplication([], True)
    application.initQgis()
    print(json.dumps(report(*sys.argv[1:])), flush=True)
    core.QgsProject.instance().clear()
    application.exitQgis()
