"""Studies that are built from layers in every state. The command is not run."""

from pathlib import Path

import processing
from geodisagg_qgis import rasters
from geodisagg_qgis.algorithms import disaggregate
from osgeo import gdal
from processing.gui import BatchAlgorithmDialog
from qgis import core
from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProject,
    QgsRasterLayer,
    QgsRasterRange,
    QgsSingleBandGrayRenderer,
    QgsVectorLayer,
    QgsVectorLayerJoinInfo,
)
from qgis.PyQt.QtCore import QUrl

LAEA = QgsCoordinateReferenceSystem("EPSG:3035")


def opened(layer):
    assert layer.isValid(), layer.source()
    return QgsProject.instance().addMapLayer(layer)


def in_memory(definition, name, rows):
    layer = opened(QgsVectorLayer(definition, name, "memory"))
    for shape, *values in rows:
        feature = QgsFeature(layer.fields())
        feature.setAttributes(values)
        feature.setGeometry(QgsGeometry.fromWkt(shape))
        assert layer.dataProvider().addFeature(feature)
    return layer


def delimited(path, options=""):
    url = bytes(QUrl.fromLocalFile(str(path)).toEncoded()).decode()
    return opened(QgsVectorLayer(f"{url}?type=csv{options}", path.stem, "delimitedtext"))


def regions_of(folder):
    """Filtered, edited but not saved, partly selected, and with ids that a join computes."""
    layer = opened(QgsVectorLayer(f"{folder / 'many.gpkg'}|layername=régions", "régions"))
    layer.setCrs(LAEA)
    layer.setSubsetString("number < 5")
    codes = in_memory(
        "None?field=n:integer&field=code:string", "codes", [("", n, str(n)) for n in range(9)]
    )
    join = QgsVectorLayerJoinInfo()
    join.setJoinLayer(codes)
    join.setJoinFieldName("n")
    join.setTargetFieldName("number")
    join.setUsingMemoryCache(True)
    layer.addJoin(join)
    padded = codes.fields().field("code")
    padded.setName("the id")
    layer.addExpressionField("lpad(codes_code, 3, '0')", padded)
    layer.startEditing()
    layer.changeAttributeValue(2, layer.fields().indexOf("number"), 7)
    layer.selectByIds([1, 2, 3, 5])
    return QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)


def raster(source, name, blanks=()):
    layer = opened(QgsRasterLayer(str(source), name))
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(*ends) for ends in blanks])
    return layer


def batch_feedback(log):
    """What the batch dialog gives an algorithm."""
    kind = getattr(core, "QgsProcessingBatchFeedback", None) or BatchAlgorithmDialog.BatchFeedback
    return kind(1, log)


def main(folder):
    folder, refusals, log = Path(folder), {}, QgsProcessingFeedback()
    disaggregate.run_command = lambda arguments, feedback: []

    def build(name, **parameters):
        try:
            processing.run("geodisagg:disaggregate", parameters | {"OUTPUT": str(folder / name)})
        except QgsProcessingException as error:
            refusals[name] = str(error)

    cover = raster(folder / "no crs.tif", "cover", [(9, 9)])
    cover.setCrs(LAEA)
    totals = delimited(folder / "long.csv")
    totals.setSubsetString("crop <> 'rye'")
    plain = {
        "REGIONS": regions_of(folder),
        "REGION_ID": "the id",
        "COVER": cover,
        "TOTALS": totals,
        "TOTALS_REGION": "zone",
        "TOTALS_CLASS": "crop",
        "TOTALS_AREAS": ["area"],
    }
    bands = raster(folder / "bands.tif", "area ha")
    bands.setRenderer(QgsSingleBandGrayRenderer(bands.dataProvider(), 2))
    unmasked = raster(folder / "ramp.tif", "unmasked")
    unmasked.dataProvider().setUseSourceNoDataValue(1, False)
    gdal.BuildVRT(str(folder / "ramp.vrt"), [str(folder / "ramp.tif")])
    numeric = [
        raster(f"GPKG:{folder / 'many.gpkg'}:second", "Pluie d'été"),
        raster(folder / "ramp.vrt", "ranges", [(10, 19), (30, 30)]),
        raster(folder / "scaled.tif", "scaled", [(103, 103)]),
        raster(folder / "masked.tif", "masked"),
        bands,
        unmasked,
    ]
    numeric[0].setCrs(LAEA)  # QGIS 3.44 takes that of this GeoPackage's vectors
    circle = "CurvePolygon(CircularString(4000000 3000500, 4001000 3000500, 4000000 3000500))"
    bow_tie = "Polygon((4001000 3000000, 4002000 3001000, 4002000 3000000, 4001000 3001000, 4001000 3000000))"  # noqa: E501
    far = "Polygon((5000000 3000000, 5001000 3000000, 5000000 3001000, 5000000 3000000))"
    rows = [(circle, "loam", 1.5), (bow_tie, "clay", None), (far, "sand", 3.0)]
    soil = in_memory("CurvePolygon?crs=EPSG:3035&field=kind:string&field=fid:double", "soil", rows)
    soil.setRenderer(QgsCategorizedSymbolRenderer("kind", []))
    build(
        "long",
        **plain,
        TOTALS_YEAR="campaign",
        NAME='a "b" \\ \n[c]',
        NUMERIC=numeric,
        CATEGORICAL=[soil],
        CONDITIONS=soil,
        CONDITIONS_NUMERIC=["fid"],
        POINTS=delimited(folder / "points.csv", "&xField=x&yField=y&crs=EPSG:3035"),
        POINTS_CLASS="crop",
    )

    rasters.LARGEST_COPY = 0
    wide = {"TOTALS": delimited(folder / "wide.csv"), "TOTALS_CLASS": None}
    wide |= {"TOTALS_AREAS": ["wheat", "oats"], "ELEVATION": str(folder / "large.tif")}
    wide |= {"COVER": None, "COVER_POLYGONS": soil, "COVER_FIELD": "kind", "POLYGONS": False}
    wide |= {"COVER_LEGEND": delimited(folder / "legend.csv"), "COVER_EXCLUDE": "Heavy, wet"}
    wide |= {"EARLIER": totals, "EARLIER_REGION": "zone", "EARLIER_CLASS": "crop"}
    wide |= {"EARLIER_AREAS": ["area"], "EARLIER_YEAR": "campaign", "EARLIER_UNIT": 2}
    wide |= {"EARLIER_ZONES": plain["REGIONS"], "EARLIER_ZONE_ID": "the id"}
    build("wide", **plain | wide, CONFLICTS=1, RESOLUTION=50, YEARS="2022")

    # The layer is never drawn, so nothing is asked of this address.
    tiles = QgsRasterLayer("type=xyz&url=file:///tiles/{z}/{x}/{y}.png", "tiles", "wms")
    build("web", **plain | {"COVER": opened(tiles)})
    build("no crs", **plain | {"COVER": str(folder / "unplaced.tif")})
    build("bands", **plain | {"COVER": str(folder / "picture.tif")})
    build("no cover", **plain | {"COVER": None})
    build("no field", **plain | {"REGION_ID": "nuts"})
    build("years", **plain, YEARS="2020-2018")
    build("unstyled", **plain, NUMERIC=[totals])
    build("own study", **plain)
    build("edited", **plain)
    study = folder / "edited" / "study.toml"
    study.write_text(study.read_text() + "[uncertainty]\n")
    build("edited", **plain)
    batch = plain | {"OUTPUT": str(folder / "batch")}
    outputs = processing.run("geodisagg:disaggregate", batch, feedback=batch_feedback(log))
    refusals["report in batch"] = outputs["REPORT"]
    totals.setSubsetString("crop = 'rice'")
    build("empty", **plain)
    return refusals
