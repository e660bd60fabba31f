"""The style that QGIS gives the units when it opens a result."""

import re
import sqlite3
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

import pandas as pd
from matplotlib.colors import to_rgb

from geodisagg.export.colours import complete_colours
from geodisagg.export.frames import GEOMETRY

QGIS_VERSION = "3.22.0"
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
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


def add_default_style(database: sqlite3.Connection, table: str, name: str, qml: str) -> None:
    """Store the style that QGIS loads by itself for a table."""
    database.execute(CREATE_STYLES)
    database.execute(REGISTER_STYLES)
    database.execute(
        INSERT_DEFAULT, {"table": table, "geometry": GEOMETRY, "name": name, "qml": qml}
    )


def dominant_style(classes: pd.DataFrame, fields: Mapping[str, str]) -> str:
    """QML that fills each unit with the colour of its dominant class.

    ``fields`` gives the name in the file of each column of the units.
    """
    labels = _labels(classes)
    root = Element("qgis", version=QGIS_VERSION, styleCategories="Symbology|Fields")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=fields["dominant"])
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for number, (name, colour) in enumerate(complete_colours(classes)["colour"].items()):
        category = {"value": str(name), "label": labels[name], "symbol": str(number)}
        SubElement(categories, "category", category, render="true")
        symbols.append(_fill(str(number), colour))
    root.append(_aliases(labels, fields))
    return NOT_IN_XML.sub(" ", tostring(root, encoding="unicode"))


def _labels(classes: pd.DataFrame) -> dict[object, str]:
    given = classes["label"].dropna() if "label" in classes else {}
    return {name: str(given.get(name) or name) for name in classes.index}


def _fill(name: str, colour: str) -> Element:
    symbol = Element("symbol", name=name, type="fill", alpha="1")
    layer = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
    options = SubElement(layer, "Option", type="Map")
    rgba = ",".join(str(round(255 * part)) for part in (*to_rgb(colour), 1))
    for key, value in {"color": rgba, "style": "solid", "outline_style": "no"}.items():
        SubElement(options, "Option", name=key, value=value, type="QString")
    return symbol


def _aliases(labels: Mapping[object, str], fields: Mapping[str, str]) -> Element:
    shown = {column: str(column) for column, field in fields.items() if column != field}
    for name, label in labels.items():
        shown |= {f"{prefix}_{name}": f"{label}: {word}" for prefix, word in ALIASES.items()}
    aliases = Element("aliases")
    for column, field in fields.items():
        if column in shown:
            SubElement(aliases, "alias", field=field, name=shown[column])
    return aliases
