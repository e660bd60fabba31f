"""The XML of a QGIS project: its tree of layers, and its expressions and map tips."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import count
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from pyproj import CRS

from geodisagg.export.geopackage.dataframes import Description
from geodisagg.export.geopackage.views import BEGINS, ENDS
from geodisagg.export.qgis.styles import (
    NOT_IN_XML,
    QGIS_VERSION,
    field_aliases,
    field_names,
    to_xml,
)

MARGIN = 0.03
CHECKED = {True: "Qt::Checked", False: "Qt::Unchecked"}


@dataclass
class Layer:
    """``geometry`` is Polygon, Point, Raster or, for a plain table, None.

    A ``dated`` layer shows only the rows of the temporal controller's year. ``scales`` are the
    denominators of the nearest and the farthest scale at which it is drawn, with 0 for no limit.
    """

    name: str
    source: str
    geometry: str | None = None
    crs: str | None = None
    style: list[Element] = field(default_factory=list)
    aliases: dict[str, str] = field(default_factory=dict)
    tip: str = ""
    title_field: str = ""
    shown: bool = False
    expanded: bool = True
    dated: bool = False
    scales: tuple[float, float] | None = None


@dataclass
class Group:
    """A group is always ticked, so that one click shows any of its layers."""

    name: str
    layers: Sequence[Layer]
    exclusive: bool = False


@dataclass
class StoredTable:
    """``file`` is the GeoPackage's name, and ``description`` the table's entry in its metadata."""

    file: str
    description: Description
    dated: bool = False

    @cached_property
    def fields(self) -> dict[str, str]:
        return field_names(self.description)

    def layer(self, name: str, geometry: str | None, subset: str = "", **options: Any) -> Layer:
        """A layer of the rows that ``subset``, a condition or a whole query, selects."""
        source = f"./{self.file}|layername={self.description['table']}"
        crs = self.description.get("geometry", {}).get("crs")
        source += subset and f"|subset={subset}"
        return Layer(name, source, geometry, crs, dated=self.dated, **options)

    def view(self, name: str, dated: bool) -> "StoredTable":
        """A view with this table's geometry and names of fields."""
        return replace(self, description=self.description | {"table": name}, dated=dated)


def project_xml(
    title: str, crs: str, bounds: Sequence[float], tree: Sequence[Layer | Group], years: list[int]
) -> str:
    """The project, with the first layer drawn on top. Empty groups are left out."""
    root = Element("qgis", version=QGIS_VERSION, projectname=title)
    SubElement(root, "title").text = title
    SubElement(root, "projectCrs").append(_crs(crs))
    legend, layers = SubElement(root, "layer-tree-group"), SubElement(root, "projectlayers")
    numbers = count(1)
    for node in tree:
        if isinstance(node, Layer):
            _add(node, legend, layers, numbers)
        elif node.layers:
            group = SubElement(legend, "layer-tree-group", name=node.name, expanded="0")
            group.set("checked", CHECKED[True])
            if node.exclusive:
                group.attrib |= {"mutually-exclusive": "1", "mutually-exclusive-child": "-1"}
            for layer in node.layers:
                _add(layer, group, layers, numbers)
    root.extend([*_view(crs, bounds), _properties(animated=len(years) > 1)])
    if len(years) > 1:
        root.append(_time_settings(years))
    return to_xml(root)


def _add(layer: Layer, legend: Element, layers: Element, numbers: Iterator[int]) -> None:
    key = f"geodisagg_layer_{next(numbers):04}"
    raster = layer.geometry == "Raster"
    provider = "gdal" if raster else "ogr"
    entry = SubElement(legend, "layer-tree-layer", id=key, name=layer.name, source=layer.source)
    entry.attrib |= {"providerKey": provider, "checked": CHECKED[layer.shown]}
    entry.set("expanded", str(int(layer.expanded)))

    element = SubElement(layers, "maplayer", type="raster" if raster else "vector")
    if not raster:
        labelled = any(part.tag == "labeling" for part in layer.style)
        element.set("geometry", layer.geometry or "No geometry")
        element.set("labelsEnabled", str(int(labelled)))
        # Neighbours that are simplified one by one no longer meet.
        element.set("simplifyDrawingHints", "0")
        element.append(field_aliases(layer.aliases))
    if layer.scales:
        nearest, farthest = map(str, layer.scales)
        element.attrib |= {"maxScale": nearest, "minScale": farthest}
        element.set("hasScaleBasedVisibilityFlag", "1")
    if layer.dated:
        from_two_fields = "2"
        period = {"mode": from_two_fields, "startField": BEGINS, "endField": ENDS}
        SubElement(element, "temporal", period, enabled="1")
    texts = {"id": key, "datasource": layer.source, "layername": layer.name, "provider": provider}
    texts |= {"mapTip": layer.tip, "previewExpression": layer.title_field}
    for tag, text in texts.items():
        SubElement(element, tag).text = text
    if layer.crs:
        SubElement(element, "srs").append(_crs(layer.crs))
    element.extend(layer.style)


def _crs(wkt: str) -> Element:
    element = Element("spatialrefsys")
    SubElement(element, "wkt").text = wkt
    if authority := _authority(wkt):
        SubElement(element, "authid").text = authority
    return element


@cache
def _authority(wkt: str) -> str:
    return ":".join(CRS(wkt).to_authority(min_confidence=100) or ())


def _view(crs: str, bounds: Sequence[float]) -> list[Element]:
    """The extent that the canvas opens on, and the one that Zoom Full returns to."""
    west, south, east, north = map(float, bounds)
    margin = MARGIN * max(east - west, north - south)
    sides = {
        "xmin": str(west - margin),
        "ymin": str(south - margin),
        "xmax": str(east + margin),
        "ymax": str(north + margin),
    }
    canvas = Element("mapcanvas", name="theMapCanvas")
    extent = SubElement(canvas, "extent")
    for side, value in sides.items():
        SubElement(extent, side).text = value
    SubElement(canvas, "destinationsrs").append(_crs(crs))
    settings = Element("ProjectViewSettings")
    for tag in ("DefaultViewExtent", "PresetFullExtent"):
        SubElement(settings, tag, sides).append(_crs(crs))
    return [canvas, settings]


def _time_settings(years: list[int]) -> Element:
    """One frame of the temporal controller for each calendar year."""
    settings = Element("ProjectTimeSettings", timeStep="1", timeStepUnit="y", frameRate="1")
    span = SubElement(settings, "TemporalRange")
    SubElement(span, "start").text = f"{years[0]:04}-01-01T00:00:00Z"
    # QGIS counts frames of 365.25 days, so with the last day a leap year would add one.
    SubElement(span, "end").text = f"{years[-1]:04}-12-31T00:00:00Z"
    return settings


def _properties(animated: bool) -> Element:
    properties = Element("properties")
    for scope, key, kind, value in [
        ("Paths", "Absolute", "bool", "false"),
        ("SpatialRefSys", "ProjectionsEnabled", "int", "1"),
        ("Measure", "Ellipsoid", "QString", "EPSG:7030"),
        ("Measurement", "AreaUnits", "QString", "ha"),
        ("TemporalControllerWidget", "NavigationMode", "int", str(int(animated))),
    ]:
        SubElement(SubElement(properties, scope), key, type=kind).text = value
    return properties


# Expressions and map tips, in which users' names stay text


def column(field: str) -> str:
    return '"' + field.replace('"', '""') + '"'


def literal(text: object) -> str:
    """Text as an expression. ``%]`` is split, since it would end the expression in a map tip."""
    quoted = str(text).replace("\\", "\\\\").replace("'", "''").replace("%]", "%' || ']")
    return "'" + NOT_IN_XML.sub(lambda found: f"' || char({ord(found[0])}) || '", quoted) + "'"


def attribute(field: str) -> str:
    """A field's value, in a form that is safe in a map tip whatever its name."""
    return f"attribute({literal(field)})"


def lookup(key: str, values: Mapping[object, str]) -> str:
    """The expression listed under the value of ``key``. A map compares as text; ``=`` may not."""
    pairs = ", ".join(f"{literal(name)}, {value}" for name, value in values.items())
    return f"map_get(map({pairs}), to_string({key}))"


def percent(fraction: str) -> str:
    return f"format_number(100 * {fraction}, 1) || '%'"


def hectares(area: str) -> str:
    return f"format_number({area}, 0) || ' ha'"


def map_tip(rows: Mapping[str, str]) -> str:
    """HTML that shows the value of each expression beside its caption."""
    cells = []
    for caption, expression in rows.items():
        shown = html.escape(caption).replace("%", "&#37;")
        value = f"replace(to_string({expression}), array('&', '<'), array('&amp;', '&lt;'))"
        cells.append(f"<tr><td>{shown}</td><td><b>[% {value} %]</b></td></tr>")
    return f"<table>{''.join(cells)}</table>"
