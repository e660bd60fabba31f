"""The nearest totals that add up across levels and fit the land, for blocks with few atoms.

Nested totals leave many shares undecided, which stalls the Newton steps of the general method.
But most conflicts lie between the totals alone. Without the land, the problem is a non-negative
least squares that falls apart by class, and is solved exactly. Where the land binds too, a linear
programme stands in for it.
"""

import numpy as np
import scipy
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from geodisagg.reconciliation.blocks import Block

MOST_SHARES = 20_000  # kinds x classes
MOST_CELLS = 10**6  # of one dense least squares
MANY_TOTALS = 100  # up to here, the general method is quick even where the land binds
FIRM = 1e5  # how much more a miss weighs in a total that may not move
SCALE = 1e6  # the block's area in the linear programme, whose tolerance of 1e-7 is absolute
BENDS = np.append(0, 2.0 ** np.arange(-11, 4))  # relative changes, between which cost is linear


def nearest_by_levels(block: Block, target: np.ndarray, movable: np.ndarray) -> np.ndarray | None:
    """Minimise ``Σ (total - target)² / target``, or give None to leave it to the general method.

    Each unit of the block must be a kind.
    """
    if block.lower.size > MOST_SHARES:
        return None
    nearest = _ignoring_land(block, target, movable)
    if nearest is not None and _on_land(block, nearest, np.zeros_like(movable)) is not None:
        return nearest
    return _on_land(block, target, movable) if len(target) > MANY_TOTALS else None


def _ignoring_land(block: Block, target: np.ndarray, movable: np.ndarray) -> np.ndarray | None:
    is_open = np.zeros((block.atom_count, block.lower.shape[1]), dtype=bool)
    np.logical_or.at(is_open, block.atom, block.upper > 0)
    matrix = sparse.csr_array(block.matrix)[:, np.flatnonzero(is_open)]
    weight = np.where(movable, 1, FIRM) * _size(block, target) ** -0.5
    count, labels = connected_components(matrix @ matrix.T, directed=False)
    nearest = np.zeros(len(target))
    for rows in (np.flatnonzero(labels == label) for label in range(count)):
        rows = rows[np.argsort(-weight[rows])]  # heavy rows first keep the QR accurate
        linked = matrix[rows]
        columns = np.unique(linked.indices)
        if len(rows) * len(columns) > MOST_CELLS:
            return None
        if len(columns):
            nearest[rows] = _least_squares(linked[:, columns].toarray(), target[rows], weight[rows])
    held = np.abs(nearest - target)[~movable] <= 1e-11 * block.magnitude[~movable]
    return nearest if held.all() and np.isfinite(nearest).all() else None


def _least_squares(counted: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The nearest sums of non-negative hectares, or NaN if they were not found."""
    # Redundant totals mislead `nnls`, so it sees only the space that the sums can reach.
    triangle, order = linalg.qr(counted, mode="r", pivoting=True)
    rank = (np.abs(triangle.diagonal()) > 1e-8).sum()
    weighted = weight[:, None] * counted
    basis = np.linalg.qr(weighted[:, order[:rank]])[0].T
    matrix, aim = basis @ weighted, basis @ (weight * target)
    try:
        hectares, miss = scipy.optimize.nnls(matrix, aim)
    except RuntimeError:
        return np.full(len(target), np.nan)
    is_true = abs(np.linalg.norm(matrix @ hectares - aim) - miss) <= 1e-10 * np.linalg.norm(aim)
    return counted @ hectares if is_true else np.full(len(target), np.nan)


def _on_land(block: Block, target: np.ndarray, movable: np.ndarray) -> np.ndarray | None:
    """The nearest totals of an allocation within the bounds, with the squares in straight pieces.

    None if the totals that may not move do not fit.
    """
    kinds, classes = block.lower.shape
    scale = SCALE / block.area.sum()
    area = scale * block.area
    atoms = sparse.csr_array((np.ones(kinds), (block.atom, np.arange(kinds))))
    counted = sparse.csr_array(block.matrix) @ sparse.kron(atoms, sparse.eye_array(classes))
    adding_up = sparse.kron(sparse.eye_array(kinds), np.ones((1, classes)))
    lower, upper = ((area[:, None] * bound).ravel() for bound in (block.lower, block.upper))

    # Each movable total has a piece for each slope, upward and downward.
    widths = np.outer(scale * _size(block, target)[movable], np.append(np.diff(BENDS), np.inf))
    slopes = np.tile(1.5 * np.append(BENDS[1:], 2 * BENDS[-1]), 2 * len(widths))
    each = sparse.eye_array(len(target), format="csc")[:, np.flatnonzero(movable)]
    pieces = sparse.kron(each, np.ones((1, len(BENDS))))
    found = scipy.optimize.linprog(
        np.concatenate([np.zeros(len(lower)), slopes]),
        A_eq=sparse.block_array([[counted, pieces, -pieces], [adding_up, None, None]]),
        b_eq=np.concatenate([scale * target, area]),
        bounds=np.column_stack(
            [np.append(lower, np.zeros(len(slopes))), np.append(upper, [widths, widths])]
        ),
    )
    return counted @ found.x[: len(lower)] / scale if found.success else None


def _size(block: Block, target: np.ndarray) -> np.ndarray:
    return np.maximum(target, 1e-9 * block.land)
