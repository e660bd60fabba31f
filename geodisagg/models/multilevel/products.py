"""Products of a sparse matrix with a few columns, each row of which is held in vector registers.

Loops over so few numbers spend most of their time on starting and ending. Here a row is a few
LLVM vectors, so the kernels are compiled once for each multiple of `LANES` columns.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

from geodisagg.core.compiling import compiled

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_ALIGNMENT = 64  # bytes in a line of the cache
_intrinsic: Any = intrinsic  # its annotations count the first argument, which callers do not give


def padded(table: np.ndarray, fill: float = 0) -> np.ndarray:
    """A copy in single precision, whose last axis is filled up to a multiple of `LANES`."""
    count = table.shape[-1]
    wider = aligned_zeros(*table.shape[:-1], count + -count % LANES)
    wider[..., :count], wider[..., count:] = table, fill
    return wider


def aligned_zeros(*shape: int) -> np.ndarray:
    """An array in single precision, in which no vector straddles two lines of the cache."""
    size = 4 * math.prod(shape)
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(np.float32).reshape(shape)


def add_gathered(
    columns: np.ndarray, values: np.ndarray, source: np.ndarray, target: np.ndarray
) -> None:
    """Add to `target` the product of `source` with the matrix of `values` in `columns`."""
    _gather(columns, values, source, target, _vectors(source, target))


def add_scattered(
    columns: np.ndarray, values: np.ndarray, source: np.ndarray, target: np.ndarray
) -> None:
    """Add to `target` the product of `source` with that matrix transposed."""
    _scatter(columns, values, source, target, _vectors(source, target))


def _vectors(*tables: np.ndarray) -> tuple[int, ...]:
    """An item for each vector of a row: a tuple's length is known to the compiler."""
    count = tables[0].shape[1] // LANES
    for table in tables:
        if (
            table.dtype != np.float32
            or table.shape[1] != count * LANES
            or not table.flags.c_contiguous
        ):
            raise ValueError("The products need tables as `padded` gives them.")
    return (0,) * count


class _Row(numba.types.Type):
    """A table's row as so many vectors. One long vector would be split into single numbers."""

    def __init__(self, count: int) -> None:
        self.vectors = ir.ArrayType(_VECTOR, count)
        super().__init__(f"Row{count}")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, row.vectors)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, row: _Row) -> Any:
    """Of a table's row, where the first two arguments are the table and the row's number."""
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    number = context.cast(builder, arguments[1], signature.args[1], numba.intp)
    return builder.gep(builder.bitcast(table.data, row.vectors.as_pointer()), [number])


@_intrinsic
def _load(_: Any, table: Any, number: Any, vectors: Any) -> Any:
    row = _Row(len(vectors))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, row), align=4)

    return row(table, number, vectors), emit


@_intrinsic
def _store(_: Any, table: Any, number: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, row), align=4)

    return numba.void(table, number, row), emit


@_intrinsic
def _plus_multiple(_: Any, row: Any, factor: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, number, taken = arguments
        first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        for k in range(row.vectors.count):
            multiple = builder.fmul(factors, builder.extract_value(taken, k), flags=["contract"])
            added = builder.fadd(builder.extract_value(total, k), multiple, flags=["contract"])
            total = builder.insert_value(total, added, k)
        return total

    return row(row, numba.float32, other), emit


@compiled()
def _gather(columns: Any, values: Any, source: Any, target: Any, vectors: Any) -> None:
    for row in range(len(columns)):
        total = _load(target, row, vectors)
        for entry in range(columns.shape[1]):
            taken = _load(source, columns[row, entry], vectors)
            total = _plus_multiple(total, values[row, entry], taken)
        _store(target, row, total)


@compiled()
def _scatter(columns: Any, values: Any, source: Any, target: Any, vectors: Any) -> None:
    for row in range(len(columns)):
        taken = _load(source, row, vectors)
        for entry in range(columns.shape[1]):
            column = columns[row, entry]
            total = _load(target, column, vectors)
            _store(target, column, _plus_multiple(total, values[row, entry], taken))
