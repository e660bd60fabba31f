import processing
from qgis.core import QgsProject


def main(folder):
    project, layers_at_change = QgsProject.instance(), []
    project.crsChanged.connect(
        lambda: layers_at_change.append(project.layerTreeRoot().findLayers())
    )
    processing.runAndLoadResults("geodisagg:sample", {"OUTPUT": folder})
    top = project.layerTreeRoot().findLayers()[0].layer()
    return [project.crs().authid(), top.crs().authid(), list(map(len, layers_at_change))]
