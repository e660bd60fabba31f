"""The covariance of estimates whose observations are dependent within clusters."""

import numpy as np
from scipy.sparse import coo_array


def clustered_covariance(influence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """From each observation's influence on each estimate. NaN if there is only one cluster."""
    rows, numbers = np.arange(len(clusters)), np.unique(clusters, return_inverse=True)[1]
    sums = coo_array((np.ones(len(rows)), (numbers, rows))) @ influence
    count = len(sums)
    return sums.T @ sums * (count / (count - 1) if count > 1 else np.nan)
