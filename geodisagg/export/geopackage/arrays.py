"""Footprints and other arrays as compressed rows of a table."""

import io
import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.io import scratch

CHUNK_RUNS = 1 << 18
_RUN_DTYPE = np.dtype("<i4")


def pack_runs(runs: np.ndarray, runner: Runner = SERIAL) -> pd.DataFrame:
    """A table with the number of ``runs`` in each chunk and their compressed ``data``."""
    chunks = [runs[start : start + CHUNK_RUNS] for start in range(0, len(runs), CHUNK_RUNS)]
    packed = runner.for_tasks(len(chunks)).in_order(_pack_chunk, chunks)
    return pd.DataFrame(
        {
            "runs": pd.Series([len(chunk) for chunk in chunks], dtype="int64"),
            "data": pd.Series(list(packed), dtype=object),
        }
    )


def unpack_runs(chunks: pd.DataFrame) -> np.ndarray:
    """The inverse of `pack_runs`."""
    runs = scratch.zeros((4, int(chunks["runs"].sum())), np.int32).T
    for end, count, data in zip(
        chunks["runs"].cumsum(), chunks["runs"], chunks["data"], strict=True
    ):
        runs[end - count : end] = _unpack_chunk(data, count)
        scratch.release()
    return runs


def _pack_chunk(runs: np.ndarray) -> bytes:
    # A run mostly starts where the last one stopped, so these differences are mostly zero or
    # small. Putting their like bytes together lets zlib see that.
    row, first, stop, unit = runs.T
    gap = first - np.concatenate([[0], stop[:-1]])
    numbers = np.array([np.diff(row, prepend=0), gap, stop - first, unit], dtype=_RUN_DTYPE)
    planes = numbers.view(np.uint8).reshape(-1, _RUN_DTYPE.itemsize).T
    scratch.release()
    return zlib.compress(planes.tobytes(), level=3)


def _unpack_chunk(data: bytes, count: int) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(_RUN_DTYPE.itemsize, -1)
    step, gap, length, unit = planes.T.copy().view(_RUN_DTYPE).reshape(4, count)
    stop = np.cumsum(gap + length)
    return np.column_stack([np.cumsum(step), stop - length, stop, unit])


def pack_arrays(arrays: Mapping[str, np.ndarray], runner: Runner = SERIAL) -> pd.DataFrame:
    """A table with each array's ``name``, and its ``data`` as a compressed NPY file."""
    runner = runner.for_tasks(sum(array.size for array in arrays.values()) // CHUNK_RUNS)
    packed = runner.in_order(_pack_array, arrays.values())
    return pd.DataFrame({"name": list(arrays), "data": list(packed)})


def unpack_arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The inverse of `pack_arrays`."""
    return {
        name: np.lib.format.read_array(io.BytesIO(zlib.decompress(data)), allow_pickle=False)
        for name, data in zip(table["name"], table["data"], strict=True)
    }


def _pack_array(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    # Long arrays of real numbers hardly shrink.
    is_noise = array.dtype.kind == "f" and array.ndim == 1 and array.size > 10_000
    return zlib.compress(file.getvalue(), level=0 if is_noise else 3)
