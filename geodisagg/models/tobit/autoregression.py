"""What the process ``u = ρ W u + ε`` implies for variances and for neighbours' correlations."""

import numba
import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from geodisagg.models.weights import RHO_LIMIT

_REACH = np.arctanh(RHO_LIMIT)
_NODES = chebyshev.chebpts1(28)
_NEIGHBOURS_PAIRED = 8


class Autoregression:
    """Parts of the covariance ``((I - ρW)' (I - ρW))⁻¹``, as smooth functions of ρ.

    They are exact at a few values of ρ and interpolated between, which serves every equation.

    Attributes
    ----------
    first, second
        The units of each pair of neighbours.
    """

    def __init__(self, weights: sparse.csr_array) -> None:
        self.first, self.second = sparse.triu(strongest_links(weights)).nonzero()
        units = np.arange(weights.shape[0])
        rows, columns = np.append(units, self.first), np.append(units, self.second)
        identity = sparse.eye_array(len(units), format="csr")
        inverse = SparseInverse((identity + weights).T @ (identity + weights))
        log_sd, angles = [], []
        for rho in np.tanh(_REACH * _NODES):
            spatial_filter = identity - rho * weights
            entries = inverse.entries(spatial_filter.T @ spatial_filter, rows, columns)
            sd, covariance = np.sqrt(entries[: len(units)]), entries[len(units) :]
            log_sd.append(np.log(sd))
            angles.append(np.arctanh(covariance / (sd[self.first] * sd[self.second])))
        self._log_sd, self._angles = (
            chebyshev.chebfit(_NODES, values, len(_NODES) - 1) for values in (log_sd, angles)
        )

    def log_sd(self, rho: float) -> np.ndarray:
        """For each unit, when ε has variance one."""
        return chebyshev.chebval(np.arctanh(rho) / _REACH, self._log_sd)

    def correlations(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, and their derivatives by ρ."""
        position = np.arctanh(rho) / _REACH
        r = np.tanh(chebyshev.chebval(position, self._angles))
        slope = chebyshev.chebval(position, chebyshev.chebder(self._angles))
        return r, slope * (1 - r**2) / (_REACH * (1 - rho**2))


def strongest_links(weights: sparse.csr_array) -> sparse.csr_array:
    """Each unit's strongest links, made mutual. Wide weights would otherwise give too many."""
    links = weights.tocoo()
    order = np.lexsort((links.col, -links.data, links.row))
    kept = order[np.arange(links.nnz) - weights.indptr[links.row[order]] < _NEIGHBOURS_PAIRED]
    one_way = sparse.csr_array(
        (np.ones(len(kept), bool), (links.row[kept], links.col[kept])), weights.shape
    )
    return one_way + one_way.T


class SparseInverse:
    """Entries of the inverses of positive definite matrices that are zero outside `pattern`."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        # SuperLU leaves out entries that cancel, and the recursion needs their places. In the
        # factor of a graph's Laplacian, nothing cancels.
        links = (pattern != 0).astype(float)
        factors = _factorise(sparse.diags_array(links.sum(axis=1) + 1e-6) - links, "MMD_AT_PLUS_A")
        self._rank = factors.perm_c
        self._lower = sparse.csc_array(factors.L).sorted_indices()

    def entries(self, matrix: sparse.sparray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """At places within the pattern."""
        order, inverse = np.argsort(self._rank), self._lower.copy()
        factors = _factorise(matrix[order][:, order], "NATURAL")
        lower = sparse.csc_array(factors.L).sorted_indices()[inverse.tocoo().coords]
        inverse.data = _takahashi(inverse.indptr, inverse.indices, lower, factors.U.diagonal())
        rows, columns = self._rank[rows], self._rank[columns]
        return inverse[np.maximum(rows, columns), np.minimum(rows, columns)]


def _factorise(matrix: sparse.sparray, ordering: str) -> SuperLU:
    return splu(
        sparse.csc_array(matrix), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


@numba.njit(cache=True)
def _takahashi(
    starts: np.ndarray, rows: np.ndarray, lower: np.ndarray, pivots: np.ndarray
) -> np.ndarray:
    """The inverse of ``L D L'`` on the pattern of L, by Takahashi's recursion."""
    inverse = np.zeros(len(lower))
    place = np.full(len(pivots), -1)
    for column in range(len(pivots) - 1, -1, -1):
        diagonal, end = starts[column], starts[column + 1]
        for entry in range(diagonal + 1, end):
            place[rows[entry]] = entry
        for entry in range(diagonal + 1, end):
            for known in range(starts[rows[entry]], starts[rows[entry] + 1]):
                other = place[rows[known]]
                if other >= 0:
                    inverse[other] -= inverse[known] * lower[entry]
                    if other != entry:
                        inverse[entry] -= inverse[known] * lower[other]
        inverse[diagonal] = 1 / pivots[column]
        for entry in range(diagonal + 1, end):
            inverse[diagonal] -= inverse[entry] * lower[entry]
            place[rows[entry]] = -1
    return inverse
