"""Pack arrays, tables and our own records into a file whose reading runs no code.

The file holds a JSON outline of the value, then its arrays in the outline's order, all compressed.
In the outline, a plain value stands for itself and any other is a list that starts with its kind.
The format belongs to one version of the code, and is not meant for keeping.
"""

import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from itertools import groupby, pairwise
from typing import IO, Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from geopandas.array import GeometryArray
from pandas.api.extensions import ExtensionArray
from pandas.api.types import pandas_dtype

from geodisagg.io import scratch

_PLAIN = {type(None), bool, int, float, str}
_TABLES = (pd.DataFrame, gpd.GeoDataFrame)
_BATCH = 1000  # shapes converted at once, so that their WKB is never all in memory
_PIECE_BYTES = 2**19  # compressed at once, so that they stay in the processor's cache
_COUNT_BYTES = 8
_CODEC = pa.Codec("zstd", compression_level=1)


class UnpackableError(TypeError):
    """A value that the format cannot hold, or a class that it may not build."""


def pack(value: object, file: IO[bytes]) -> None:
    """Write a value. Any dataclass or named tuple of this package goes field by field."""
    packer = _Packer()
    outline = np.frombuffer(json.dumps(packer.outline(value)).encode(), np.uint8)
    file.write(outline.size.to_bytes(_COUNT_BYTES))
    for compressed in (_compress(outline), *packer.compressed):
        file.writelines(compressed)


def unpack(file: IO[bytes]) -> Any:
    """Read the value that `pack` wrote."""
    outline = _read_array(np.dtype(np.uint8), _read_count(file), file)
    return _Unpacker(file).value(json.loads(outline.tobytes()))


class _Shapes(NamedTuple):
    shapes: np.ndarray


class _Columns(NamedTuple):
    """Numbers of one type, which are read into one array: a file, if it is large."""

    table: pd.DataFrame


class _Packer:
    def __init__(self) -> None:
        self.compressed: list[Iterable[bytes]] = []

    def outline(self, value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return value
        name, *parts = self._split(value)
        if not set(map(type, parts)) <= _PLAIN:
            parts = [self.outline(part) for part in parts]
        return [name, *parts]

    def _split(self, value: Any) -> tuple[Any, ...]:
        """A value's kind, and the simpler values that `_Unpacker` builds it from."""
        kind = type(value)
        if kind in (list, tuple):
            return kind.__name__, *value
        if kind is dict:
            return "dict", *value.items()
        if value is pd.NA:
            return ("missing",)
        if kind is bytes:
            return "bytes", np.frombuffer(value, np.uint8)
        if isinstance(value, np.generic):
            return "scalar", np.array(value)
        if kind is np.ndarray and value.dtype == object:
            return "objects", value.shape, value.ravel().tolist()
        if kind is np.ndarray and value.dtype.kind != "V":
            # The order in memory decides how sums are rounded.
            order: Any = "F" if value.ndim > 1 and value.strides[0] < value.strides[-1] else "C"
            # A large array is compressed as it is written, so that it is never held twice.
            pieces = _compress(value.ravel(order))
            self.compressed.append(pieces if value.nbytes > _PIECE_BYTES else list(pieces))
            return "array", value.dtype.str, order, *value.shape
        if kind is _Columns:
            columns = map(np.ascontiguousarray, scratch.each_column(value.table))
            self.compressed.append(piece for column in columns for piece in _compress(column))
            return "columns", value.table.dtypes.iloc[0].str, *value.table.shape
        if kind is _Shapes:
            wkb = [shape or b"" for shape in shapely.to_wkb(value.shapes)]
            return "shapes", np.cumsum([*map(len, wkb)], dtype=np.int64), b"".join(wkb)
        if isinstance(value, ExtensionArray):
            return _split_column(value)
        if isinstance(value, pd.Index):
            return _split_index(value)
        if kind in (pd.Series, gpd.GeoSeries):
            return "series", _values(value), value.index, value.name, kind is gpd.GeoSeries
        if kind in _TABLES:
            return _split_table(value)
        names = _field_names(kind)
        return "record", kind.__module__, kind.__name__, *(getattr(value, name) for name in names)


def _values(labelled: pd.Series | pd.Index) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _split_column(column: ExtensionArray) -> tuple[Any, ...]:
    if isinstance(column, pd.Categorical):
        return "categorical", column.codes, column.categories, bool(column.ordered)
    if isinstance(column, pd.arrays.IntegerArray):
        return "integers", column.to_numpy(column.dtype.type, na_value=0), column.isna()
    if isinstance(column, GeometryArray):
        shapes, crs = np.asarray(column), column.crs.srs if column.crs else None
        given = ~shapely.is_missing(shapes)
        if (shapely.get_type_id(shapes[given]) == shapely.GeometryType.POINT).all():
            plain = (shapely.get_coordinate_dimension(shapes[given]) == 2).all()
            if plain and len(xy := shapely.get_coordinates(shapes)) == given.sum():
                return "points", crs, given, xy
        return "geometry", crs, *map(_Shapes, np.array_split(shapes, len(shapes) // _BATCH + 1))
    dtype = column.dtype
    for name in (str(dtype), f"{dtype}[{getattr(dtype, 'storage', '')}]"):
        if hasattr(dtype, "__from_arrow__") and pandas_dtype(name) == dtype:
            return "column", _to_stream(pa.array(column)), name
    raise UnpackableError(f"a column of the type {dtype} cannot be stored")


def _split_index(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "levels", list(index.levels), list(index.codes), list(index.names)
    return "index", _values(index), index.name


def _split_table(table: pd.DataFrame) -> tuple[Any, ...]:
    values: Any
    if len(dtypes := set(table.dtypes)) == 1 and _is_number(dtypes.pop()):
        values = table.to_numpy()
    else:
        values, start = [], 0
        for dtype, run in groupby(table.dtypes):
            some = table.iloc[:, start : (start := start + len(list(run)))]
            if _is_number(dtype) and some.shape[1] > 1:
                values.append(_Columns(some))
            else:
                values += [_values(column) for _, column in some.items()]
    geometry = table.active_geometry_name if isinstance(table, gpd.GeoDataFrame) else None
    return "table", values, table.index, table.columns, geometry, table.attrs


def _is_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _field_names(kind: Any) -> list[str]:
    """The fields of one of our own dataclasses or named tuples. Any other class is refused."""
    if isinstance(kind, type) and kind.__module__.startswith("geodisagg."):
        if is_dataclass(kind):
            return [field.name for field in fields(kind)]
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            return list(kind._fields)
    raise UnpackableError(f"a {getattr(kind, '__name__', kind)} cannot be stored")


class _Unpacker:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def value(self, outline: Any) -> Any:
        if not isinstance(outline, list):
            return outline
        kind, *parts = outline
        if list in set(map(type, parts)):
            parts = [self.value(part) for part in parts]
        if kind == "columns":
            values = _blank(tuple(parts[1:]), np.dtype(parts[0]))
            for column in values.T:
                _read_into(column, self._file)
                scratch.release()
            return values
        if kind != "array":
            return _BUILDERS[kind](*parts)
        dtype, order, *shape = parts
        flat = _read_array(np.dtype(dtype), int(np.prod(shape)), self._file)
        return flat.reshape(shape, order=order)


def _series(values: Any, index: pd.Index, name: Any = None, geometry: bool = False) -> pd.Series:
    if geometry:
        return gpd.GeoSeries(values, index, name=name)
    return pd.Series(values, index, values.dtype, name, copy=False)


def _table(
    values: Any, index: pd.Index, columns: pd.Index, geometry: Any, attrs: dict
) -> pd.DataFrame:
    if isinstance(values, list):
        rows = pd.RangeIndex(len(index))
        parts = [
            pd.DataFrame(one, copy=False) if one.ndim > 1 else _series(one, rows) for one in values
        ]
        table = pd.concat(parts, axis="columns") if parts else pd.DataFrame(index=rows)
    else:
        table = pd.DataFrame(values, copy=False)
    table.index, table.columns = index, columns
    if geometry is not None:
        table = gpd.GeoDataFrame(table, geometry=geometry)
    table.attrs = attrs
    return table


def _record(module: str, name: str, *values: Any) -> Any:
    """Nothing is imported, and none of the class's own code is called."""
    kind = vars(sys.modules[module])[name]
    named = dict(zip(_field_names(kind), values, strict=True))
    if issubclass(kind, tuple):
        return tuple.__new__(kind, values)
    record = object.__new__(kind)
    for field, value in named.items():
        object.__setattr__(record, field, value)
    return record


def _shapes(ends: np.ndarray, wkb: bytes) -> np.ndarray:
    pieces = (wkb[start:end] or None for start, end in pairwise([0, *ends.tolist()]))
    return shapely.from_wkb(np.fromiter(pieces, object, len(ends)))


def _points(crs: str | None, given: np.ndarray, xy: np.ndarray) -> GeometryArray:
    points = np.full(len(given), None)
    points[given] = shapely.points(xy)
    return GeometryArray(points, crs)


_BUILDERS: dict[str, Any] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "missing": lambda: pd.NA,
    "bytes": lambda array: array.tobytes(),
    "scalar": lambda array: array[()],
    "objects": lambda shape, items: np.fromiter(items, object, len(items)).reshape(shape),
    "categorical": pd.Categorical.from_codes,
    "integers": pd.arrays.IntegerArray,
    "shapes": _shapes,
    "points": _points,
    "geometry": lambda crs, *batches: GeometryArray(np.concatenate(batches), crs),
    "column": lambda stream, dtype: pandas_dtype(dtype).__from_arrow__(_from_stream(stream)),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "series": _series,
    "table": _table,
    "record": _record,
}


def _to_stream(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    table, sink = pa.table({"values": column}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _from_stream(stream: np.ndarray) -> pa.ChunkedArray:
    return pa.ipc.open_stream(pa.py_buffer(stream)).read_all()["values"]


def _compress(flat: np.ndarray) -> Iterator[bytes]:
    """Numbers compress better with all their first bytes together, then all the second."""
    for piece in _pieces(flat):
        packed = _CODEC.compress(piece.T.ravel(), asbytes=True)
        yield len(packed).to_bytes(_COUNT_BYTES) + packed


def _read_array(dtype: np.dtype, size: int, file: IO[bytes]) -> np.ndarray:
    return _read_into(_blank(size, dtype), file)


def _blank(shape: int | tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if dtype.hasobject:
        raise UnpackableError("bytes cannot be read as objects")
    return scratch.zeros(shape, dtype)


def _read_into(flat: np.ndarray, file: IO[bytes]) -> np.ndarray:
    for piece in _pieces(flat):
        unpacked = _CODEC.decompress(file.read(_read_count(file)), piece.size, asbytes=True)
        for byte, values in enumerate(np.frombuffer(unpacked, np.uint8).reshape(piece.T.shape)):
            piece[:, byte] = values
    return flat


def _pieces(flat: np.ndarray) -> Iterator[np.ndarray]:
    """Views of an array's bytes, with a row for each value."""
    rows = flat.view(np.uint8).reshape(flat.size, flat.itemsize)
    step = max(_PIECE_BYTES // flat.itemsize, 1)
    for start in range(0, flat.size, step):
        yield rows[start : start + step]
        if flat.nbytes > scratch.SMALL_BYTES:
            scratch.release()


def _read_count(file: IO[bytes]) -> int:
    return int.from_bytes(file.read(_COUNT_BYTES))
