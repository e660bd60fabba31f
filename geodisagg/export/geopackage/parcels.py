"""Rows as parcels: small SQLite databases of one table, laid out with NumPy and Arrow.

Python hands SQLite one value at a time, and holds the GIL meanwhile. A parcel is made anywhere,
without the GIL, and SQLite copies its rows as they are. So only SQLite writes to the result file.
The layout is SQLite's documented file format (sqlite.org/fileformat2.html), whose words are used
here: a row is a record of serial types and bodies, in a cell, on a leaf page.
"""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby, pairwise
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from geodisagg.io.binary import bytes_of, from_bytes, from_records, joined, offsets_of

Column: TypeAlias = np.ndarray | pa.Array
"""Numbers as either, and text or bytes as Arrow. NaN and Arrow's gaps become NULL."""

TABLE = "parcel"

_PAGE, _ROOT, _LEAF, _INTERIOR = 2**16, 2, 13, 5
_MOST_ON_LEAF, _LEAST_ON_LEAF = _PAGE - 35, (_PAGE - 12) * 32 // 255 - 23
_PARCEL_BYTES = 2**25  # few enough for one interior page
# Pages of 64 KiB, the format's constants, schema format 4 and UTF-8.
_FILE_HEAD = struct.pack(">16sH6B20xI8xI40x", b"SQLite format 3", 1, 1, 1, 0, 64, 32, 32, 4, 1)

_NULL, _REAL, _ZERO, _BLOB, _TEXT = 0, 7, 8, 12, 13
_BODY_BYTES = np.array([0, 1, 2, 3, 4, 6, 8, 8, 0, 0], np.uint8)  # by serial type
_INTEGER_LIMITS = 1 << (8 * _BODY_BYTES[1:6].astype(np.int64) - 1)
_LAST_BYTES = (np.arange(8) >= 8 - np.arange(9)[:, None]).view(np.uint64).ravel()  # as masks


def pack(types: Sequence[str], ids: np.ndarray, columns: Sequence[Column]) -> list[np.ndarray]:
    """The parcels, as bytes, of a table with an integer key and columns of these SQL types.

    ``ids`` ascend. Most often there is one parcel.
    """
    schema = _schema(tuple(types))
    cells, sizes = _cells(ids, [np.full(len(ids), np.nan), *columns])  # the key is stored as NULL
    starts = np.flatnonzero(np.diff(sizes.cumsum() // _PARCEL_BYTES, prepend=-1))
    return [
        _database(schema, ids[start:stop], cells[start:stop], sizes[start:stop])
        for start, stop in pairwise([*starts, len(ids)])
    ]


@lru_cache(maxsize=16)
def _schema(types: tuple[str, ...]) -> pa.Array:
    """The cell that declares the table."""
    fields = "".join(f", c{number} {kind}" for number, kind in enumerate(types))
    statement = f"CREATE TABLE {TABLE} (id INTEGER PRIMARY KEY NOT NULL{fields})"
    names = [pa.array([text]) for text in ("table", TABLE, TABLE)]
    return _cells(np.array([1]), [*names, np.array([_ROOT]), pa.array([statement])])[0]


# Records


def _cells(ids: np.ndarray, columns: Sequence[Column]) -> tuple[pa.Array, np.ndarray]:
    """Each row's cell, as if all fitted on a leaf, and the size of the record that ends it."""
    parts: list[tuple[pa.Array, pa.Array]] = []
    for is_text, group in groupby(columns, _is_text):
        alike = list(group)
        parts += map(_texts, alike) if is_text else [_numbers(alike)]
    types, bodies = zip(*parts, strict=True)
    head = _joint_sizes(types)
    head += _varint_bytes(head + _varint_bytes(head))  # it counts its own size too
    sizes = head + _joint_sizes(bodies)
    start = _varints(np.column_stack([sizes, ids, head]))
    return joined(start, *types, *bodies), sizes


def _is_text(column: Column) -> bool:
    return isinstance(column, pa.Array) and not pa.types.is_primitive(column.type)


def _texts(column: pa.Array) -> tuple[pa.Array, pa.Array]:
    kind = _TEXT if column.type in (pa.string(), pa.large_string()) else _BLOB
    bodies, present = column.cast(pa.large_binary()), np.ones(len(column), bool)
    if column.null_count:
        bodies, present = bodies.fill_null(b""), np.asarray(column.is_valid())
    types = np.where(present, kind + 2 * np.diff(offsets_of(bodies)), _NULL)
    return _varints(types[:, None]), bodies


def _numbers(columns: list[Column]) -> tuple[pa.Array, pa.Array]:
    """The serial types and the bodies of adjacent columns. Each takes as few bytes as in SQLite."""
    shape = len(columns), len(columns[0])
    words, types = np.empty(shape, np.int64), np.full(shape, _REAL, np.uint8)
    reals, integers = words.view(float), {}
    for number, column in enumerate(columns):
        if isinstance(column, pa.Array) and not pa.types.is_floating(column.type):
            reals[number] = np.where(column.is_null(), np.nan, 0.5)
            integers[number] = column.cast(pa.int64()).fill_null(0).to_numpy()
        elif (values := np.asarray(column)).dtype.kind == "f":
            reals[number] = values
        else:
            reals[number], integers[number] = 0.5, values
    gaps = np.isnan(reals)  # an integer's place holds a half, so that it is neither this nor whole
    whole = np.flatnonzero(np.trunc(reals) == reals)
    whole = whole[np.abs(reals.ravel()[whole]) < _INTEGER_LIMITS[-1]]
    for number, values in integers.items():
        words[number], types[number] = values, _integer_types(values)
    words.ravel()[whole] = values = reals.ravel()[whole].astype(np.int64)
    types.ravel()[whole] = _integer_types(values)
    types[gaps] = _NULL
    by_row = np.ascontiguousarray(types.T)
    return from_records(by_row), _ends(words.T, _BODY_BYTES.take(by_row))


def _integer_types(values: np.ndarray) -> np.ndarray:
    sized = 1 + np.searchsorted(_INTEGER_LIMITS, np.maximum(values, ~values), side="right")
    return np.where(values >> 1 == 0, _ZERO + values, sized)


def _varint_bytes(values: np.ndarray) -> np.ndarray:
    sizes = np.ones(values.shape, np.uint8)
    for bits in range(7, int(values.max()).bit_length(), 7):
        sizes += values >= 1 << bits
    return sizes


def _varints(values: np.ndarray) -> pa.Array:
    """Each row of numbers, seven bits to a byte. All bytes but a number's last have the eighth."""
    if values.max() < 0x80:
        return from_records(values.astype(np.uint8, order="C"))
    sizes, words = _varint_bytes(values), values & 0x7F
    for byte in range(1, sizes.max()):
        words |= (values >> 7 * byte & 0x7F | 0x80) << 8 * byte
    return _ends(words, sizes)


def _ends(words: np.ndarray, sizes: np.ndarray) -> pa.Array:
    """Each row of words as the last so many bytes of each, the highest first."""
    data = words.astype(">i8", order="C").view(np.uint8)
    offsets = np.zeros(len(words) + 1, np.int64)
    np.einsum("ij->i", sizes, dtype=np.int64).cumsum(out=offsets[1:])  # `sum` is slow on short rows
    return from_bytes(data.ravel()[_LAST_BYTES.take(sizes).view(bool).ravel()], offsets)


def _joint_sizes(arrays: Sequence[pa.Array]) -> np.ndarray:
    return np.diff(np.sum([offsets_of(array) for array in arrays], axis=0))


# Pages


def _database(schema: pa.Array, ids: np.ndarray, cells: pa.Array, sizes: np.ndarray) -> np.ndarray:
    """The pages: the schema, the root, the leaves unless there is one, and the overflow."""
    data, offsets = bytes_of(cells), offsets_of(cells)
    leaves = list(_leaves(offsets))
    on_leaf = _LEAST_ON_LEAF + (sizes - _LEAST_ON_LEAF) % (_PAGE - 4)
    spilt = sizes - np.where(on_leaf > _MOST_ON_LEAF, _LEAST_ON_LEAF, on_leaf)
    spilt[sizes <= _MOST_ON_LEAF] = 0
    overflow = -(-spilt // (_PAGE - 4))
    numbers = np.arange(len(leaves)) + _ROOT + (len(leaves) > 1)
    pages = np.zeros((numbers[-1] + overflow.sum(), _PAGE), np.uint8)  # page n is at n - 1

    _fill(pages[0], _LEAF, bytes_of(schema), offsets_of(schema), before=_FILE_HEAD)
    used = numbers[-1]
    for number, (start, stop) in zip(numbers, leaves, strict=True):
        if not spilt[start]:
            _fill(pages[number - 1], _LEAF, data, offsets[start : stop + 1])
            continue
        kept, rest = np.split(data[offsets[start] : offsets[stop]], [-spilt[start]])
        cell = np.r_[kept, _page_number(used + 1)]
        _fill(pages[number - 1], _LEAF, cell, np.array([0, len(cell)]))
        for at in range(0, len(rest), _PAGE - 4):
            used, following = used + 1, used + 2 if at + _PAGE - 4 < len(rest) else 0
            content = np.r_[_page_number(following), rest[at : at + _PAGE - 4]]
            pages[used - 1, : len(content)] = content
    if len(leaves) > 1:
        last_ids = _varints(ids[[stop - 1 for _, stop in leaves[:-1]], None])
        children = from_records(numbers[:-1].astype(">u4"))
        keys = joined(children, last_ids)
        last = _page_number(numbers[-1]).tobytes()
        _fill(pages[_ROOT - 1], _INTERIOR, bytes_of(keys), offsets_of(keys), after=last)
    return pages.ravel()


def _leaves(offsets: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first cell of each and the one after its last. A cell that overflows is alone."""
    taken, start = offsets + 2 * np.arange(len(offsets)), 0
    while start < len(offsets) - 1:
        stop = max(int(taken.searchsorted(taken[start] + _MOST_ON_LEAF, "right")) - 1, start + 1)
        yield start, stop
        start = stop


def _fill(
    page: np.ndarray,
    kind: int,
    data: np.ndarray,
    offsets: np.ndarray,
    before: bytes = b"",
    after: bytes = b"",
) -> None:
    """A page has its head, then where each cell starts, and at its end the cells."""
    starts = offsets[:-1] + (_PAGE - offsets[-1])
    head = before + struct.pack(">B2xHHx", kind, len(starts), starts[0]) + after
    head += starts.astype(">u2").tobytes()
    # Through a memoryview, since NumPy would give up the GIL and wait for it at each page.
    page.data[: len(head)] = head
    page.data[starts[0] :] = data.data[offsets[0] : offsets[-1]]


def _page_number(number: int) -> np.ndarray:
    return np.array([number], ">u4").view(np.uint8)
