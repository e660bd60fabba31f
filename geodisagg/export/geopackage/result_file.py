"""A result as one GeoPackage, and back.

A table of metadata marks the file as a result and says how to read it. Every release reads every
earlier format. New keys and tables need no new format version, since readers skip keys that they
do not know; a change in the meaning of an existing one does.
"""

import json
import re
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio

from geodisagg import __version__
from geodisagg.core.notes import Note, Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import InputError, listing
from geodisagg.export.contents import Contents
from geodisagg.export.deferred import UnitTable
from geodisagg.export.geopackage.arrays import pack_arrays, pack_runs, unpack_arrays, unpack_runs
from geodisagg.export.geopackage.dataframes import (
    FID,
    Description,
    read_frame,
    storable_names,
    to_json,
    write_frame,
    write_units,
)
from geodisagg.export.geopackage.series import YEARLY_TABLES, read_years, write_years
from geodisagg.export.geopackage.stored import (
    DATABASE_ERRORS,
    Source,
    StoredFootprints,
    read_units,
    reading,
)
from geodisagg.export.geopackage.views import VIEW_TABLES, add_views
from geodisagg.export.qgis.styles import add_default_style, dominant_style
from geodisagg.export.rasters import raster_beside, write_unit_ids
from geodisagg.io.atomic import flushing, replacing
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid
from geodisagg.units.own import SOURCE_ID, stored_shapes

# The units come first, for programs that open a file's first layer.
FRAMES = ("units", "regions", "points", "balance", "coefficients", "validation", "classes")
SUMMARIES = tuple(name for name in FRAMES if name not in ("units", "points"))
GEOMETRY_TYPES = {"units": "MultiPolygon", "regions": "MultiPolygon", "points": "Point"}
METADATA = "geodisagg_metadata"
NOTES, FOOTPRINTS, CONDITIONS = "notes", "geodisagg_footprints", "geodisagg_conditions"
OWN_TABLES = (
    *FRAMES,
    *YEARLY_TABLES,
    *VIEW_TABLES,
    NOTES,
    FOOTPRINTS,
    CONDITIONS,
    METADATA,
    "layer_styles",
    "qgis_projects",
)
RESERVED_PREFIX = re.compile(r"^(?=gpkg|sqlite_|rtree_|\W)", re.IGNORECASE)

FORMAT_VERSION = 2
REMEDY = "Give the result.gpkg that 'geodisagg run' wrote."
_VALUES_FOR_LARGE_PAGES = 5_000_000
SQLITE_HEADER = b"SQLite format 3\0"


def write_geopackage(contents: Contents, path: Path, runner: Runner = SERIAL) -> None:
    """Write a result file, replacing ``path`` only when the new one is complete.

    Units without polygons also get a raster of their ids, and neither file is replaced until
    both are complete.
    """
    check_suffix(path)
    with ExitStack() as drafts:
        if not contents._has_polygons:
            write_unit_ids(
                contents.footprints, drafts.enter_context(replacing(raster_beside(path)))
            )
        with replacing(path) as draft, flushing(draft), _bulk_writing(contents):
            try:
                _write(contents, draft, runner)
            except DATABASE_ERRORS as error:
                raise OSError(str(error)) from error


def read_geopackage(path: Path) -> Contents:
    """Read a result file of this or any earlier format version."""
    with reading(path):
        read_metadata(path)  # to refuse another kind of file before it is copied
        return _read(Source(path))


def check_suffix(path: Path) -> None:
    if path.suffix.lower() != ".gpkg":
        raise InputError(f"A GeoPackage's name must end in .gpkg, which {path} does not.")


@contextmanager
def _bulk_writing(contents: Contents) -> Iterator[None]:
    """A draft is flushed once when complete, so GDAL need not wait for the disk at each table.

    Larger pages waste less room at their ends, since the units' rows are long. But every table
    takes one at least.
    """
    large = len(contents._units) * len(contents._units.columns) > _VALUES_FOR_LARGE_PAGES
    page = 2**16 if large else 2**14
    options = {"OGR_SQLITE_SYNCHRONOUS": False, "OGR_SQLITE_PRAGMA": f"page_size={page}"}
    before = {option: pyogrio.get_gdal_config_option(option) for option in options}
    pyogrio.set_gdal_config_options(options)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(before)


def _write(contents: Contents, path: Path, runner: Runner) -> None:
    if isinstance(units := contents._units, UnitTable):
        own = {"units": write_units(path, "units", units, runner)}
    else:
        own = {"units": write_frame(path, "units", units, GEOMETRY_TYPES["units"], runner=runner)}
    frames = {name: getattr(contents, name) for name in FRAMES if name not in own}
    frames[NOTES] = pd.DataFrame(list(contents.notes), columns=list(Note._fields))
    for name, frame in frames.items():
        kind = GEOMETRY_TYPES.get(name, "Unknown")
        own[name] = write_frame(path, name, frame, kind, runner=runner)
    own[FOOTPRINTS] = write_frame(path, FOOTPRINTS, pack_runs(contents.footprints.runs, runner))
    if contents.conditions is not None:
        arrays = pack_arrays(vars(contents.conditions), runner)
        own[CONDITIONS] = write_frame(path, CONDITIONS, arrays)
    own |= write_years(contents, path, runner)
    wanted = [RESERVED_PREFIX.sub("table_", name) for name in contents.tables]
    further = {
        name: write_frame(path, table, contents.tables[name], runner=runner)
        for name, table in zip(contents.tables, storable_names(wanted, OWN_TABLES), strict=True)
    }
    entries: dict[str, object] = {
        "name": contents.name,
        "layers": list(contents.layers),
        "settings": contents.settings,
        "checksums": contents.checksums,
        "grid": asdict(contents.footprints.grid),
        "tables": own,
        "further_tables": further,
    }
    if contents.footprints.shapes is not None:
        entries["own_polygons"] = len(contents.footprints.shapes)
    if contents.years:
        entries["years"] = contents.years
    write_metadata(path, entries)
    with closing(sqlite3.connect(path)) as database, database:
        if not database.execute(f"SELECT count(*) FROM {METADATA}").fetchone()[0]:
            raise OSError("the metadata is incomplete")
        check_row_counts(database, [*own.values(), *further.values()])
        add_views(database, own, contents.years)
        if "geometry" in own["units"]:
            style = dominant_style(contents.classes, own["units"])
            add_default_style(database, "units", "Dominant class", style)


def check_row_counts(database: sqlite3.Connection, descriptions: list[Description]) -> None:
    """GDAL does some of its writing on closing a file, where a full disk raises no error."""
    for description in descriptions:
        table = description["table"]
        (rows,) = database.execute(f'SELECT coalesce(max({FID}), 0) FROM "{table}"').fetchone()
        if rows != description["rows"]:
            raise OSError(f"table '{table}' got {rows} of its {description['rows']} rows")


def _read(source: Source) -> Contents:
    path, metadata = source.path, read_metadata(source.path)
    own = metadata["tables"]
    present = [name for name, _ in pyogrio.list_layers(path)]
    needed, yearly = (*FRAMES, NOTES, FOOTPRINTS), [name for name in YEARLY_TABLES if name in own]
    if lost := [name for name in (*needed, *yearly) if name not in present]:
        raise InputError(
            f"{source.given} has lost these tables: {listing(lost)}. Run the study again."
        )
    frames = {name: read_frame(path, own[name]) for name in SUMMARIES}
    units = read_units(source, own["units"], frames["classes"].index)
    notes = read_frame(path, own[NOTES])[list(Note._fields)].itertuples(index=False)

    def conditions() -> Conditions:
        return Conditions.from_arrays(unpack_arrays(read_frame(path, own[CONDITIONS])))

    contents = {
        "units": units,
        "points": source.later(partial(read_frame, path, own["points"])),
        "footprints": source.later(partial(_read_footprints, source, metadata)),
        "tables": source.later(partial(_read_further, path, metadata, present)),
        "conditions": source.later(conditions) if CONDITIONS in present else None,
        "notes": Notes(Note(*row) for row in notes),
        **{key: metadata[key] for key in ("name", "layers", "settings", "checksums")},
        **read_years(source, own, metadata.get("years", []), frames["classes"].index),
    }
    return Contents(**contents, **frames)


def _read_footprints(source: Source, metadata: dict[str, Any]) -> Footprints:
    own = metadata["tables"]
    grid = Grid(**{field.name: metadata["grid"][field.name] for field in fields(Grid)})
    runs = unpack_runs(read_frame(source.path, own[FOOTPRINTS]))
    if "own_polygons" not in metadata or "geometry" not in own["units"]:
        return Footprints(grid, runs)

    def shapes() -> gpd.GeoSeries:
        ids = [c["field"] for c in own["units"]["columns"] if c["name"] == SOURCE_ID]
        ids += [level["field"] for level in own["units"]["index"]]
        units = read_frame(source.path, own["units"], fields=ids)
        return stored_shapes(units, metadata["own_polygons"], grid)

    return StoredFootprints(grid, runs, source.later(shapes))


def _read_further(
    path: Path, metadata: dict[str, Any], present: list[str]
) -> dict[str, pd.DataFrame]:
    """The study's further tables, and those that a user has added."""
    further = metadata["further_tables"]
    tables = {
        name: read_frame(path, description)
        for name, description in further.items()
        if description["table"] in present
    }
    known = {*OWN_TABLES} - {*YEARLY_TABLES} | {
        *metadata["tables"],
        *(description["table"] for description in further.values()),
    }
    for name in present:
        if name not in known and name not in tables:
            tables[name] = gpd.read_file(path, layer=name, engine="pyogrio")
    return tables


# Metadata


def write_metadata(path: Path, entries: Mapping[str, object]) -> None:
    """Store the versions and ``entries``, each as one row of JSON."""
    entries = {"format_version": FORMAT_VERSION, "package_version": __version__, **entries}
    rows = [(key, to_json(value)) for key, value in entries.items()]
    write_frame(path, METADATA, pd.DataFrame(rows, columns=["key", "value"]))


def read_metadata(path: Path) -> dict[str, Any]:
    """The entries of a result file whose format this release can read."""
    texts = _metadata_rows(path)
    if "format_version" not in texts:
        raise InputError(
            f"{path} is not a geodisagg result: it has no table '{METADATA}'. {REMEDY}"
        )
    version = json.loads(texts["format_version"])
    if version > FORMAT_VERSION:
        writer = texts.get("package_version", "").strip('"')
        raise InputError(
            f"{path} has format version {version}, from geodisagg {writer}, but geodisagg "
            f"{__version__} reads versions up to {FORMAT_VERSION}. Upgrade geodisagg to open it."
        )
    return {key: json.loads(text) for key, text in texts.items()}


def table_names(path: Path) -> set[str]:
    """None, if the file is no database."""
    try:
        with path.open("rb") as file:
            if file.read(len(SQLITE_HEADER)) != SQLITE_HEADER:
                return set()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {REMEDY}") from None
    with closing(sqlite3.connect(path)) as database:
        return {name for (name,) in database.execute("SELECT name FROM sqlite_master")}


def _metadata_rows(path: Path) -> dict[str, str]:
    if METADATA not in table_names(path):
        return {}
    with closing(sqlite3.connect(path)) as database:
        return dict(database.execute(f"SELECT key, value FROM {METADATA}"))
