"""Symbols and renderers, in the XML that QGIS keeps styles and projects in."""

import re
from collections.abc import Iterable, Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

from matplotlib.colors import to_rgb

QGIS_VERSION = "3.22.0"
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
SEAM_PIXELS = 0.8


def as_text(root: Element) -> str:
    return NOT_IN_XML.sub(" ", tostring(root, encoding="unicode"))


def rgba(colour: str) -> str:
    return ",".join(str(round(255 * part)) for part in (*to_rgb(colour), 1))


def fill(colour: str) -> Element:
    """A fill with a thin edge of its own colour, or the background would show between units."""
    edge = {"outline_width": str(SEAM_PIXELS), "outline_width_unit": "Pixel", "joinstyle": "bevel"}
    return _symbol("fill", "SimpleFill", color=rgba(colour), outline_color=rgba(colour), **edge)


def bordered(colour: str | None, border: str, millimetres: float) -> Element:
    """A fill with a visible border, hollow if it has no colour."""
    inside = {"color": rgba(colour)} if colour else {"style": "no"}
    edge = {"outline_color": rgba(border), "outline_width": str(millimetres), "joinstyle": "round"}
    return _symbol("fill", "SimpleFill", **inside, **edge)


def marker(colour: str, shape: str = "circle", millimetres: float = 1.6) -> Element:
    look = {"name": shape, "size": str(millimetres), "color": rgba(colour)}
    edge = {"outline_color": rgba("#333333"), "outline_width": "0.1"}
    return _symbol("marker", "SimpleMarker", **look, **edge)


def single(symbol: Element) -> Element:
    """A renderer that draws every feature alike."""
    renderer = Element("renderer-v2", type="singleSymbol")
    symbol.set("name", "0")
    SubElement(renderer, "symbols").append(symbol)
    return renderer


def categorized(field: str, entries: Iterable[tuple[object, str, Element]]) -> Element:
    """A renderer with one value, label and symbol per category."""
    rows = [({"value": str(value), "label": label}, symbol) for value, label, symbol in entries]
    return _classified("categorizedSymbol", field, "categories", "category", rows)


def graduated(expression: str, entries: Iterable[tuple[float, float, str, Element]]) -> Element:
    """A renderer with one lower end, upper end, label and symbol per range."""
    rows = [
        ({"lower": str(lower), "upper": str(upper), "label": label}, symbol)
        for lower, upper, label, symbol in entries
    ]
    return _classified("graduatedSymbol", expression, "ranges", "range", rows)


def in_order(renderer: Element, *expressions: str) -> Element:
    """The renderer, drawing the features with the highest values last, and so on top."""
    renderer.set("enableorderby", "1")
    order = SubElement(renderer, "orderby")
    for expression in expressions:
        SubElement(order, "orderByClause", asc="1").text = expression
    return renderer


def field_aliases(aliases: Mapping[str, str]) -> Element:
    element = Element("aliases")
    for field, alias in aliases.items():
        SubElement(element, "alias", field=field, name=alias)
    return element


def _classified(
    kind: str, attribute: str, list_tag: str, tag: str, rows: list[tuple[dict[str, str], Element]]
) -> Element:
    renderer = Element("renderer-v2", type=kind, attr=attribute)
    listed, symbols = SubElement(renderer, list_tag), SubElement(renderer, "symbols")
    for number, (entry, symbol) in enumerate(rows):
        SubElement(listed, tag, entry, symbol=str(number), render="true")
        symbol.set("name", str(number))
        symbols.append(symbol)
    return renderer


def _symbol(kind: str, painter: str, /, **properties: str) -> Element:
    symbol = Element("symbol", type=kind, alpha="1")
    layer = SubElement(symbol, "layer", {"class": painter, "enabled": "1"})
    options = SubElement(layer, "Option", type="Map")
    for key, value in properties.items():
        SubElement(options, "Option", name=key, value=value, type="QString")
    return symbol
