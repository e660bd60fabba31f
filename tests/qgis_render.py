"""Open a GeoPackage's layer in headless QGIS, draw it, and print what QGIS saw as JSON.

Run with the Python that has QGIS:  python3 qgis_render.py RESULT.gpkg MAP.png [LAYER] [WIDTH]
"""

import json
import os
import sys

from qgis.core import QgsApplication, QgsMapRendererSequentialJob, QgsMapSettings, QgsVectorLayer
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtGui import QColor


def draw(layer, picture, width):
    extent = layer.extent()
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(layer.crs())
    settings.setBackgroundColor(QColor("white"))
    settings.setOutputSize(QSize(width, round(width * extent.height() / extent.width())))
    settings.setExtent(extent)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    if not job.renderedImage().save(picture):
        sys.exit(f"Could not write {picture}")
    return settings.visibleExtent()


def report(path, picture, name="units", width=800):
    layer = QgsVectorLayer(f"{path}|layername={name}", name, "ogr")
    if not layer.isValid():
        sys.exit(f"QGIS cannot open the layer '{name}' of {path}")
    seen = draw(layer, picture, int(width))
    renderer = layer.renderer()
    categories = renderer.categories() if renderer.type() == "categorizedSymbol" else []
    return {
        "bounds": [seen.xMinimum(), seen.yMinimum(), seen.xMaximum(), seen.yMaximum()],
        "crs": layer.crs().authid(),
        "features": layer.featureCount(),
        "legend": {str(category.value()): category.label() for category in categories},
        "aliases": {field.name(): field.alias() for field in layer.fields()},
    }


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QgsApplication([], False)
    application.initQgis()
    print(json.dumps(report(*sys.argv[1:])))
    application.exitQgis()
