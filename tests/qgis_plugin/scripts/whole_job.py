"""Every algorithm in one session, as a user would go through them."""

import shutil
from pathlib import Path

import processing
from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsLayerTreeGroup,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingModelOutput,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop

Source = QgsProcessingModelChildParameterSource


def in_background(name, **parameters):
    """As the dialog runs it: on another thread, and then the outputs are loaded."""
    algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"geodisagg:{name}")
    context, feedback, loop = QgsProcessingContext(), QgsProcessingFeedback(), QEventLoop()
    context.setProject(QgsProject.instance())
    task, outcome = QgsProcessingAlgRunnerTask(algorithm, parameters, context, feedback), {}
    task.executed.connect(lambda _, results: (outcome.update(results), loop.quit()))
    QgsApplication.taskManager().addTask(task)
    loop.exec()
    assert outcome, feedback.textLog()
    handleAlgorithmResults(algorithm, context, feedback)
    return outcome


def chain(folder):
    """A model of sample, run and aggregate, saved and opened again."""
    model = QgsProcessingModelAlgorithm("chain", "tests")
    steps = {
        "sample": {"OUTPUT": str(folder / "sample"), "LOAD": False},
        "run": {"STUDY": ("sample", "STUDY"), "OUTPUT": str(folder / "chained")},
        "aggregate": {
            "RESULT": ("run", "RESULT"),
            "ZONES": ("sample", "DISTRICTS"),
            "ZONE_ID": "id",
            "INTERVAL": 90,
        },
    }
    for name, given in steps.items():
        child = QgsProcessingModelChildAlgorithm(f"geodisagg:{name}")
        child.setChildId(name)
        for key, value in given.items():
            linked = isinstance(value, tuple)
            source = Source.fromChildOutput(*value) if linked else Source.fromStaticValue(value)
            child.addParameterSources(key, [source])
        if name == "aggregate":
            output = QgsProcessingModelOutput("sums", "sums")
            output.setChildId(name)
            output.setChildOutputName("OUTPUT")
            child.setModelOutputs({"sums": output})
        model.addChildAlgorithm(child)
    model.updateDestinationParameters()
    assert model.toFile(str(folder / "chain.model3"))
    opened = QgsProcessingModelAlgorithm()
    assert opened.fromFile(str(folder / "chain.model3"))
    (output,) = opened.destinationParameterDefinitions()
    processing.run(opened, {output.name(): str(folder / "sums.gpkg")})


def tree(group):
    return [
        {node.name(): tree(node)} if isinstance(node, QgsLayerTreeGroup) else node.name()
        for node in group.children()
    ]


def style_of(layer):
    if isinstance(layer, QgsVectorLayer):
        return layer.renderer() and layer.renderer().dump()
    return [(label, colour.name()) for label, colour in layer.renderer().legendSymbologyItems()]


def size_of(layer):
    return len(list(layer.getFeatures())) if isinstance(layer, QgsVectorLayer) else layer.width()


def shown(project, written):
    """What is in the open project, beside what QGIS makes of the written one."""

    def looks(group):
        layers = [node.layer() for node in group.findLayers()]
        return {
            "tree": tree(group),
            "ticked": [node.name() for node in group.findLayers() if node.isVisible()],
            "styles": [style_of(layer) for layer in layers],
            "counts": [size_of(layer) for layer in layers],
            "dated": [layer.temporalProperties().isActive() for layer in layers],
        }

    loaded = looks(project.layerTreeRoot().findGroups()[0])
    own = QgsProject()
    assert own.read(written)
    span = project.timeSettings().temporalRange()
    return {
        "loaded": loaded,
        "written": looks(own.layerTreeRoot()),
        "top": [node.name() for node in project.layerTreeRoot().children()],
        "strays": len(project.mapLayers()) - len(project.layerTreeRoot().findLayers()),
        "years": [span.begin().date().year(), span.end().date().year()],
    }


def main(folder):
    folder, project, found = Path(folder), QgsProject.instance(), {}
    chain(folder)
    found["loaded_unasked"] = list(project.mapLayers())
    sample, output = folder / "sample", folder / "années 1"

    regions = QgsVectorLayer(str(sample / "regions.geojson"), "regions")
    totals = QgsVectorLayer(str(sample / "series_regions.csv"), "totals")
    totals.setSubsetString("crop IN ('SWHE', 'BARL')")
    project.addMapLayers([regions, totals])
    given = {
        "REGIONS": regions.id(),
        "REGION_ID": "id",
        "TOTALS": totals.id(),
        "TOTALS_REGION": "region",
        "TOTALS_CLASS": "crop",
        "TOTALS_AREAS": ["area_ha"],
        "TOTALS_YEAR": "year",
        "COVER": str(sample / "cover.tif"),
        "COVER_PRESET": 1,
        "MODEL": 1,
        "OUTPUT": str(output),
    }
    first = in_background("disaggregate", **given, YEARS="2014", TILE=0, POLYGONS=False)
    found["first"] = shown(project, first["PROJECT"])
    second = in_background(
        "disaggregate", **given, YEARS="2015-2016", TILE=20000, NAME='"Second" \\ é'
    )
    found["second"] = shown(project, second["PROJECT"]) | {"outputs": second}
    aggregate = QgsApplication.processingRegistry().createAlgorithmById("geodisagg:aggregate")
    found["suggested"] = aggregate.parameterDefinition("RESULT").defaultValueForGui()
    shutil.copytree(output, folder / "before the failure")
    try:
        processing.run("geodisagg:disaggregate", given | {"YEARS": "1999"})
    except QgsProcessingException as error:
        found["failure"] = str(error)

    result = {"RESULT": second["RESULT"]}
    zones = QgsVectorLayer("Polygon?crs=EPSG:4326&field=fid:string", "zones", "memory")
    for feature in regions.getFeatures():
        feature.setAttributes([f"={feature['id']}"])
        zones.dataProvider().addFeature(feature)
    zones.setCrs(regions.crs())
    sums = {"ZONES": zones, "ZONE_ID": "fid", "OUTPUT": str(folder / "years.gpkg")}
    processing.run("geodisagg:aggregate", result | sums)
    raster = {"RESOLUTION": 2000, "YEAR": 2015, "OUTPUT": str(folder / "hectares.tif")}
    raster["OUTPUT"] = QgsProcessingOutputLayerDefinition(raster["OUTPUT"], project)
    in_background("rasterize", **result | raster)
    (hectares,) = (one for one in project.mapLayers().values() if "hectares" in one.source())
    found["raster_style"] = hectares.renderer().type()
    found["check"] = processing.run("geodisagg:check", {"STUDY": second["STUDY"]})

    scenario = sample / "scenario.toml"
    text = scenario.read_text().replace("tile = 2000", "tile = 6000")
    scenario.write_text(text.replace("draws = 20", "draws = 0"))
    (folder / "future").mkdir()
    (folder / "future" / "shares_2999.tif").touch()
    future = in_background("project", SCENARIO=str(scenario), OUTPUT=str(folder / "future"))
    found["future"] = shown(project, future["PROJECT"]) | {"outputs": future}

    algorithms = QgsApplication.processingRegistry().providerById("geodisagg").algorithms()
    found["outputs"] = {
        one.name(): {output.name(): output.type() for output in one.outputDefinitions()}
        for one in algorithms
    }
    found["parameters"] = {
        one.name(): [parameter.name() for parameter in one.parameterDefinitions()]
        for one in algorithms
    }
    return found
