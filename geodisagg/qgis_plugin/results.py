"""Load the layers of a written QGIS project, with their styles and groups, into the open one."""

from __future__ import annotations

import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qgis import utils
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsInterval,
    QgsLayerDefinition,
    QgsLayerTreeGroup,
    QgsMapLayer,
    QgsPathResolver,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsProject,
    QgsProviderRegistry,
    QgsReadWriteContext,
    QgsRectangle,
    QgsTemporalNavigationObject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QCoreApplication, QThread, QTimer
from qgis.PyQt.QtXml import QDomDocument, QDomElement

_ORIGIN = "geodisagg/origin"
"""The custom property by which a group and its layers remember the file that they came from."""


Action = Callable[[Any, QgsProcessingFeedback], None]


class _Step(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, action: Action) -> None:
        super().__init__()
        self._action = action

    def postProcessLayer(
        self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        self._action(layer, feedback)


_STEPS: list[_Step] = []
"""QGIS does not keep their Python side alive."""


def after_loading(details: QgsProcessingContext.LayerDetails, action: Action) -> None:
    """Act on an output's layer, on the main thread, once Processing has loaded it."""
    _STEPS.append(_Step(action))
    details.setPostProcessor(_STEPS[-1])


def on_completion(context: QgsProcessingContext, action: Action) -> None:
    """Act on the project when Processing loads the outputs, which a script may not want."""
    project = context.project()
    if project is None:
        return

    def swap(placeholder: QgsMapLayer, feedback: QgsProcessingFeedback) -> None:
        project.removeMapLayer(placeholder.id())
        action(project, feedback)

    placeholder = QgsVectorLayer("None", "geodisagg", "memory")
    context.temporaryLayerStore().addMapLayer(placeholder)
    details = QgsProcessingContext.LayerDetails(placeholder.name(), project, "")
    after_loading(details, swap)
    context.addLayerToLoadOnCompletion(placeholder.id(), details)


def load_on_completion(
    file: Path, context: QgsProcessingContext, feedback: QgsProcessingFeedback
) -> None:
    """Have a .qgz loaded with an algorithm's outputs, or at once if its old layers are showing."""
    project = context.project()
    if project is not None and _on_main_thread() and _layers_from(file, project):
        load(file, project, feedback)
    else:
        on_completion(context, partial(load, file))


def load(file: Path, project: QgsProject, feedback: QgsProcessingFeedback) -> None:
    """Add a .qgz's layers as one group, in place of those that came from it before."""
    document = QDomDocument()
    with zipfile.ZipFile(file) as archive:
        name = next(name for name in archive.namelist() if name.endswith(".qgs"))
        document.setContent(archive.read(name))
    root = document.documentElement()
    # First, since QGIS would read the new file through its connections to the old one.
    _unload(file, project)
    if has_no_maps(project):
        _take_view(root, project)

    group = project.layerTreeRoot().insertGroup(0, root.firstChildElement("title").text())
    group.setCustomProperty(_ORIGIN, str(file))
    context = QgsReadWriteContext()
    context.setPathResolver(QgsPathResolver(str(file)))
    context.setTransformContext(project.transformContext())
    _, problem = QgsLayerDefinition.loadLayerDefinition(document, project, group, context)
    layers = [node.layer() for node in group.findLayers()]
    if not layers or not all(layer is not None and layer.isValid() for layer in layers):
        feedback.reportError(f"Not all layers could be loaded. Open {file} itself. {problem}")
    for layer in filter(lambda layer: layer is not None, layers):
        layer.setCustomProperty(_ORIGIN, _mark(layer, file))
    _take_years(root.firstChildElement("ProjectTimeSettings"), project, context)


def has_no_maps(project: QgsProject) -> bool:
    return not any(layer.isSpatial() for layer in project.mapLayers().values())


def look_at(crs: QgsCoordinateReferenceSystem, extent: QgsRectangle, project: QgsProject) -> None:
    def look() -> None:
        project.setCrs(crs)
        if utils.iface is not None:
            utils.iface.mapCanvas().setExtent(extent)
            utils.iface.mapCanvas().refresh()

    look()
    if utils.iface is not None:
        # Again after the canvas, which takes the CRS and extent of a project's first layers.
        QTimer.singleShot(0, look)


def latest_result() -> str | None:
    """The GeoPackage of the topmost result in the open project."""
    if not _on_main_thread():
        return None
    for group in QgsProject.instance().layerTreeRoot().findGroups():
        file = Path(group.customProperty(_ORIGIN) or "")
        if file.stem == "result":
            return str(file.with_suffix(".gpkg"))
    return None


def refuse_if_locked(geopackage: Path, project: QgsProject | None) -> None:
    """Windows cannot replace an open file. Better to say so before the run than after it."""
    if sys.platform == "win32" and project is not None and _readers(geopackage, project):
        raise QgsProcessingException(
            f"{geopackage} is open in this project, so Windows cannot replace it. "
            "Remove its layers, or choose another output folder."
        )


def _on_main_thread() -> bool:
    return QThread.currentThread() == QCoreApplication.instance().thread()


def _mark(layer: QgsMapLayer, file: Path) -> str:
    """With the layer's id, so that a duplicate which the user made is not taken for ours."""
    return f"{layer.id()} {file}"


def _layers_from(file: Path, project: QgsProject) -> list[str]:
    layers = project.mapLayers().items()
    return [key for key, layer in layers if layer.customProperty(_ORIGIN) == _mark(layer, file)]


def _readers(file: Path, project: QgsProject) -> list[QgsMapLayer]:
    def path(layer: QgsMapLayer) -> Path:
        parts = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
        return Path(parts.get("path") or "").resolve()

    layers = project.mapLayers().values()
    return [layer for layer in layers if layer.providerType() == "ogr" and path(layer) == file]


def _unload(file: Path, project: QgsProject) -> None:
    """Layers that the user added stay, and read the new result."""
    project.removeMapLayers(_layers_from(file, project))
    _prune(project.layerTreeRoot(), file, ours=False)
    for layer in _readers(file.with_suffix(".gpkg"), project):
        layer.reload()
        layer.triggerRepaint()


def _prune(parent: QgsLayerTreeGroup, file: Path, ours: bool) -> None:
    for group in parent.findGroups():
        is_ours = ours or group.customProperty(_ORIGIN) == str(file)
        _prune(group, file, is_ours)
        if is_ours and all(node.layer() is None for node in group.findLayers()):
            parent.removeChildNode(group)


def _take_view(root: QDomElement, project: QgsProject) -> None:
    crs = QgsCoordinateReferenceSystem()
    crs.readXml(root.firstChildElement("projectCrs"))
    extent = root.firstChildElement("mapcanvas").firstChildElement("extent")
    sides = (extent.firstChildElement(side).text() for side in ("xmin", "ymin", "xmax", "ymax"))
    look_at(crs, QgsRectangle(*map(float, sides)), project)


def _take_years(element: QDomElement, project: QgsProject, context: QgsReadWriteContext) -> None:
    """Without the temporal controller, a series would draw all its years over each other."""
    if element.isNull():
        return
    settings = project.timeSettings()
    settings.readXml(element, context)
    controller = None if utils.iface is None else utils.iface.mapCanvas().temporalController()
    if isinstance(controller, QgsTemporalNavigationObject):
        controller.setTemporalExtents(settings.temporalRange())
        controller.setFrameDuration(QgsInterval(settings.timeStep(), settings.timeStepUnit()))
        controller.setNavigationMode(QgsTemporalNavigationObject.NavigationMode.Animated)
        controller.rewindToStart()
