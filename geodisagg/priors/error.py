"""The error of shares that come without one: a fraction of the most it could be, ``p (1 - p)``."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

ASSUMED_ERROR = 0.1
"""Where no survey can measure it: a share is taken to be as sure as one counted on ten points."""

FEWEST_POINTS = 100
_PLAUSIBLE_ERRORS = (0.01, 0.5)


def variance_of(shares: pd.DataFrame, error: float | pd.Series) -> pd.DataFrame:
    """``error · p (1 - p)``, with one error for all units or one for each."""
    return (shares * (1 - shares)).mul(error, axis="index")


def measured_error(points: pd.DataFrame, predicted: pd.DataFrame) -> float:
    """The correlation of the residuals of each point and its nearest neighbour on its cover.

    Neighbours share the error of the prediction but not their luck, so the mean product of their
    residuals estimates the variance of that error.
    """
    if len(points) < FEWEST_POINTS:
        return ASSUMED_ERROR
    observed = points["class"].to_numpy()[:, None] == predicted.columns.to_numpy()
    residuals = observed - predicted.to_numpy()
    places = points[["x", "y"]].to_numpy()
    shared = total = 0.0
    for members in points.groupby("cover").indices.values():
        if len(members) > 1:
            pair = members[KDTree(places[members]).query(places[members], k=2)[1]]
            neighbours = np.where(pair[:, 0] == members, pair[:, 1], pair[:, 0])
            shared += (residuals[members] * residuals[neighbours]).sum()
            total += (residuals[members] ** 2).sum()
    return float(np.clip(shared / total, *_PLAUSIBLE_ERRORS)) if total > 0 else ASSUMED_ERROR
