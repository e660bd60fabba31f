"""The algorithm that builds a study from the open layers, and runs it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import (
    QgsMapLayer,
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsRasterLayer,
    QgsReferencedRectangle,
    QgsVectorLayer,
)

from ..command import run_command
from ..features import Features
from ..rasters import Raster
from ..study_file import INPUTS, STUDY, drafting, write_study
from . import figures
from .base import Given, MapAlgorithm, Values, optional_number

_KINDS = QgsProcessing.SourceType
_COVER_PRESETS = {"its own codes": None, "CORINE Land Cover": "corine"}
_POINT_PRESETS = {"the crops' names, as in the totals": None, "LUCAS": "lucas"}
_CONFLICTS = {"refuse them": None, "relax them, with a warning": "relax"}
_MODELS = {
    "default: learn from the points, or else from the totals": None,
    "the cover alone": "cover",
    "local logits of Kempen et al. (2005)": "kempen",
}
_PARAMETERS = {
    "year": "'Years'",
    "zones": "the advanced parameter 'Totals: zones', or that of the earlier figures",
    "unit": "the advanced parameter 'unit of area'",
    "decimal": "the advanced parameter 'decimal mark'",
    "conflicts": "the advanced parameter 'Totals that do not fit the land'",
    "exclude": "the advanced parameter 'Land cover: covers without crops'",
    "legend": "the advanced parameter 'Land cover: legend'",
    "resolution": "the advanced parameter 'Cell size in metres'",
    "tile": "the advanced parameter 'Tile size in metres'",
    "crs": "the CRS that is assigned in the layer's properties",
    "nodata": "the additional no-data value in the layer's properties",
    "where": "a filter on the layer",
    "filter": "a filter on the layer",
}
# A layer may not take the name of a column of the result.
RESULT_COLUMNS = ("area_ha", "cover", "dominant", "geometry", "region", "unit_id")
RESULT_PREFIXES = ("share_", "prior_", "sd_")


class _Map(NamedTuple):
    """A raster, or polygons and their field."""

    source: Raster | Features
    field: str = ""
    categorical: bool = False

    def write(
        self, stem: Path, near: QgsReferencedRectangle, feedback: QgsProcessingFeedback
    ) -> Values:
        if isinstance(self.source, Raster):
            return self.source.hand_over(stem.with_suffix(".tif"), near, feedback)
        path, names = stem.with_suffix(".gpkg"), {self.field: self.field}
        self.source.write_shapes(path, names, [], feedback, near)
        return {"path": path, "field": self.field}


class Disaggregate(MapAlgorithm):
    """Maps where crops grow inside each region, so that the map adds up to the regions' totals.

    It needs <b>regions</b>, a <b>land cover</b> map, as a raster or as polygons, and a table of
    <b>totals</b>. The table has either a row for each region and crop, or a field for each crop.
    With a year field, every year is mapped unless you list some.

    <b>Natural conditions</b> such as elevation, rainfall and soil sharpen the map. So do <b>survey
    points</b>, and <b>earlier figures</b> for smaller zones, which are among the advanced
    parameters. All are optional.

    Layers are read as you see them, with their filters, unsaved edits, joins and assigned CRS.

    The maps are added to the project as a group, and the report opens from the Results Viewer.
    The output folder also gets <b>study.toml</b> and copies of the layers, so the run can be
    repeated anywhere. Only a GeoTIFF of over 200 MB is referred to where it lies. For more
    settings, edit that file and choose <i>Run a study file</i>.
    """

    key, title = "disaggregate", "Disaggregate crop statistics"

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        regions = QgsProcessingParameterFeatureSource(
            "REGIONS", "Regions", [_KINDS.TypeVectorPolygon]
        )
        self.add(regions, "The areas that the totals are published for.")
        self.add(
            QgsProcessingParameterField("REGION_ID", "Regions: id field", None, "REGIONS"),
            "The field that the totals name the regions by.",
        )
        hint = "The area of each crop in each region. It may be the regions' own layer."
        figures.add_parameters(self, "TOTALS", "Totals", hint, extra=False)
        self.add(
            QgsProcessingParameterString("YEARS", "Years, such as 2015-2018, 2020", optional=True),
            "The years to map. By default, all that the year field holds.",
        )
        self._add_cover()
        self._add_conditions()
        self._add_points()
        hint = "Areas of another year, usually for smaller zones. They inform, and never bind."
        figures.add_parameters(self, "EARLIER", "Earlier figures", hint, extra=True)
        self._add_settings()
        self.add_outputs()
        self.addOutput(QgsProcessingOutputFile("STUDY", "Study file"))

    def _add_layer(self, name: str, label: str, kind: Any, hint: str, extra: bool = False) -> None:
        layer = QgsProcessingParameterFeatureSource(name, label, [kind], optional=True)
        self.add(layer, hint, extra)

    def _add_field(
        self, name: str, label: str, parent: str, hint: str, many: bool = False, extra: bool = False
    ) -> None:
        field = QgsProcessingParameterField(
            name, label, parentLayerParameterName=parent, allowMultiple=many, optional=True
        )
        self.add(field, hint, extra)

    def _add_choice(
        self, name: str, label: str, options: Values, hint: str, extra: bool = False
    ) -> None:
        self.add(QgsProcessingParameterEnum(name, label, list(options), False, 0), hint, extra)

    def _add_cover(self) -> None:
        self.add(
            QgsProcessingParameterRasterLayer(
                "COVER", "Land cover: a raster (or polygons, below)", optional=True
            ),
            "Give the land cover either as a raster of codes or as polygons.",
        )
        label, hint = "Land cover: polygons (or a raster, above)", "In place of a raster."
        self._add_layer("COVER_POLYGONS", label, _KINDS.TypeVectorPolygon, hint)
        hint = "The field of the polygons that holds their cover."
        self._add_field("COVER_FIELD", "Land cover: field of the polygons", "COVER_POLYGONS", hint)
        hint = "With CORINE, the names are known, and covers such as water get no crops."
        self._add_choice("COVER_PRESET", "Land cover: coding", _COVER_PRESETS, hint)
        hint = "A table with the fields code and label. Labels such as 'forest' guide the model."
        self._add_layer("COVER_LEGEND", "Land cover: legend", _KINDS.TypeVector, hint, extra=True)
        self.add(
            QgsProcessingParameterString(
                "COVER_EXCLUDE", "Land cover: covers without crops", optional=True
            ),
            "Codes or labels, separated by semicolons. They replace CORINE's own choice.",
            advanced=True,
        )

    def _add_conditions(self) -> None:
        self.add(
            QgsProcessingParameterRasterLayer("ELEVATION", "Elevation in metres", optional=True),
            "The model gets both the elevation and its slope.",
        )
        for name, label in (("NUMERIC", "numeric"), ("CATEGORICAL", "categorical")):
            self.add(
                QgsProcessingParameterMultipleLayers(
                    name, f"Other conditions: {label} layers", _KINDS.TypeMapLayer, optional=True
                ),
                "Rasters or polygons. Each gives the band or the field that it is drawn by.",
                advanced=name == "CATEGORICAL",
            )
        label, hint = "Other conditions: polygons", "Such as a soil map, with fields to choose."
        self._add_layer("CONDITIONS", label, _KINDS.TypeVectorPolygon, hint)
        for kind, example in (("numeric", "the share of clay"), ("categorical", "the soil type")):
            name, label = f"CONDITIONS_{kind.upper()}", f"Other conditions: their {kind} fields"
            self._add_field(name, label, "CONDITIONS", f"Such as {example}.", many=True)

    def _add_points(self) -> None:
        hint = "What grew at each point. Without points, the model learns from the totals."
        self._add_layer("POINTS", "Survey points", _KINDS.TypeVectorPoint, hint)
        hint = "The field that tells what grew there. LUCAS needs none."
        self._add_field("POINTS_CLASS", "Survey points: crop field", "POINTS", hint)
        hint = "LUCAS's codes become those of CAPRI, such as SWHE, which the totals must use too."
        self._add_choice("POINTS_PRESET", "Survey points: coding", _POINT_PRESETS, hint)
        label, hint = "Survey points: weight field", "The sampling weights."
        self._add_field("POINTS_WEIGHT", label, "POINTS", hint, extra=True)

    def _add_settings(self) -> None:
        self.add(
            QgsProcessingParameterString("NAME", "Title", optional=True),
            "Of the report and the group of layers. By default, it names the totals' layer.",
            advanced=True,
        )
        self._add_choice("MODEL", "Model", _MODELS, "What the shares start from.", extra=True)
        label, hint = "Totals that do not fit the land", "Relaxing takes the nearest that do."
        self._add_choice("CONFLICTS", label, _CONFLICTS, hint, extra=True)
        hint = "Of the grid on which the maps are overlaid. By default, the cover's."
        self.add(optional_number("RESOLUTION", "Cell size in metres"), hint, advanced=True)
        hint = "Tiles cut the units, so that shares vary locally. 0 is none. By default, by area."
        self.add(optional_number("TILE", "Tile size in metres"), hint, advanced=True)
        self.add(
            QgsProcessingParameterBoolean("POLYGONS", "Give the units polygons", True),
            "Without them the units are a raster, which is much faster on a fine grid.",
            advanced=True,
        )

    def collect(self, given: Given) -> None:
        super().collect(given)
        regions, totals = given.features("REGIONS"), given.features("TOTALS")
        assert regions is not None and totals is not None
        self._regions, self._region_id = regions, given.needed_field("REGION_ID", regions)
        self._name = given.text("NAME") or f"Crops from {totals.name}"
        self._totals = figures.Figures(given, "TOTALS", totals)
        earlier = given.features("EARLIER")
        self._earlier = figures.Figures(given, "EARLIER", earlier) if earlier else None
        self._cover, self._legend = _cover(given), given.features("COVER_LEGEND")
        self._conditions = _conditions(given)
        self._points = given.features("POINTS")

    def work(self, given: Given, feedback: QgsProcessingFeedback) -> Values:
        with drafting(self.folder) as draft:
            study = write_study(self._tables(given, draft / INPUTS, feedback), draft)
            try:
                run_command(["run", str(study), "-o", str(self.folder)], feedback)
            except QgsProcessingException as error:
                raise QgsProcessingException(_for_the_dialog(str(error))) from None
        feedback.pushInfo(f"Saved the study as {self.folder / STUDY}.")
        return self.outputs(feedback) | {"STUDY": str(self.folder / STUDY)}

    def _tables(self, given: Given, inputs: Path, feedback: QgsProcessingFeedback) -> Values:
        """Write the inputs, and give the study that names them."""
        years = _years(given.text("YEARS") or "") or self._totals.years(feedback)
        regions, name = inputs / "regions.gpkg", self._region_id
        extent = self._regions.write_shapes(regions, {name: name}, [name], feedback)
        totals = self._totals.write(inputs, feedback)
        return {
            "name": self._name,
            "years": years if len(years) > 1 else None,
            "regions": {"path": regions, "id": name},
            "cover": self._cover.write(inputs / "cover", extent, feedback)
            | self._cover_keys(given, inputs, feedback),
            "layers": self._layers(inputs, extent, feedback),
            "units": {
                "resolution": given.number("RESOLUTION"),
                "tile": given.number("TILE"),
                "polygons": None if given.read("Boolean", "POLYGONS") else False,
            },
            "points": self._survey(given, inputs, feedback),
            "totals": totals | {"year": years[0] if len(years) == 1 else None},
            "earlier": self._earlier.write(inputs, feedback) if self._earlier else None,
            "prior": {"model": given.choice("MODEL", _MODELS)},
            "reconcile": {"conflicts": given.choice("CONFLICTS", _CONFLICTS)},
        }

    def _cover_keys(self, given: Given, inputs: Path, feedback: QgsProcessingFeedback) -> Values:
        excluded = [name.strip() for name in (given.text("COVER_EXCLUDE") or "").split(";")]
        keys = {
            "preset": given.choice("COVER_PRESET", _COVER_PRESETS),
            "exclude": list(filter(None, excluded)) or None,
        }
        if self._legend:
            keys["legend"], names = inputs / "legend.csv", self._legend.fields.names()
            self._legend.write_table(keys["legend"], dict(zip(names, names)), names, feedback)
        return keys

    def _layers(
        self, inputs: Path, extent: QgsReferencedRectangle, feedback: QgsProcessingFeedback
    ) -> Values:
        layers: Values = {}
        for name, condition in self._conditions.items():
            if condition is None:
                layers[name] = {"slope_of": "elevation"}
            else:
                layers[name] = condition.write(inputs / f"layer_{name}", extent, feedback)
                layers[name]["categorical"] = condition.categorical or None
        return layers

    def _survey(self, given: Given, inputs: Path, feedback: QgsProcessingFeedback) -> Values | None:
        points, preset = self._points, given.choice("POINTS_PRESET", _POINT_PRESETS)
        if points is None:
            return None
        crop = (given.field if preset else given.needed_field)("POINTS_CLASS", points)
        weight = given.field("POINTS_WEIGHT", points)
        # All fields, since the command also reads a point's id, year and land use.
        path, names = inputs / "points.gpkg", points.fields.names()
        points.write_shapes(path, dict(zip(names, names)), [crop] if crop else [], feedback)
        return {"path": path, "preset": preset, "class": crop, "weight": weight}


def _for_the_dialog(message: str) -> str:
    """The command speaks of a study file's keys. Say which parameter stands for each."""
    keys = dict.fromkeys(re.findall(r"`(\w+)`|\b(\w+) = ", message))
    named = [key for key in map("".join, keys) if key in _PARAMETERS]
    hints = [f"Here, `{key}` is {_PARAMETERS[key]}." for key in dict.fromkeys(named)]
    return " ".join([message, *hints])


def _cover(given: Given) -> _Map:
    raster, polygons = _raster(given, "COVER"), given.features("COVER_POLYGONS")
    if raster and not polygons:
        return _Map(raster)
    if polygons and not raster:
        return _Map(polygons, given.needed_field("COVER_FIELD", polygons))
    raise QgsProcessingException("Give the land cover once: either as a raster or as polygons.")


def _raster(given: Given, name: str) -> Raster | None:
    layer = given.read("RasterLayer", name)
    if layer is None and given.has(name):
        raise QgsProcessingException(f"{given.text(name)} cannot be opened as a raster.")
    return None if layer is None else Raster(layer)


def _conditions(given: Given) -> dict[str, _Map | None]:
    """By a name that suits a field and a file. None stands for the slope of the elevation."""
    maps = [
        _as_drawn(layer, given, categorical=kind == "CATEGORICAL")
        for kind in ("NUMERIC", "CATEGORICAL")
        for layer in given.layers(kind)
    ]
    if polygons := given.features("CONDITIONS"):
        numeric = given.fields("CONDITIONS_NUMERIC", polygons)
        categorical = given.fields("CONDITIONS_CATEGORICAL", polygons)
        if not (numeric or categorical):
            raise given.missing("CONDITIONS_NUMERIC", polygons)
        maps += [_Map(polygons, name) for name in numeric]
        maps += [_Map(polygons, name, categorical=True) for name in categorical]
    elevation = _raster(given, "ELEVATION")
    named: dict[str, _Map | None] = {}
    if elevation:
        named = {"elevation": _Map(elevation), "slope": None}
    for one in maps:
        name = re.sub(r"\W+", "_", one.field or one.source.name).strip("_").lower()[:40] or "layer"
        while name in named or name in RESULT_COLUMNS or name.startswith(RESULT_PREFIXES):
            name = f"layer_{name}"
        named[name] = one
    return named


def _as_drawn(layer: QgsMapLayer, given: Given, categorical: bool) -> _Map:
    if isinstance(layer, QgsRasterLayer):
        return _Map(Raster(layer), categorical=categorical)
    renderer = layer.renderer() if isinstance(layer, QgsVectorLayer) else None
    field = getattr(renderer, "classAttribute", str)().strip('"')
    if not field:
        raise QgsProcessingException(
            f"The layer '{layer.name()}' is not drawn by a field. Give it a categorized or "
            "graduated style, or choose it and its fields under 'Other conditions: polygons'."
        )
    features = Features(QgsProcessingFeatureSource(layer, given.context), layer)
    return _Map(features, features.field(field), categorical)


def _years(text: str) -> list[int]:
    years: set[int] = set()
    for part in re.sub(r"\s*[-\u2013]\s*", "-", re.sub("[,;]", " ", text)).split():
        found = re.fullmatch(r"(\d{4})(?:-(\d{4}))?", part)
        if not found or found[1] > (found[2] or found[1]):
            raise QgsProcessingException(f"'{part}' is no year. Write them like 2015-2018, 2020.")
        years.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return sorted(years)
