"""Inverses of sparse matrices, held as factors: ``(I - ρW)⁻¹`` and the covariances it gives."""

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


class Multiplier:
    """``(I - ρW)⁻¹``, for ``|ρ| < 1`` and weights whose rows add up to at most one."""

    def __init__(self, weights: sparse.csr_array, rho: float) -> None:
        self._factors = _factorise(sparse.eye_array(weights.shape[0]) - rho * weights)

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._factors.solve(values)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self._factors.solve(values, "T")

    def diagonal(self) -> np.ndarray:
        """Exact, from the few entries of the inverse that lie on the pattern of the factors."""
        packed = _packed(self._factors)
        return _Pattern(packed).inverse(packed.data).diagonal()[self._factors.perm_c]


class SparseInverse:
    """Entries of the inverses of positive definite matrices that are zero outside `pattern`."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        # SuperLU leaves out entries that cancel, and the recurrence needs their places. In the
        # factors of a graph's Laplacian, nothing cancels.
        links = (pattern != 0).astype(float)
        factors = _factorise(sparse.diags_array(links.sum(axis=1) + 1e-6) - links)
        self._rank = factors.perm_c
        packed = _packed(factors)
        self._pattern, self._places = _Pattern(packed), packed.nonzero()

    def entries(self, matrix: sparse.sparray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """At places within the pattern."""
        order = np.argsort(self._rank)
        packed = _packed(_factorise(matrix[order][:, order], "NATURAL"))
        values = packed.data if packed.nnz == len(self._places[0]) else packed[self._places]
        return self._pattern.inverse(values)[self._rank[rows], self._rank[columns]]


def _factorise(matrix: sparse.sparray, ordering: str = "MMD_AT_PLUS_A") -> SuperLU:
    """Without pivoting, which would fill the factors and which these matrices do not need."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), ordering, diag_pivot_thresh=0, relax=1, options=options)


def _packed(factors: SuperLU) -> sparse.csr_array:
    """``L D U`` in one matrix: the pivots D on the diagonal, between unit triangular L and U."""
    pivots, upper = factors.U.diagonal(), factors.U.tocsr()
    packed = factors.L.tocsr() + sparse.diags_array(1 / pivots) @ upper
    packed.sort_indices()
    packed.setdiag(pivots)
    return sparse.csr_array(packed)


class _Pattern:
    """The places at which Takahashi's recurrence gives an inverse. They include its factors'."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._starts, self._columns = matrix.indptr, matrix.indices
        self._below = sparse.tril(self._filled(np.arange(matrix.nnz)), -1, "csc")

    def inverse(self, packed: np.ndarray) -> sparse.csr_array:
        """Its transpose, from the values of `_packed` at these places."""
        # Unsigned indices spare the inner loop a test for negative ones.
        rows = self._starts, self._columns.astype(np.uint32)
        below = self._below.indptr, self._below.indices, self._below.data
        return self._filled(_takahashi(packed, *rows, *below))

    def _filled(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self._columns, self._starts))


@njit(cache=True, nogil=True)
def _takahashi(
    factors: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    below_starts: np.ndarray,
    below_rows: np.ndarray,
    below_places: np.ndarray,
) -> np.ndarray:
    """The recurrence, from the last row up, for factors stored by row.

    ``below_*`` list the lower factor by column, with each entry's place in `factors`.
    """
    size = len(starts) - 1
    transposed, upper_row, sums = np.zeros(len(factors)), np.zeros(size), np.zeros(size)
    for i in range(size - 1, -1, -1):
        middle = starts[i] + np.searchsorted(columns[starts[i] : starts[i + 1]], i)
        for at in range(middle + 1, starts[i + 1]):
            upper_row[columns[at]], sums[columns[at]] = factors[at], 0.0
        for entry in range(below_starts[i], below_starts[i + 1]):
            place, end = below_places[entry], starts[below_rows[entry] + 1]
            lower, product = factors[place], 0.0
            for at in range(np.uint64(place + 1), np.uint64(end)):
                column, known = columns[at], transposed[at]
                product += upper_row[column] * known
                sums[column] += lower * known
            transposed[place] = -product
        transposed[middle] = 1 / factors[middle]
        for at in range(middle + 1, starts[i + 1]):
            transposed[at] = -sums[columns[at]]
            transposed[middle] -= factors[at] * transposed[at]
            upper_row[columns[at]] = 0.0
    return transposed
