"""Maps of land use as one GeoPackage that QGIS opens styled."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd

from geodisagg.export.geopackage.dataframes import storable_names, write_frame
from geodisagg.export.geopackage.result_file import DATABASE_ERRORS, check_row_counts, check_suffix
from geodisagg.export.qgis.styles import add_default_style, dominant_style, fill, marker
from geodisagg.io.atomic import replacing

Maps = list[tuple[str, pd.DataFrame]]


def write_maps(path: Path, maps: Maps, tables: dict[str, pd.DataFrame], uses: pd.DataFrame) -> None:
    """Write the maps and tables, replacing `path` only when all are complete."""
    check_suffix(path)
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
        check_row_counts(database, layers + others)
        for layer, (_, frame) in zip(layers, maps, strict=True):
            if "geometry" in layer:
                points = frame.geom_type.isin(["Point", "MultiPoint"]).all()
                style = dominant_style(uses, layer, marker if points else fill)
                add_default_style(database, layer["table"], "Dominant use", style)


def _with_ids(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename_axis("unit_id") if frame.index.nlevels == 1 else frame
