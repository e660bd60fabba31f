"""Gather groups of units into batches of a size that suits a task."""

import numpy as np
import pandas as pd

BATCH_VALUES = 2**19
"""Units times classes in a batch, unless one group has more."""


def in_batches(group: np.ndarray, classes: int) -> np.ndarray:
    """Number the units by batch. The batches depend on the study alone, not on the workers."""
    sizes = np.bincount(group) * classes
    count = -(-sizes.sum() // BATCH_VALUES)
    count += count % 2 * (count > 1)  # an odd one would leave a laptop's second core idle
    middles = sizes.cumsum() - sizes / 2
    return pd.factorize(middles * count // sizes.sum())[0][group]


def in_slices(count: int, width: int) -> list[slice]:
    """Batches of `count` rows or columns of `width` numbers, where each is treated by itself."""
    step = max(BATCH_VALUES // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def positions_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """The ascending positions at which each of the codes 0, 1, ... occurs."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
