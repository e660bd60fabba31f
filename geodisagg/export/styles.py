"""The style that QGIS gives the units when it opens a result."""

import sqlite3
from collections.abc import Callable, Mapping
from xml.etree.ElementTree import Element

import pandas as pd

from geodisagg.export import symbols
from geodisagg.export.colours import complete_colours
from geodisagg.export.columns import Description
from geodisagg.export.frames import GEOMETRY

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


def dominant_style(
    classes: pd.DataFrame, table: Description, symbol: Callable[[str], Element] = symbols.fill
) -> str:
    """QML that draws each row of a table in the colour of its dominant class."""
    fields = field_names(table)
    root = Element("qgis", version=symbols.QGIS_VERSION, styleCategories="Symbology|Fields")
    root.append(by_class(fields["dominant"], classes, symbol))
    root.append(symbols.field_aliases(class_aliases(class_labels(classes), fields)))
    return symbols.as_text(root)


def by_class(field: str, classes: pd.DataFrame, symbol: Callable[[str], Element]) -> Element:
    """A renderer that gives each class its colour and its label."""
    labels, colours = class_labels(classes), complete_colours(classes)["colour"]
    entries = [(name, labels[name], symbol(colour)) for name, colour in colours.items()]
    return symbols.categorized(field, entries)


def field_names(table: Description) -> dict[str, str]:
    """The name in the file of each column and index level of a table."""
    return {column["name"]: column["field"] for column in table["index"] + table["columns"]}


def class_labels(classes: pd.DataFrame) -> dict[object, str]:
    given = classes["label"].dropna() if "label" in classes else {}
    return {name: str(given.get(name) or name) for name in classes.index}


def class_aliases(labels: Mapping[object, str], fields: Mapping[str, str]) -> dict[str, str]:
    """By field: the class's label for its columns, and the true name of a renamed column."""
    shown = {column: column for column, field in fields.items() if column not in (field, None)}
    for name, label in labels.items():
        shown |= {f"{prefix}_{name}": f"{label}: {word}" for prefix, word in ALIASES.items()}
    return {field: str(shown[column]) for column, field in fields.items() if column in shown}
