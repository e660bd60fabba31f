"""The units' runs of cells, packed small."""

import zlib

import numpy as np
import pandas as pd

CHUNK_RUNS = 1 << 20
STORED = np.dtype("<i4")


def pack_runs(runs: np.ndarray) -> pd.DataFrame:
    """A table with the number of ``runs`` in each chunk and their compressed ``data``."""
    chunks = [runs[start : start + CHUNK_RUNS] for start in range(0, len(runs), CHUNK_RUNS)]
    return pd.DataFrame(
        {
            "runs": pd.Series([len(chunk) for chunk in chunks], dtype="int64"),
            "data": pd.Series([_pack(chunk) for chunk in chunks], dtype=object),
        }
    )


def unpack_runs(chunks: pd.DataFrame) -> np.ndarray:
    """The inverse of `pack_runs`."""
    runs = np.empty((chunks["runs"].sum(), 4), np.int32)
    for end, count, data in zip(
        chunks["runs"].cumsum(), chunks["runs"], chunks["data"], strict=True
    ):
        runs[end - count : end] = _unpack(data, count)
    return runs


def _pack(runs: np.ndarray) -> bytes:
    # A run mostly starts where the last one stopped, so these differences are mostly zero or
    # small. Putting their like bytes together lets zlib see that.
    row, first, stop, unit = runs.T
    gap = first - np.concatenate([[0], stop[:-1]])
    numbers = np.array([np.diff(row, prepend=0), gap, stop - first, unit], dtype=STORED)
    planes = numbers.view(np.uint8).reshape(-1, STORED.itemsize).T
    return zlib.compress(planes.tobytes(), level=3)


def _unpack(data: bytes, count: int) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(STORED.itemsize, -1)
    step, gap, length, unit = planes.T.copy().view(STORED).reshape(4, count)
    stop = np.cumsum(gap + length)
    return np.column_stack([np.cumsum(step), stop - length, stop, unit])
