"""Styles in QGIS's XML: symbols, renderers, the result file's default style, legend ranges."""

import re
import sqlite3
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import pairwise
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geodisagg.export.colours import class_labels, complete_colours
from geodisagg.export.geopackage.dataframes import GEOMETRY, Description
from geodisagg.export.gradients import (
    ORANGE_RED,
    RED_BLUE,
    YELLOW_BROWN,
    Gradient,
    shades,
)

ALIASES = {"share": "share", "prior": "prior", "sd": "standard deviation"}

CREATE_STYLES = """
CREATE TABLE IF NOT EXISTS layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL,
    f_table_catalog TEXT(256), f_table_schema TEXT(256), f_table_name TEXT(256),
    f_geometry_column TEXT(256), styleName TEXT(30), styleQML TEXT, styleSLD TEXT,
    useAsDefault BOOLEAN, description TEXT, owner TEXT(30), ui TEXT(30),
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))
)"""
REGISTER_STYLES = """
INSERT OR IGNORE INTO gpkg_contents (table_name, data_type, identifier, srs_id)
VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"""
# QGIS looks for an empty schema, and finds no style where it is NULL.
INSERT_DEFAULT = """
INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, f_geometry_column,
    styleName, styleQML, styleSLD, useAsDefault, description, owner)
VALUES ('', '', :table, :geometry, :name, :qml, '', 1, :name, '')"""

QGIS_VERSION = "3.22.0"
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
SEAM_PIXELS = 0.8

Range = tuple[float, float, str, str]
"""The lower end, upper end, label and colour of a legend entry."""

NEXT_TO_NOTHING = "#f0f0f0"
MASS_QUANTILES = (0.02, 0.1, 0.25, 0.45, 0.65, 0.82, 0.95)
AMOUNT_QUANTILES = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)
ROUND_NUMBERS = np.outer(10.0 ** np.arange(-6, 10), [1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9]).ravel()
_LAST_BITS = 48  # of 64; values that differ only in these are within a sixteenth of each other
ERROR_STEPS = (0.2, 0.5, 1.0)
MISPLACED_BREAKS = [0.05, 0.1, 0.15, 0.2, 0.3, 0.5]
UNBOUNDED = 1e15


# Symbols and renderers


def to_xml(root: Element) -> str:
    return NOT_IN_XML.sub(" ", tostring(root, encoding="unicode"))


def rgba(colour: str) -> str:
    return ",".join(map(str, [*bytes.fromhex(colour[1:]), 255]))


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


def filled(expression: str, ranges: Iterable[Range]) -> Element:
    """A renderer that fills each range with its colour."""
    return graduated(
        expression, [(low, high, label, fill(colour)) for low, high, label, colour in ranges]
    )


def stepped(band: int, ranges: Iterable[Range], step: float) -> Element:
    """`filled` for a raster's band, whose values are multiples of ``step``."""
    pipe, renderer = _raster_renderer("singlebandpseudocolor", band)
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader")
    shader.set("colorRampType", "DISCRETE")
    for _, upper, label, colour in ranges:
        # Between two steps, so that rounding cannot move a value that lies on a break.
        value = str(upper + step / 2)
        SubElement(shader, "item", value=value, label=label, color=colour, alpha="255")
    return pipe


def paletted(classes: pd.DataFrame) -> Element:
    """`by_class` for a raster whose first band numbers the classes from 1."""
    pipe, renderer = _raster_renderer("paletted", 1)
    palette, labels = SubElement(renderer, "colorPalette"), class_labels(classes)
    for number, (name, colour) in enumerate(classes["colour"].items(), start=1):
        entry = {"value": str(number), "color": colour, "label": labels[name], "alpha": "255"}
        SubElement(palette, "paletteEntry", entry)
    return pipe


def _raster_renderer(kind: str, band: int) -> tuple[Element, Element]:
    pipe = Element("pipe")
    return pipe, SubElement(pipe, "rasterrenderer", type=kind, band=str(band), opacity="1")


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


# Styles by class


def add_default_style(database: sqlite3.Connection, table: str, name: str, qml: str) -> None:
    """Store the style that QGIS loads by itself for a table."""
    database.execute(CREATE_STYLES)
    database.execute(REGISTER_STYLES)
    database.execute(
        INSERT_DEFAULT, {"table": table, "geometry": GEOMETRY, "name": name, "qml": qml}
    )


def dominant_style(
    classes: pd.DataFrame, table: Description, symbol: Callable[[str], Element] = fill
) -> str:
    """QML that draws each row of a table in the colour of its dominant class."""
    fields = field_names(table)
    root = Element("qgis", version=QGIS_VERSION, styleCategories="Symbology|Fields")
    root.append(by_class(fields["dominant"], classes, symbol))
    root.append(field_aliases(class_aliases(class_labels(classes), fields)))
    return to_xml(root)


def by_class(field: str, classes: pd.DataFrame, symbol: Callable[[str], Element]) -> Element:
    """A renderer that gives each class its colour and its label."""
    labels, colours = class_labels(classes), complete_colours(classes)["colour"]
    entries = [(name, labels[name], symbol(colour)) for name, colour in colours.items()]
    return categorized(field, entries)


def field_names(table: Description) -> dict[str, str]:
    """The name in the file of each column and index level of a table."""
    return {column["name"]: column["field"] for column in table["index"] + table["columns"]}


def class_aliases(labels: Mapping[object, str], fields: Mapping[str, str]) -> dict[str, str]:
    """By field: the class's label for its columns, and the true name of a renamed column."""
    shown = {column: column for column, field in fields.items() if column not in (field, None)}
    for name, label in labels.items():
        shown |= {f"{prefix}_{name}": f"{label}: {word}" for prefix, word in ALIASES.items()}
    return {field: str(shown[column]) for column, field in fields.items() if column in shown}


# Legend ranges with round breaks


def fraction_ranges(values: ArrayLike, area: ArrayLike, ramp: Gradient) -> list[Range]:
    """Ranges from 0 to 1, cut at quantiles of value x area.

    Most units hold next to none of a crop. Weighting them by its hectares puts the breaks where it
    grows, and the grey first range holds under 2% of it.
    """
    values = np.asarray(values, float)
    mass = values * np.asarray(area, float)
    held = mass > 0
    if not held.any():
        return [(0.0, 1.0, "0%", NEXT_TO_NOTHING)]
    running = np.bincount(round_numbers_below(values), np.where(held, mass, 0)).cumsum()
    # Rounded down, so that a class with one share everywhere is not all grey.
    below = np.searchsorted(running, running[-1] * np.array(MASS_QUANTILES)) - 1
    breaks = ROUND_NUMBERS[np.unique(below.clip(0))].tolist()
    colours = shades(ramp, 0.95, 0.15, len(breaks))[::-1]
    return _percent_ranges(breaks, [NEXT_TO_NOTHING, *colours], 1.0 + 1e-6)


def round_numbers_below(values: np.ndarray) -> np.ndarray:
    """How many lie below each value that is positive. This is four times as fast as a search.

    A value's first bits place it so closely that only one round number is left to compare with.
    """
    below = _below_by_first_bits().take(values.view(np.int64) >> _LAST_BITS, mode="clip")
    return below + (values > ROUND_NUMBERS.take(below, mode="clip"))


@cache
def _below_by_first_bits() -> np.ndarray:
    least = np.arange(np.float64(np.inf).view(np.int64) >> _LAST_BITS) << _LAST_BITS
    return np.searchsorted(ROUND_NUMBERS[:-1], least.view(float))


def amount_ranges(per_ha: pd.Series, hectares: pd.Series, unit: str) -> list[Range]:
    """Ranges of yields or densities, cut at quantiles of their land, to two digits."""
    if not hectares.sum() > 0:
        return [(0.0, UNBOUNDED, f"0 {unit}", NEXT_TO_NOTHING)]
    cuts = np.quantile(per_ha, AMOUNT_QUANTILES, weights=hectares, method="inverted_cdf")
    breaks = sorted({float(f"{cut:.2g}") for cut in cuts})
    colours = shades(YELLOW_BROWN, 0.1, 0.95, len(breaks) + 1)
    labels = _labels([f"{cut:,g}" for cut in breaks], f" {unit}")
    return _ranges([0.0, *breaks, UNBOUNDED], labels, colours)


def misplaced_ranges() -> list[Range]:
    """The same for every result, so that two can be compared."""
    colours = shades(ORANGE_RED, 0.05, 0.95, len(MISPLACED_BREAKS) + 1)
    return _percent_ranges(MISPLACED_BREAKS, colours, UNBOUNDED)


def error_ranges(errors: ArrayLike) -> list[Range]:
    """Ranges of hectares that mirror each other about zero: red for too few, blue for too many."""
    sizes = np.abs(np.asarray(errors, float))
    sizes = sizes[sizes > 0]
    large = max(float(np.quantile(sizes, 0.9)) if len(sizes) else 0.0, 10.0)
    steps = [round(_round(large * part)) for part in ERROR_STEPS]
    sides = [f"{low:,} to {high:,} ha" for low, high in pairwise(steps)]
    sides.append(f"over {steps[-1]:,} ha")
    labels = [f"{side} too few" for side in reversed(sides)]
    labels += [f"within {steps[0]:,} ha", *(f"{side} too many" for side in sides)]
    ends = [-UNBOUNDED, *(-step for step in reversed(steps)), *steps, UNBOUNDED]
    colours = shades(RED_BLUE, 0.1, 0.9, len(labels))
    return _ranges(ends, labels, colours)


def _round(value: float) -> float:
    return float(ROUND_NUMBERS[np.abs(np.log(ROUND_NUMBERS / value)).argmin()])


def _percent_ranges(breaks: list[float], colours: list[str], top: float) -> list[Range]:
    labels = _labels([f"{100 * cut:g}" for cut in breaks], "%")
    return _ranges([0.0, *breaks, top], labels, colours)


def _labels(breaks: list[str], unit: str) -> list[str]:
    between = [f"{low} to {high}{unit}" for low, high in pairwise(breaks)]
    return [f"up to {breaks[0]}{unit}", *between, f"over {breaks[-1]}{unit}"]


def _ranges(ends: list[float], labels: list[str], colours: list[str]) -> list[Range]:
    return [
        (float(f"{lower:.9g}"), float(f"{upper:.9g}"), label, colour)
        for (lower, upper), label, colour in zip(pairwise(ends), labels, colours, strict=True)
    ]
