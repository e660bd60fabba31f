"""One DataFrame or GeoDataFrame as a GeoPackage table, and back.

A GeoPackage has few types. A table's description, a dict of JSON values, holds what else is needed
to restore it: the names, the index, and each column's ``dtype`` and ``encoding``, with the
``categories`` and ``ordered`` of a categorical. The description is part of the file format: add
keys, but never change what one means.
"""

import json
import re
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pandas.api.types import infer_dtype
from pyproj import CRS

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.export.deferred import UnitTable
from geodisagg.export.geopackage.attributes import add_attribute_table
from geodisagg.export.geopackage.parcels import Column
from geodisagg.export.geopackage.rows import Batch, append, filling
from geodisagg.io import scratch
from geodisagg.io.wkb import Outlines, in_batches

FID, GEOMETRY = "fid", "geom"
BATCH_ROWS = 2**15

Description = dict[str, Any]

FIELD_TYPES = {
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "real": pa.float64(),
    "text": pa.string(),
    "bytes": pa.binary(),
    "time": pa.string(),  # GeoPackage's own type would drop the zone and fractions of milliseconds
    "json": pa.string(),
}
ENCODING_OF_KIND = {"b": "boolean", "i": "integer", "u": "integer", "f": "real", "M": "time"}
ENCODING_OF_OBJECTS = {
    "boolean": "boolean",
    "integer": "integer",
    "floating": "real",
    "string": "text",
    "empty": "text",
    "bytes": "bytes",
}

# SQL cannot hold some of these, and GDAL and QGIS do not quote the others everywhere.
UNSAFE = re.compile(r'["\x00-\x1f]')

_STORED_AS = {"Polygon": "MultiPolygon", "LinearRing": "LineString"}
_PLAIN = ("float64", "float32", "int64", "int32", "bool")
_SET_COUNT = "UPDATE gpkg_ogr_contents SET feature_count = ? WHERE table_name = ?"
_MAY_HAVE_Z = "UPDATE gpkg_geometry_columns SET z = 2 WHERE table_name = ?"


def write_frame(
    path: Path,
    table: str,
    frame: pd.DataFrame,
    empty_as: str = "Unknown",
    after: int = 0,
    runner: Runner = SERIAL,
) -> Description:
    """Add a table to a GeoPackage and return its description.

    ``empty_as`` is the geometry type of a GeoDataFrame that has no geometries to tell it by.
    ``after`` is the number of like rows that the table holds already, which takes no geometry.
    """
    description, fields = _describe(table, frame)
    description["rows"] += after
    if "geometry" not in description:
        _write_rows(path, description, fields, runner, after)
        return description
    shapes = frame.geometry.to_numpy()
    kind = _geometry_type(shapes) or empty_as
    _write_rows(path, description, fields, runner, after, partial(in_batches, shapes), kind)
    if kind == "Unknown" and shapely.has_z(shapes).any():
        with filling(path, table) as database:
            database.execute(_MAY_HAVE_Z, [table])
    return description


def write_units(path: Path, table: str, units: UnitTable, runner: Runner = SERIAL) -> Description:
    """`write_frame` of the whole table, whose polygons pass through a batch at a time."""
    description, fields = _describe(table, units[list(units.columns)])
    if units.crs is None:
        _write_rows(path, description, fields, runner)
        return description
    description["geometry"] = {
        "name": "geometry",
        "position": units.geometry_position,
        "crs": CRS(units.crs).to_wkt(),
    }
    _write_rows(path, description, fields, runner, 0, units.outlines, "MultiPolygon")
    return description


def read_frame(
    path: Path,
    description: Description,
    where: str | None = None,
    fields: list[str] | None = None,
    with_geometry: bool = True,
) -> pd.DataFrame:
    """The inverse of `write_frame`. Fields that were added to the table since are kept.

    With ``fields``, it reads only those.
    """
    meta, stored = pyogrio.read_arrow(
        path,
        layer=description["table"],
        where=where,
        columns=fields,
        read_geometry=with_geometry,
        return_fids=True,
    )
    fids = stored[0].to_numpy()
    # Older versions of pyogrio also list the fields that were not asked for.
    read = [field for field in meta["fields"] if fields is None or field in fields]
    present = [column for column in description["columns"] if column["field"] in read]
    names = [column["name"] for column in present]
    values = [decode_column(stored[column["field"]], column) for column in present]
    known = {column["field"] for column in description["columns"] + description["index"]}
    for field in read:
        if field not in known:
            names.append(field)
            values.append(stored[field].to_pandas())
    geometry = description.get("geometry") if with_geometry else None
    if geometry:
        shapes = decode_shapes(stored[meta["geometry_name"]], np.isin(fids, geometry["promoted"]))
        names.insert(geometry["position"], geometry["name"])
        values.insert(geometry["position"], gpd.GeoSeries(shapes, crs=geometry["crs"]))

    frame = pd.concat(values, axis="columns") if values else pd.DataFrame(index=range(len(fids)))
    if values:
        frame.columns = pd.Index(names, name=description["columns_name"])
    frame.index = _read_index(stored, fids, description)
    return gpd.GeoDataFrame(frame, geometry=geometry["name"], copy=False) if geometry else frame


def decode_shapes(wkb: pa.Array | pa.ChunkedArray, promoted: np.ndarray) -> np.ndarray:
    """Those that were ``promoted`` are Polygons again, unless they have since got more parts."""
    shapes = np.empty(len(wkb), object)
    for start in range(0, len(wkb), BATCH_ROWS):
        rows = slice(start, start + BATCH_ROWS)
        some = shapely.from_wkb(wkb[rows].to_numpy(zero_copy_only=False))
        single = promoted[rows] & (shapely.get_num_geometries(some) == 1)
        some[single] = shapely.get_geometry(some[single], 0)
        shapes[rows] = some
    return shapes


def describe_frame(table: str, frame: pd.DataFrame) -> Description:
    """The description that `write_frame` gives, without writing."""
    return _describe(table, frame)[0]


def _describe(
    table: str, frame: pd.DataFrame
) -> tuple[Description, list[tuple[Description, pd.Series]]]:
    """The table's description, and each field's description with its values."""
    description: Description = {"table": table, "rows": len(frame)}
    columns = list(frame.items())
    if isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame.columns:
        position = frame.columns.get_loc(frame.active_geometry_name)
        name, _ = columns.pop(position)
        crs = frame.crs.to_wkt() if frame.crs else None
        description["geometry"] = {"name": name, "position": position, "crs": crs}

    levels = []
    if (first := _first_label(frame.index)) is not None:
        description["first_label"] = first
    else:
        for level, name in enumerate(frame.index.names):
            levels.append((name, pd.Series(frame.index.get_level_values(level))))

    # The columns choose their names before the index does, but follow it in the table.
    wanted = ["index" if name is None else name for name, _ in columns + levels]
    names = storable_names(wanted, reserved=(FID, GEOMETRY))
    fields = [
        ({"name": name, "field": field} | describe_column(values), values)
        for (name, values), field in zip(columns + levels, names, strict=True)
    ]
    of_columns, of_index = fields[: len(columns)], fields[len(columns) :]
    description["index"] = [column for column, _ in of_index]
    description["columns"] = [column for column, _ in of_columns]
    description["columns_name"] = frame.columns.name
    return description, of_index + of_columns


def _first_label(index: pd.Index) -> int | None:
    """Where an index starts, if it merely counts the rows and so needs no field."""
    if index.name is not None or index.dtype != np.int64:
        return None
    is_range = isinstance(index, pd.RangeIndex) and index.step == 1  # which takes no memory
    if not is_range and (np.diff(index) != 1).any():
        return None
    return int(index[0]) if len(index) else 0


def _read_index(stored: pa.Table, fids: np.ndarray, description: Description) -> pd.Index:
    if "first_label" in description:
        return pd.Index(fids - 1 + description["first_label"])
    levels = []
    for column in description["index"]:
        values = decode_column(stored[column["field"]], column)
        levels.append(pd.Index(values, dtype=values.dtype).rename(column["name"]))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _geometry_type(shapes: np.ndarray) -> str | None:
    """Polygons count as MultiPolygons, which they are stored as."""
    present = shapes[~shapely.is_missing(shapes)]
    if not len(present):
        return None
    first = present[0]
    kinds = shapely.get_type_id(present)
    kinds[kinds == shapely.GeometryType.POLYGON] = shapely.GeometryType.MULTIPOLYGON
    if np.ptp(kinds) or (shapely.has_z(present) != first.has_z).any():
        return "Unknown"
    return _STORED_AS.get(first.geom_type, first.geom_type) + (" Z" if first.has_z else "")


def _write_rows(
    path: Path,
    description: Description,
    fields: list[tuple[Description, pd.Series]],
    runner: Runner,
    after: int = 0,
    outlines: Callable[[int], Outlines] | None = None,
    geometry_type: str | None = None,
) -> None:
    """The rows a few at a time, so that a large table is never copied whole."""
    table, count = description["table"], description["rows"] - after
    if not after:
        _create(path, description, geometry_type)
    blobs = [values.dropna() for column, values in fields if column["encoding"] == "bytes"]
    step = rows_at_once(len(fields) + sum(map(len, chain(*blobs))) // (8 * count + 1))
    plain = ((slice(at, min(at + step, count)), None) for at in range(0, count, step))
    columns = [(column, _to_slice(values)) for column, values in fields]
    batches = (
        Batch(rows, partial(_encoded, [(one, values[rows]) for one, values in columns]), shapes)
        for rows, shapes in (outlines(step) if outlines else plain)
    )
    with filling(path, table) as database:
        promoted = append(database, table, batches, after, runner.for_tasks(-(-count // step)))
        database.execute(_SET_COUNT, [description["rows"], table])
    if outlines:
        description["geometry"]["promoted"] = promoted


def rows_at_once(numbers: int) -> int:
    """Of so many numbers each. Several batches are under way, so each is smaller than usual."""
    return min(BATCH_ROWS, scratch.SMALL_BYTES // 4 // (8 * numbers + 8) + 1)


def _to_slice(values: pd.Series) -> Any:
    """Plain numbers need no encoding, and NumPy slices them much faster than pandas does."""
    return values.to_numpy() if str(values.dtype) in _PLAIN else values.array


def _encoded(columns: list[tuple[Description, Any]]) -> list[Column]:
    return [
        values
        if isinstance(values, np.ndarray)
        else encode_column(pd.Series(values, dtype=values.dtype, copy=False), column)
        for column, values in columns
    ]


def _create(path: Path, description: Description, geometry_type: str | None) -> None:
    """An empty table, with all that the standard asks for around it."""
    columns = description["index"] + description["columns"]
    types = [(FID, pa.int64()), *((c["field"], FIELD_TYPES[c["encoding"]]) for c in columns)]
    if not geometry_type and path.exists():
        add_attribute_table(path, description["table"], types)
        return
    options = {}
    if geometry_type:
        types.append((GEOMETRY, pa.binary()))
        crs = description["geometry"]["crs"]
        options = {"geometry_name": GEOMETRY, "geometry_type": geometry_type, "crs": crs}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_arrow(
            pa.schema(types).empty_table(),
            path,
            layer=description["table"],
            driver="GPKG",
            dataset_options={"VERSION": "1.2"},
            layer_options={"FID": FID, "GEOMETRY_NAME": GEOMETRY},
            **options,
        )


# Columns


def to_json(value: object) -> str:
    """JSON text. NumPy's numbers count as numbers, and paths, dates and the like as text."""

    def plain(item: object) -> object:
        return item.tolist() if isinstance(item, np.generic | np.ndarray) else str(item)

    return json.dumps(value, default=plain, ensure_ascii=False)


def describe_column(values: pd.Series) -> Description:
    """How a column is stored."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = pd.Series(values.cat.categories)
        inner = describe_column(categories)
        listed = encode_column(categories, inner).to_pylist()
        return inner | {"categories": listed, "ordered": bool(values.cat.ordered)}
    if isinstance(values.dtype, pd.StringDtype):
        return {"dtype": str(values.dtype), "encoding": "text"}
    encoding = ENCODING_OF_KIND.get(values.dtype.kind) or ENCODING_OF_OBJECTS.get(
        infer_dtype(values.dropna()), "json"
    )
    return {"dtype": str(values.dtype), "encoding": encoding}


def encode_column(values: pd.Series, column: Description) -> pa.Array:
    """The values as they are stored. Whatever is missing becomes NULL."""
    encoding = column["encoding"]
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes
        listed = encode_column(pd.Series(values.cat.categories), column)
        return listed.take(pa.array(codes, mask=codes < 0))
    if encoding in ("time", "json"):
        serialise = pd.Timestamp.isoformat if encoding == "time" else to_json
        pairs = zip(values, values.isna(), strict=True)
        return pa.array([None if gap else serialise(value) for value, gap in pairs], pa.string())
    array = pa.array(values, from_pandas=True).cast(FIELD_TYPES[encoding])
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def decode_column(stored: pa.Array | pa.ChunkedArray, column: Description) -> pd.Series:
    """The inverse of `encode_column`."""
    values = _decode_values(stored, column)
    if "categories" not in column:
        return values
    listed = _decode_values(pa.array(column["categories"], stored.type), column)
    # A value typed into the file by hand becomes a category rather than a gap.
    added = values[values.notna() & ~values.isin(listed)].drop_duplicates()
    categories = pd.Index([*listed, *added], dtype=listed.dtype)
    return values.astype(pd.CategoricalDtype(categories, column["ordered"]))


def _decode_values(stored: pa.Array | pa.ChunkedArray, column: Description) -> pd.Series:
    encoding, dtype = column["encoding"], pd.api.types.pandas_dtype(column["dtype"])
    if encoding == "time":
        zoned = isinstance(dtype, pd.DatetimeTZDtype)
        return pd.to_datetime(stored.to_pandas(), format="ISO8601", utc=zoned).astype(dtype)
    if encoding == "json":
        values = [text and json.loads(text) for text in stored.to_pylist()]
        return pd.Series(values, dtype=object)
    if isinstance(dtype, np.dtype):
        # Before pandas 3, "str" means NumPy's text, which would turn a gap into "None".
        if dtype.kind in "OU" or (dtype.kind in "biu" and stored.null_count):
            return pd.Series(stored.to_pylist(), dtype=object)
        return pd.Series(np.array(stored, dtype=dtype), copy=False)
    return stored.to_pandas(integer_object_nulls=True).astype(dtype)


# Names


def storable_names(wanted: Iterable[object], reserved: Iterable[str]) -> list[str]:
    """Names that differ from each other and from ``reserved`` even when case is ignored.

    A name is kept where it can be. Otherwise it is numbered: ``sand``, ``SAND_2``.
    """
    cleaned = [UNSAFE.sub("_", str(name)).strip() or "unnamed" for name in wanted]
    asked_for = {name.casefold() for name in cleaned}
    taken = {name.casefold() for name in reserved}
    names = []
    for stem in cleaned:
        name, number = stem, 1
        while name.casefold() in taken or (number > 1 and name.casefold() in asked_for):
            number += 1
            name = f"{stem}_{number}"
        taken.add(name.casefold())
        names.append(name)
    return names
