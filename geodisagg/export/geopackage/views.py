"""Views that join the units' polygons to their years and amounts, for a GIS to draw."""

import sqlite3

from geodisagg.export.geopackage.dataframes import FID, GEOMETRY, Description
from geodisagg.export.geopackage.series import AMOUNTS, SHARES

VIEWS = {SHARES: "map_shares", AMOUNTS: "map_amounts"}
PERIODS = "geodisagg_periods"
VIEW_TABLES = (*VIEWS.values(), PERIODS)
BEGINS, ENDS = "begins", "ends"
PERIOD = f"p.{BEGINS} AS {BEGINS}, p.{ENDS} AS {ENDS}"

_REGISTER = """
INSERT INTO gpkg_contents (table_name, data_type, identifier, min_x, min_y, max_x, max_y, srs_id)
SELECT :view, data_type, :view, min_x, min_y, max_x, max_y, srs_id
FROM gpkg_contents WHERE table_name = 'units'"""
_REGISTER_GEOMETRY = """
INSERT INTO gpkg_geometry_columns (table_name, column_name, geometry_type_name, srs_id, z, m)
SELECT :view, column_name, geometry_type_name, srs_id, z, m
FROM gpkg_geometry_columns WHERE table_name = 'units'"""


def add_views(database: sqlite3.Connection, own: dict[str, Description], years: list[int]) -> None:
    """Add the views that the tables in ``own`` allow, and the indexes that find a year's rows.

    A CROSS JOIN fixes the order of the tables, so that SQLite picks the year first.
    """
    series, yearly = SHARES in own, [name for name in (SHARES, AMOUNTS) if name in own]
    if series:
        _add_periods(database, years)
        for table in yearly:
            database.execute(f"CREATE INDEX geodisagg_{table}_year ON {table} (year)")
    if "geometry" not in own["units"] or not yearly:
        return
    database.execute("CREATE INDEX geodisagg_units_id ON units (unit_id)")
    for table in yearly:
        columns = [f"u.{name} AS {name}" for name in (GEOMETRY, "region", "area_ha")]
        columns += [f't."{each["field"]}" AS "{each["field"]}"' for each in own[table]["columns"]]
        rows = f"{table} AS t"
        if series:
            columns.append(PERIOD)
            rows = f"{PERIODS} AS p CROSS JOIN {rows} ON t.year = p.year"
        database.execute(
            f"CREATE VIEW {VIEWS[table]} AS SELECT t.{FID} AS {FID}, {', '.join(columns)} "
            f"FROM {rows} CROSS JOIN units AS u ON u.unit_id = t.unit_id"
        )
        for statement in _REGISTER, _REGISTER_GEOMETRY:
            database.execute(statement, {"view": VIEWS[table]})


def _add_periods(database: sqlite3.Connection, years: list[int]) -> None:
    """From noon to noon, so that a calendar year meets only its own in any time zone.

    Being unique indexes the times, whose range QGIS asks of every layer as it opens.
    """
    database.execute(
        f"CREATE TABLE {PERIODS} "
        f"(year INTEGER PRIMARY KEY NOT NULL, {BEGINS} DATETIME UNIQUE, {ENDS} DATETIME UNIQUE)"
    )
    database.executemany(
        f"INSERT INTO {PERIODS} VALUES (?, ?, ?)",
        [
            (year, f"{year:04}-01-01T12:00:00.000Z", f"{year:04}-12-31T12:00:00.000Z")
            for year in years
        ],
    )
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
        f"VALUES ('{PERIODS}', 'attributes', '{PERIODS}', 0)"
    )
