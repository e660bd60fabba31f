"""Intervals for shares that are often exactly nothing or everything."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv

from geodisagg.errors import InputError
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.spread import (
    Piece,
    field_count,
    labelled,
    spreads,
)

CONCENTRATIONS = (1e-3, 1e7)  # beyond these, a beta distribution is two points or one


def interval(
    piece: Piece, sd: np.ndarray, field_ha: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each share's interval, which always holds the share itself.

    A share is beta-distributed between its floor and ceiling. Less than half a field counts as
    none, which gives either end a probability of its own, as in a beta-binomial distribution.
    """
    span = piece.ceiling - piece.floor
    varies = (sd > 0) & (piece.ceiling > piece.shares)
    half_field = np.broadcast_to(0.5 / field_count(piece.area, field_ha), span.shape)[varies]
    span, floor = span[varies], piece.floor[varies]
    ends = beta_interval(
        piece.free[varies] / span, sd[varies] / span, np.minimum(half_field / span, 0.5), level
    )
    lower, upper = piece.shares.copy(), piece.shares.copy()
    lower[varies] = np.minimum(floor + span * ends[0], lower[varies])
    upper[varies] = np.maximum(floor + span * ends[1], upper[varies])
    return lower, np.minimum(upper, piece.ceiling)


def beta_interval(mean: np.ndarray, sd: np.ndarray, edge: np.ndarray, level: float) -> np.ndarray:
    """Equal tails, unless an end of the range outweighs its tail: the other then gets both."""
    ends = np.zeros((2, len(mean)))
    present = mean > (1 - level) / 2 * edge  # Markov's inequality settles the many rare classes
    mean, sd, edge = mean[present], sd[present], edge[present]
    concentration = np.clip(mean * (1 - mean) / sd**2 - 1, *CONCENTRATIONS)
    a, b = mean * concentration, (1 - mean) * concentration
    nothing, everything = betainc(a, b, edge), betainc(b, a, edge)
    tail = (1 - level) / 2
    at_an_end = np.maximum(nothing, everything) > tail
    below = np.where(at_an_end, np.where(nothing >= everything, 0, 2 * tail), tail)
    for end, probability in zip(ends, (below, below + level), strict=True):
        quantile = (probability > nothing).astype(float)
        inside = (probability > nothing) & (probability < 1 - everything)
        quantile[inside] = betaincinv(a[inside], b[inside], probability[inside])
        end[present] = quantile
    return ends


def check_level(name: str, level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"{name} cannot be {level!r}. Give a number between 0 and 1, such as 0.9.")


def intervals(
    shares: pd.DataFrame, area: pd.Series, conditions: Conditions, sd: pd.DataFrame, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The lower and upper ends of each share's interval."""
    check_level("level", level)
    sds, field_ha = conditions.values("sd", sd), float(conditions.field_ha)
    lower, upper = np.empty(shares.shape), np.empty(shares.shape)
    for spread in spreads(shares, area, conditions):
        for piece in spread.pieces():
            rows = spread.block.rows[piece.rows]
            lower[rows], upper[rows] = interval(piece, sds[rows], field_ha, level)
    return labelled(lower, conditions, shares), labelled(upper, conditions, shares)
