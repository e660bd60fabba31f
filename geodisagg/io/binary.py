"""Arrow arrays of byte strings, made from NumPy's bytes and read as those, without a copy."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def from_bytes(data: np.ndarray | bytes, offsets: np.ndarray) -> pa.LargeBinaryArray:
    """``offsets`` has where each string starts, and where the last one ends."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int64, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def from_records(records: np.ndarray) -> pa.LargeBinaryArray:
    """A string for each row, or for each item of a flat array."""
    size = records[:1].nbytes
    return from_bytes(records.ravel().view(np.uint8), np.arange(len(records) + 1) * size)


def offsets_of(array: pa.LargeBinaryArray) -> np.ndarray:
    return np.frombuffer(array.buffers()[1], np.int64, len(array) + 1, 8 * array.offset)


def bytes_of(array: pa.LargeBinaryArray) -> np.ndarray:
    """What `offsets_of` points into."""
    return np.frombuffer(array.buffers()[2], np.uint8)


def joined(*arrays: pa.LargeBinaryArray) -> pa.LargeBinaryArray:
    """Row by row. A gap in any gives a gap."""
    return pc.binary_join_element_wise(*arrays, pa.scalar(b"", pa.large_binary()))
