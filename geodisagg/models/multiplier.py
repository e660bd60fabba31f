"""The spatial multiplier ``(I - ρW)⁻¹``, held as sparse factors."""

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import splu


class Multiplier:
    """For ``|ρ| < 1`` and weights whose rows add up to at most one."""

    def __init__(self, weights: sparse.csr_array, rho: float) -> None:
        system = sparse.csc_array(sparse.eye_array(weights.shape[0]) - rho * weights)
        # The diagonal dominates, so there is no need to pivot, which would fill the factors.
        self._factors = splu(
            system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True}
        )

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._factors.solve(values)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self._factors.solve(values, "T")

    def diagonal(self) -> np.ndarray:
        """Exact, from the few entries of the inverse that lie on the pattern of the factors."""
        lower, upper = sparse.tril(self._factors.L, -1, "csr"), self._factors.U.tocsr()
        pivots = upper.diagonal()
        both = sparse.csr_array(lower + sparse.diags_array(1 / pivots) @ upper)
        both.sort_indices()
        places = sparse.csr_array((np.arange(both.nnz), both.indices, both.indptr), both.shape)
        below = sparse.tril(places, -1, "csc")
        found = _selected_inverse(
            both.indptr, both.indices, both.data, pivots, below.indptr, below.indices, below.data
        )
        return found[self._factors.perm_c]


@njit(cache=True, nogil=True)
def _selected_inverse(
    starts: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    pivots: np.ndarray,
    below_starts: np.ndarray,
    below_rows: np.ndarray,
    below_places: np.ndarray,
) -> np.ndarray:
    """Takahashi's recurrence, from the last row up, for unit triangular factors stored by row.

    ``below_*`` list the lower factor by column, with each entry's place in `factors`.
    """
    size = len(pivots)
    transposed = np.zeros(len(factors))  # the inverse's transpose, on the factors' pattern
    diagonal, upper_row, sums = np.empty(size), np.zeros(size), np.zeros(size)
    for i in range(size - 1, -1, -1):
        middle = starts[i] + np.searchsorted(columns[starts[i] : starts[i + 1]], i)
        for at in range(middle + 1, starts[i + 1]):
            upper_row[columns[at]], sums[columns[at]] = factors[at], 0.0
        for entry in range(below_starts[i], below_starts[i + 1]):
            row, place = below_rows[entry], below_places[entry]
            lower, product = factors[place], 0.0
            for at in range(place + 1, starts[row + 1]):
                product += upper_row[columns[at]] * transposed[at]
                sums[columns[at]] += lower * transposed[at]
            transposed[place] = -product
        diagonal[i] = 1 / pivots[i]
        for at in range(middle + 1, starts[i + 1]):
            transposed[at] = -sums[columns[at]]
            diagonal[i] -= factors[at] * transposed[at]
            upper_row[columns[at]] = 0.0
        transposed[middle] = diagonal[i]
    return diagonal
