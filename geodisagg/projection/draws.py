"""The part of land-use change that no model foresees, as random draws."""

import numpy as np

_KEPT = 1e-6  # of the expected shares, so that the solver can still meet every target


def whole_parcels(shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One end use for each parcel, with its shares as the chances."""
    reached = shares.cumsum(axis=1)
    end = (reached <= rng.random((len(shares), 1)) * reached[:, -1:]).sum(axis=1)
    return np.eye(shares.shape[1])[end]


def scattered(
    shares: np.ndarray, use: np.ndarray, scatter: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Shares with the given means p, and variances of about ``scatter · p (1 - p)``.

    Each change takes a beta-distributed part of what the changes before it have left.
    """
    drawn, left, expected_left = np.zeros(shares.shape), np.ones(len(use)), np.ones(len(use))
    for end in range(shares.shape[1]):
        rows = np.flatnonzero((use != end) & (shares[:, end] > 0))
        mean = (shares[rows, end] / expected_left[rows].clip(1e-12)).clip(1e-12, 1 - 1e-12)
        size = 1 / scatter[use[rows], end] - 1
        drawn[rows, end] = left[rows] * rng.beta(mean * size, (1 - mean) * size)
        left[rows] -= drawn[rows, end]
        expected_left[rows] -= shares[rows, end]
    drawn[np.arange(len(use)), use] = left
    return (1 - _KEPT) * drawn + _KEPT * shares
