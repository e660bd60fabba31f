"""The linear system for a step in the multipliers of the totals."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

ROUNDING_RIDGE = 1e-14  # of the diagonal: redundant totals make the system singular


def step_solver(
    matrix: np.ndarray | sparse.csr_array, blocks: np.ndarray, ridge: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves ``(matrix blocks matrix' + ridge) step = residual``."""
    diagonals = matrix @ np.einsum("acc->ac", blocks).ravel()
    ridge = ridge + ROUNDING_RIDGE * diagonals
    if isinstance(matrix, np.ndarray):
        by_atom = matrix.reshape(len(matrix), *blocks.shape[:2]).swapaxes(0, 1)
        hessian = np.hstack(by_atom @ blocks) @ matrix.T + np.diag(ridge)
        unit = (diagonals + ridge) ** -0.5
        scaled = unit[:, None] * hessian * unit
        return lambda residual: unit * np.linalg.solve(scaled, unit * residual)
    atoms = np.arange(len(blocks) + 1)
    middle = sparse.bsr_array((blocks, atoms[:-1], atoms)).tocsr()
    hessian = matrix @ middle @ matrix.T + sparse.diags_array(ridge)
    return splu(hessian.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
