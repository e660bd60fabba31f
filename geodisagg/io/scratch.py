"""Large tables of numbers that lie in temporary files, so that memory does not grow with them.

They are ordinary arrays and DataFrames, mapped from a nameless file. What has been touched counts
as memory until `release`, and an operation on a whole table makes a whole copy. So work through
them with the functions here, which release as they go.
"""

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import SEEK_END
from itertools import chain
from threading import Lock
from typing import IO, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from scipy import sparse

from geodisagg.errors import OutputError

SMALL_BYTES = 2**24
"""An array of up to this size stays in memory, and a batch is about as large."""

Rows = np.ndarray | slice
Value = TypeVar("Value")

_ZEROS = 2**20
_MAPS: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_LOCK = Lock()


def zeros(shape: int | tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An array of zeros with its columns apart, as in a DataFrame."""
    if np.prod(shape) * np.dtype(dtype).itemsize <= SMALL_BYTES:
        return np.zeros(shape, dtype, order="F")
    return _in_file(shape, dtype)


def _in_file(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    with _needing_room(f"A table of {size / 1e6:,.0f} MB"), tempfile.TemporaryFile() as file:
        _reserve(file, size)
        mapped = mmap.mmap(file.fileno(), size)
    with _LOCK:
        _MAPS.add(mapped)
    return np.ndarray(shape, dtype, mapped, order="F")


def _reserve(file: IO[bytes], size: int) -> None:
    """A full disk under a mapped file would end the process unexplained."""
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except (AttributeError, OSError):  # not every system or disk can do that
        piece = memoryview(bytes(_ZEROS))
        file.writelines(piece[: size - start] for start in range(0, size, _ZEROS))
        file.flush()


@contextmanager
def _needing_room(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{what} could not be kept in {tempfile.gettempdir()}: "
            f"{error.strerror}. Make room there, or name another folder in TMPDIR."
        ) from error


class Shelf:
    """Keeps any values that pickle, in one nameless file once they are large together."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(SMALL_BYTES)  # noqa: SIM115  (closed with it)
        weakref.finalize(self, self._file.close)
        self._lock = Lock()

    def put(self, value: Value) -> Callable[[], Value]:
        """Returns the call that gives a copy of the value."""
        with self._lock, _needing_room("The work in hand"):
            start = self._file.seek(0, SEEK_END)
            pickle.dump(value, self._file, protocol=5)
            self._file.flush()

        def take() -> Value:
            with self._lock:
                self._file.seek(start)
                return pickle.load(self._file)

        return take


def release() -> None:
    """Hand back the memory of all such arrays. Windows does that by itself when it needs to."""
    if hasattr(mmap, "MADV_DONTNEED"):
        with _LOCK:
            for mapped in _MAPS:
                mapped.madvise(mmap.MADV_DONTNEED)


def batches(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows or columns, each of which holds `width` numbers."""
    step = max(SMALL_BYTES // (8 * max(width, 1)), 1)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))
        release()


def by_rows(table: pd.DataFrame) -> Iterator[tuple[slice, pd.DataFrame]]:
    return ((rows, table.iloc[rows]) for rows in batches(*table.shape))


def by_columns(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    return (table.iloc[:, columns] for columns in batches(*table.shape[::-1]))


def each_column(table: pd.DataFrame) -> Iterator[np.ndarray]:
    for _, column in table.items():
        yield column.to_numpy()
        release()


def rows_at(table: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """A copy of the rows at these positions."""
    taken = table.iloc[rows].copy()  # also joins columns that lay apart, which pandas is slow on
    release()
    return taken


def columns_at(table: pd.DataFrame, columns: slice) -> np.ndarray:
    """A copy of the values in the columns at these positions."""
    taken = table.iloc[:, columns].to_numpy(copy=True)
    release()
    return taken


class Filling:
    """A table of zeros whose rows are filled in, a batch at a time."""

    def __init__(self, index: pd.Index, columns: Sequence[str] | pd.Index) -> None:
        self.values = zeros((len(index), len(columns)))
        self.table = pd.DataFrame(self.values, index, columns, copy=False)

    def __setitem__(self, rows: Rows, values: pd.DataFrame | np.ndarray) -> None:
        if isinstance(values, pd.DataFrame):
            same = values.columns.equals(self.table.columns)
            values = (values if same else values[self.table.columns]).to_numpy()
        self.values[rows] = values
        release()


def from_rows(
    pieces: Iterable[tuple[Rows, pd.DataFrame | np.ndarray]],
    index: pd.Index,
    columns: Sequence[str] | pd.Index,
) -> pd.DataFrame:
    """The table that has each piece at its positions, and zeros elsewhere."""
    filling = Filling(index, columns)
    for rows, values in pieces:
        filling[rows] = values
    return filling.table


def from_columns(
    columns: Iterable[np.ndarray | pd.Series], index: pd.Index, names: Sequence[str] | pd.Index
) -> pd.DataFrame:
    filling = Filling(index, names)
    for number, values in enumerate(columns):
        filling.values[:, number] = values
        release()
    return filling.table


def from_pieces(pieces: Iterable[Mapping[str, np.ndarray]], count: int) -> dict[str, Any]:
    """Each name's arrays end to end, which make `count` values."""
    whole: dict[str, np.ndarray] = {}
    start, blank = 0, _in_file if 8 * count > SMALL_BYTES else zeros  # the narrow ones add up
    for piece in pieces:
        whole = whole or {name: blank(count, values.dtype) for name, values in piece.items()}
        for name, values in piece.items():
            whole[name][start : start + len(values)] = values
        start += len(values)
        release()
    return whole


def map_rows(function: Callable[[pd.DataFrame], pd.DataFrame], table: pd.DataFrame) -> pd.DataFrame:
    """``function(table)``, for a function that treats each row by itself."""
    pieces = ((rows, function(part)) for rows, part in by_rows(table))
    first = next(pieces)
    return from_rows(chain([first], pieces), table.index, first[1].columns)


def map_columns(
    function: Callable[[np.ndarray], np.ndarray], table: pd.DataFrame, index: pd.Index
) -> pd.DataFrame:
    """The table of what `function` makes of each column."""
    return from_columns(map(function, each_column(table)), index, table.columns)


def side_by_side(columns: Mapping[str, pd.Series], names: Iterable[str]) -> pd.DataFrame:
    """A table of some of these columns, which stay where they are. It is only for reading."""
    return pd.DataFrame({name: columns[name] for name in names}, copy=False)


def row_sums(table: pd.DataFrame, names: Iterable[str]) -> np.ndarray:
    """``table[names].sum(axis="columns")``."""
    sums = np.zeros(len(table))
    for name in names:
        sums += table[name].to_numpy()
        release()
    return sums


def times(matrix: np.ndarray | sparse.sparray, table: pd.DataFrame) -> np.ndarray:
    """``matrix @ table``."""
    return np.concatenate([matrix @ part.to_numpy() for part in by_columns(table)], axis=-1)
