"""The covariance of estimates, from the influence of units that depend on their neighbours.

Each unit's influence is summed over its periods, which allows any dependence over time. Over
space it is prewhitened (Andrews and Monahan 1992) and then summed over neighbourhoods.
"""

import numpy as np
from scipy import sparse

from geodisagg.models.tobit.autoregression import strongest_links

_STRONGEST_FILTER = 0.97


def spatial_covariance(influences: list[np.ndarray], weights: sparse.csr_array) -> np.ndarray:
    """The covariance of the column sums of all the blocks, each units x estimates."""
    whitened = np.hstack([_prewhitened(block, weights) for block in influences if block.size])
    units = len(whitened)
    near = (strongest_links(weights) + sparse.eye_array(units, dtype=bool)).astype(float)
    # The overlap of two units' neighbourhoods is a kernel that keeps the result positive.
    kernel_root = near @ sparse.diags_array(near.sum(axis=0) ** -0.5)
    sums = kernel_root @ whitened
    lost_by_centring = min(np.sum(kernel_root.sum(axis=1) ** 2) / units**2, 0.5)
    return sums.T @ sums / (1 - lost_by_centring)


def _prewhitened(influence: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Columns with the same sums, made of terms that neighbours hardly share."""
    centred = influence - influence.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    basis, sizes, _ = np.linalg.svd(centred / np.where(lengths > 0, lengths, 1), False)
    basis = basis[:, sizes > 1e-10]
    # Smooth and rough combinations need different filters, so separate them first.
    likeness = basis.T @ (weights @ basis)
    factors = basis @ np.linalg.eigh(likeness + likeness.T)[1]
    once = weights @ factors
    twice = weights @ once

    # The weakest filter that leaves no correlation with the neighbours' mean.
    constant = np.sum(factors * once, axis=0)
    linear = np.sum(once**2 + factors * twice, axis=0)
    square = np.sum(once * twice, axis=0)
    divisor = linear + np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0))
    strength = np.clip(2 * constant / np.maximum(divisor, 1e-12), 0, _STRONGEST_FILTER)

    reach, change = np.ones_like(factors), np.ones_like(factors)
    while change.mean(axis=0).max(initial=0) > 1e-6:
        change = strength * (weights.T @ change)
        reach += change
    return (reach * (factors - strength * once)) @ (factors.T @ centred)
