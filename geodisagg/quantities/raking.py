"""Scale amounts until they meet sums over zones and groups, which may nest or cross."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from geodisagg.totals.placement import incidence, label_atoms

_MOST_SWEEPS = 2000
_MET = 1e-10


class Sum(Protocol):
    @property
    def units(self) -> np.ndarray: ...

    @property
    def classes(self) -> tuple[str, ...]: ...


class Cells:
    """A cell is one class in one atom, which is the units that lie in the same zones."""

    def __init__(self, unit_count: int, zones: Iterable[np.ndarray], classes: Iterable[str]):
        distinct = {id(units): units for units in zones}
        self.atom = label_atoms(unit_count, distinct.values())
        self.column = {name: k for k, name in enumerate(classes)}
        self.shape = int(self.atom.max()) + 1, len(self.column)
        self._zones = distinct  # kept, so that their ids stay their own
        self._atoms = {key: np.unique(self.atom[units]) for key, units in distinct.items()}

    def atoms_of(self, units: np.ndarray) -> np.ndarray:
        return self._atoms[id(units)]

    def summed(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        """Atoms x classes, from each class's values by unit."""
        return np.column_stack([np.bincount(self.atom, one, self.shape[0]) for one in columns])

    def matrix(self, sums: Sequence[Sum]) -> sparse.csr_array:
        """Sums x cells: one where the sum counts the cell."""
        rows = [
            np.add.outer(
                self.atoms_of(one.units) * self.shape[1],
                np.array([self.column[name] for name in one.classes], dtype=np.intp),
            ).ravel()
            for one in sums
        ]
        return incidence(rows, self.shape[0] * self.shape[1])


def rows_of(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The inverse of `incidence`."""
    return np.split(matrix.indices, matrix.indptr[1:])[:-1]


class Remainders(NamedTuple):
    """Each sum less the sums within it. ``innermost`` tells which have none within."""

    matrix: sparse.csr_array
    targets: np.ndarray
    innermost: np.ndarray

    def parts_of(self, whole: sparse.csr_array) -> np.ndarray:
        """How many remainders each of the original sums consists of."""
        return (whole @ (self.matrix.T @ (1 / np.diff(self.matrix.indptr).clip(1)))).round()


def remainders(matrix: sparse.csr_array, targets: np.ndarray) -> Remainders:
    """Nested sums then share no cell, and where they disagree the finer one holds."""
    cells, left = rows_of(matrix), targets.astype(float)
    sizes = np.diff(matrix.indptr)
    rank = np.argsort(np.argsort(sizes, kind="stable"))
    shared = (matrix @ matrix.T).tocoo()
    within = (shared.data == sizes[shared.col]) & (rank[shared.col] < rank[shared.row])
    outer, inner = shared.row[within], shared.col[within]
    order = np.lexsort((rank[inner], rank[outer]))
    innermost = np.ones(len(cells), dtype=bool)
    for wide, part in zip(outer[order], inner[order], strict=True):
        taken = np.isin(cells[wide], cells[part], assume_unique=True)
        if 0 < len(cells[part]) == taken.sum():
            cells[wide], left[wide] = cells[wide][~taken], left[wide] - left[part]
            innermost[wide] = False
            left[wide] = max(left[wide], 0)
    return Remainders(incidence(cells, matrix.shape[1]), left, innermost)


def rake(start: np.ndarray, sums: Remainders) -> np.ndarray:
    """The amounts nearest to `start`, in relative entropy, that meet the sums.

    A sum that has nothing to scale is passed over.
    """
    amounts = start.astype(float).ravel()
    batches = [(sums.matrix[rows], sums.targets[rows]) for rows in _disjoint(sums.matrix)]
    for _ in range(_MOST_SWEEPS if len(batches) > 1 else 1):
        before = amounts.copy()
        for matrix, targets in batches:
            held = matrix @ amounts
            factors = np.divide(targets, held, out=np.ones(len(held)), where=held > 0)
            amounts[matrix.indices] *= np.repeat(factors, np.diff(matrix.indptr))
        if np.allclose(amounts, before, rtol=_MET, atol=0):
            break
    return amounts.reshape(start.shape)


def _disjoint(matrix: sparse.csr_array) -> list[np.ndarray]:
    """Batches of rows that share no column. The narrowest rows come last."""
    if np.bincount(matrix.indices).max(initial=0) <= 1:
        return [np.arange(matrix.shape[0])]
    cells = rows_of(matrix)
    depth, batch = np.zeros(matrix.shape[1], dtype=int), np.zeros(len(cells), dtype=int)
    for row in np.argsort(np.diff(matrix.indptr), kind="stable"):
        batch[row] = depth[cells[row]].max(initial=0)
        depth[cells[row]] = batch[row] + 1
    return [np.flatnonzero(batch == number) for number in range(batch.max(), -1, -1)]
