"""A result as one GeoPackage, and back.

A table of metadata marks the file as a result and says how to read it. Every release reads every
earlier format. New keys and tables need no new format version, since readers skip keys that they
do not know; a change in the meaning of an existing one does.
"""

import io
import json
import re
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from geodisagg import __version__
from geodisagg.core.notes import Note, Notes
from geodisagg.errors import InputError, listing
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.dataframes import (
    Description,
    read_frame,
    storable_names,
    to_json,
    write_frame,
)
from geodisagg.export.qgis.styles import add_default_style, dominant_style
from geodisagg.export.rasters import raster_beside, write_unit_ids
from geodisagg.io.atomic import replacing
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

# The units come first, for programs that open a file's first layer.
FRAMES = ("units", "regions", "points", "balance", "coefficients", "validation", "classes")
GEOMETRY_TYPES = {"units": "MultiPolygon", "regions": "MultiPolygon", "points": "Point"}
METADATA = "geodisagg_metadata"
NOTES, FOOTPRINTS, CONDITIONS = "notes", "geodisagg_footprints", "geodisagg_conditions"
OWN_TABLES = (*FRAMES, NOTES, FOOTPRINTS, CONDITIONS, METADATA, "layer_styles", "qgis_projects")
RESERVED_PREFIX = re.compile(r"^(?=gpkg|sqlite_|rtree_|\W)", re.IGNORECASE)
DATABASE_ERRORS = (DataLayerError, DataSourceError, sqlite3.Error)

FORMAT_VERSION = 1
REMEDY = "Give the result.gpkg that 'geodisagg run' wrote."
SQLITE_HEADER = b"SQLite format 3\0"

CHUNK_RUNS = 1 << 20
_RUN_DTYPE = np.dtype("<i4")


def write_geopackage(contents: Contents, path: Path) -> None:
    """Write a result file, replacing ``path`` only when the new one is complete.

    Units without polygons also get a raster of their ids, and neither file is replaced until
    both are complete.
    """
    check_suffix(path)
    with ExitStack() as drafts:
        if not isinstance(contents.units, gpd.GeoDataFrame):
            write_unit_ids(
                contents.footprints, drafts.enter_context(replacing(raster_beside(path)))
            )
        with replacing(path) as draft, _bulk_writing():
            try:
                _write(contents, draft)
            except DATABASE_ERRORS as error:
                raise OSError(str(error)) from error


def read_geopackage(path: Path) -> Contents:
    """Read a result file of this or any earlier format version."""
    try:
        return _read(path, read_metadata(path))
    except InputError:
        raise
    except (*DATABASE_ERRORS, zlib.error, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or locked ({type(error).__name__}: {error}). "
            "Close any program that is writing to it, or run the study again."
        ) from error


def check_suffix(path: Path) -> None:
    if path.suffix.lower() != ".gpkg":
        raise InputError(f"A GeoPackage's name must end in .gpkg, which {path} does not.")


@contextmanager
def _bulk_writing() -> Iterator[None]:
    """A draft is flushed once when complete, so GDAL need not wait for the disk at each table.

    Larger pages waste less room at their ends, since the units' rows are long.
    """
    options = {"OGR_SQLITE_SYNCHRONOUS": False, "OGR_SQLITE_PRAGMA": "page_size=16384"}
    before = {option: pyogrio.get_gdal_config_option(option) for option in options}
    pyogrio.set_gdal_config_options(options)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(before)


def _write(contents: Contents, path: Path) -> None:
    frames = {name: getattr(contents, name) for name in FRAMES}
    frames[NOTES] = pd.DataFrame(list(contents.notes), columns=list(Note._fields))
    frames[FOOTPRINTS] = pack_runs(contents.footprints.runs)
    if contents.conditions is not None:
        frames[CONDITIONS] = pack_arrays(vars(contents.conditions))
    own = {
        name: write_frame(path, name, frame, GEOMETRY_TYPES.get(name, "Unknown"))
        for name, frame in frames.items()
    }
    wanted = [RESERVED_PREFIX.sub("table_", name) for name in contents.tables]
    further = {
        name: write_frame(path, table, contents.tables[name])
        for name, table in zip(contents.tables, storable_names(wanted, OWN_TABLES), strict=True)
    }
    entries = {
        "name": contents.name,
        "layers": list(contents.layers),
        "settings": contents.settings,
        "checksums": contents.checksums,
        "grid": asdict(contents.footprints.grid),
        "tables": own,
        "further_tables": further,
    }
    write_metadata(path, entries)
    with closing(sqlite3.connect(path)) as database, database:
        if not database.execute(f"SELECT count(*) FROM {METADATA}").fetchone()[0]:
            raise OSError("the metadata is incomplete")
        check_row_counts(database, [*own.values(), *further.values()])
        if "geometry" in own["units"]:
            style = dominant_style(contents.classes, own["units"])
            add_default_style(database, "units", "Dominant class", style)


def check_row_counts(database: sqlite3.Connection, descriptions: list[Description]) -> None:
    """GDAL does some of its writing on closing a file, where a full disk raises no error."""
    for description in descriptions:
        table = description["table"]
        (rows,) = database.execute(f'SELECT count(*) FROM "{table}"').fetchone()
        if rows != description["rows"]:
            raise OSError(f"table '{table}' got {rows} of its {description['rows']} rows")


def _read(path: Path, metadata: dict[str, Any]) -> Contents:
    own, further = metadata["tables"], metadata["further_tables"]
    present = [name for name, _ in pyogrio.list_layers(path)]
    needed = (*FRAMES, NOTES, FOOTPRINTS)
    if lost := [name for name in needed if name not in present]:
        raise InputError(f"{path} has lost these tables: {listing(lost)}. Run the study again.")
    frames = {name: read_frame(path, own[name]) for name in needed}

    tables = {
        name: read_frame(path, description)
        for name, description in further.items()
        if description["table"] in present
    }
    known = {*OWN_TABLES, *(description["table"] for description in further.values())}
    for name in present:
        if name not in known and name not in tables:
            tables[name] = gpd.read_file(path, layer=name, engine="pyogrio")

    conditions = None
    if CONDITIONS in present:
        arrays = unpack_arrays(read_frame(path, own[CONDITIONS]))
        conditions = Conditions(**{field.name: arrays[field.name] for field in fields(Conditions)})

    grid = Grid(**{field.name: metadata["grid"][field.name] for field in fields(Grid)})
    notes = frames[NOTES][list(Note._fields)].itertuples(index=False)
    return Contents(
        name=metadata["name"],
        layers=metadata["layers"],
        settings=metadata["settings"],
        checksums=metadata["checksums"],
        footprints=Footprints(grid, unpack_runs(frames[FOOTPRINTS])),
        notes=Notes(Note(*row) for row in notes),
        tables=tables,
        conditions=conditions,
        **{name: frames[name] for name in FRAMES},
    )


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


def _metadata_rows(path: Path) -> dict[str, str]:
    try:
        with path.open("rb") as file:
            if file.read(len(SQLITE_HEADER)) != SQLITE_HEADER:
                return {}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {REMEDY}") from None
    with closing(sqlite3.connect(path)) as database:
        if not database.execute(
            "SELECT 1 FROM sqlite_master WHERE name = ?", [METADATA]
        ).fetchone():
            return {}
        return dict(database.execute(f"SELECT key, value FROM {METADATA}"))


# Footprints and arrays, compressed


def pack_runs(runs: np.ndarray) -> pd.DataFrame:
    """A table with the number of ``runs`` in each chunk and their compressed ``data``."""
    chunks = [runs[start : start + CHUNK_RUNS] for start in range(0, len(runs), CHUNK_RUNS)]
    return pd.DataFrame(
        {
            "runs": pd.Series([len(chunk) for chunk in chunks], dtype="int64"),
            "data": pd.Series([_pack_chunk(chunk) for chunk in chunks], dtype=object),
        }
    )


def unpack_runs(chunks: pd.DataFrame) -> np.ndarray:
    """The inverse of `pack_runs`."""
    runs = np.empty((chunks["runs"].sum(), 4), np.int32)
    for end, count, data in zip(
        chunks["runs"].cumsum(), chunks["runs"], chunks["data"], strict=True
    ):
        runs[end - count : end] = _unpack_chunk(data, count)
    return runs


def _pack_chunk(runs: np.ndarray) -> bytes:
    # A run mostly starts where the last one stopped, so these differences are mostly zero or
    # small. Putting their like bytes together lets zlib see that.
    row, first, stop, unit = runs.T
    gap = first - np.concatenate([[0], stop[:-1]])
    numbers = np.array([np.diff(row, prepend=0), gap, stop - first, unit], dtype=_RUN_DTYPE)
    planes = numbers.view(np.uint8).reshape(-1, _RUN_DTYPE.itemsize).T
    return zlib.compress(planes.tobytes(), level=3)


def _unpack_chunk(data: bytes, count: int) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(_RUN_DTYPE.itemsize, -1)
    step, gap, length, unit = planes.T.copy().view(_RUN_DTYPE).reshape(4, count)
    stop = np.cumsum(gap + length)
    return np.column_stack([np.cumsum(step), stop - length, stop, unit])


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A table with each array's ``name``, and its ``data`` as a compressed NPY file."""
    return pd.DataFrame({"name": list(arrays), "data": [*map(_pack_array, arrays.values())]})


def unpack_arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The inverse of `pack_arrays`."""
    return {
        name: np.lib.format.read_array(io.BytesIO(zlib.decompress(data)), allow_pickle=False)
        for name, data in zip(table["name"], table["data"], strict=True)
    }


def _pack_array(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return zlib.compress(file.getvalue(), level=3)
