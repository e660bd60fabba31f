"""One pandas column as a GeoPackage field, and back.

A GeoPackage has few types. A column's description, a dict of JSON values, holds what else is
needed to restore it: ``dtype``, ``encoding``, and a categorical's ``categories`` and ``ordered``.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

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
    encoding = ENCODING_OF_KIND.get(values.dtype.kind) or ENCODING_OF_OBJECTS.get(
        infer_dtype(values.dropna()), "json"
    )
    return {"dtype": str(values.dtype), "encoding": encoding}


def encode_column(values: pd.Series, column: Description) -> pa.Array:
    """The values as they are stored. Whatever is missing becomes NULL."""
    encoding = column["encoding"]
    if "categories" in column:
        values = values.astype(object)
    if encoding in ("time", "json"):
        as_text = pd.Timestamp.isoformat if encoding == "time" else to_json
        pairs = zip(values, values.isna(), strict=True)
        return pa.array([None if gap else as_text(value) for value, gap in pairs], pa.string())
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
    categories = pd.Index(pd.concat([listed, added]), dtype=listed.dtype)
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
