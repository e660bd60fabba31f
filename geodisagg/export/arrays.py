"""Named arrays, packed small."""

import io
import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A table with each array's ``name``, and its ``data`` as a compressed NPY file."""
    return pd.DataFrame({"name": list(arrays), "data": [*map(_pack, arrays.values())]})


def unpack_arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The inverse of `pack_arrays`."""
    return {
        name: np.lib.format.read_array(io.BytesIO(zlib.decompress(data)), allow_pickle=False)
        for name, data in zip(table["name"], table["data"], strict=True)
    }


def _pack(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return zlib.compress(file.getvalue(), level=3)
