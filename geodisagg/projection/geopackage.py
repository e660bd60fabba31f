"""Maps of land use as one GeoPackage that QGIS opens styled."""

import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree.ElementTree import fromstring, tostring

import pandas as pd

from geodisagg.errors import InputError
from geodisagg.export.columns import Description
from geodisagg.export.frames import write_frame
from geodisagg.export.geopackage import DATABASE_ERRORS
from geodisagg.export.names import storable_names
from geodisagg.export.styles import add_default_style, dominant_style
from geodisagg.io.atomic import replacing

Maps = list[tuple[str, pd.DataFrame]]


def write_maps(path: Path, maps: Maps, tables: dict[str, pd.DataFrame], uses: pd.DataFrame) -> None:
    """Write the maps and tables, replacing `path` only when all are complete."""
    if path.suffix.lower() != ".gpkg":
        raise InputError(f"A GeoPackage's name must end in .gpkg, which {path} does not.")
    with replacing(path) as draft:
        try:
            _write(draft, maps, tables, uses)
        except DATABASE_ERRORS as error:
            raise OSError(str(error)) from error


def _write(path: Path, maps: Maps, tables: dict[str, pd.DataFrame], uses: pd.DataFrame) -> None:
    names = storable_names([name for name, _ in maps], reserved=tables)
    layers = [
        write_frame(path, name, frame if any(frame.index.names) else _with_ids(frame))
        for name, (_, frame) in zip(names, maps, strict=True)
    ]
    others = [write_frame(path, name, table) for name, table in tables.items()]
    with closing(sqlite3.connect(path)) as database, database:
        for description in layers + others:
            _check_complete(database, description)
        for layer, (_, frame) in zip(layers, maps, strict=True):
            if "geometry" in layer:
                fields = {column["name"]: column["field"] for column in layer["columns"]}
                style = dominant_style(uses, fields)
                if frame.geom_type.isin(["Point", "MultiPoint"]).all():
                    style = _as_markers(style)
                add_default_style(database, layer["table"], "Dominant use", style)


def _with_ids(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename_axis("unit_id") if frame.index.nlevels == 1 else frame


def _check_complete(database: sqlite3.Connection, description: Description) -> None:
    """GDAL does some of its writing on closing a file, where a full disk raises no error."""
    table = description["table"]
    (rows,) = database.execute(f'SELECT count(*) FROM "{table}"').fetchone()
    if rows != description["rows"]:
        raise OSError(f"table '{table}' got {rows} of its {description['rows']} rows")


def _as_markers(style: str) -> str:
    root = fromstring(style)
    for symbol in root.iter("symbol"):
        symbol.set("type", "marker")
        symbol[0].set("class", "SimpleMarker")
    return tostring(root, encoding="unicode")
