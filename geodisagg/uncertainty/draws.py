"""Random maps that add up, keep within the bounds and meet the totals."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from geodisagg.errors import GeodisaggError, InputError
from geodisagg.reconciliation.blocks import Block
from geodisagg.reconciliation.dual import maximise
from geodisagg.reconciliation.feasibility import NEGLIGIBLE
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.intervals import CONCENTRATIONS
from geodisagg.uncertainty.spread import (
    AT_BOUND,
    TINY,
    Spread,
    labelled,
    spreads,
)

WIDENINGS = 8
TRACE = 1e-3  # of each reconciled share stays in a draw, so that any total can still be met


class Sampler:
    """Draws each unit of a block by itself, and then scales the block to its totals."""

    def __init__(self, spread: Spread, sd: np.ndarray) -> None:
        self.spread, self.sd = spread, sd
        self.dispersion = _dispersion_behind(spread, sd**2)
        # Scaling moves a total in proportion to its hectares and not to its variance, so the
        # variance of an inexact total is converted to that measure.
        variance = spread.covariance_of_totals(self.dispersion).diagonal()
        response = spread.block.by_total(spread.shares * (1 - spread.shares)).clip(0)
        self.looseness = spread.total_sd**2 * (response + 1e-9) / (variance + 1e-9)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The shares of the block's units."""
        spread, block = self.spread, self._pinned_block()
        loose = TRACE * spread.shares
        for piece in spread.pieces():
            own, weight = piece.weights(self.dispersion)
            reach = block.upper[piece.rows] - piece.floor
            # The totals will narrow a draw, but a bound has to be drawn within.
            bounded = (reach < piece.room - AT_BOUND) & (piece.free > 0)
            variance = np.where(bounded, self.sd[piece.rows] ** 2, own * (1 - weight))
            free = _break_sticks(piece.free, variance, np.where(bounded, reach, np.inf), rng)
            loose[piece.rows] += (1 - TRACE) * (piece.floor + free)
        target = np.maximum(rng.normal(spread.allocated, spread.total_sd), 0)
        solution = maximise(block, loose, None, target, self.looseness)
        if not (np.abs(solution.residual) <= NEGLIGIBLE * block.magnitude).all():
            raise GeodisaggError(
                f"A draw misses a total by {np.abs(solution.residual).max():.3g} ha. "
                "Try another seed."
            )
        return solution.shares

    def _pinned_block(self) -> Block:
        """The block with bounds by unit, which hold every share that has no spread in place."""
        block, shares, known = self.spread.block, self.spread.shares, self.sd == 0
        return replace(
            block,
            kind=np.arange(len(shares)),
            atom=block.atom[block.kind],
            lower=np.where(known, shares, block.lower[block.kind]),
            upper=np.where(known, shares, block.upper[block.kind]),
        )


def _dispersion_behind(spread: Spread, variance: np.ndarray) -> np.ndarray:
    """The dispersion that the totals narrow to the given variance."""
    dispersion = np.minimum(variance / np.maximum(spread.shares * (1 - spread.shares), TINY), 1)
    for _ in range(WIDENINGS):
        narrowed = spread.variance(dispersion)
        ratio = np.divide(variance, narrowed, out=np.ones_like(variance), where=narrowed > 0)
        dispersion = np.minimum(dispersion * ratio, 1)
    return dispersion


def _break_sticks(
    means: np.ndarray, variances: np.ndarray, reaches: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A generalised Dirichlet draw (Connor and Mosimann 1969), with a variance for each class.

    Classes with a finite reach take a beta-distributed part of it. Then, from the smallest class
    up, each takes a beta-distributed part of what is left.
    """
    order = np.argsort(means + (np.isinf(reaches) & (means > 0)), axis=1)
    columns = (np.take_along_axis(array, order, axis=1).T for array in (means, variances, reaches))
    left = means.sum(axis=1)
    left_mean, left_square = left.copy(), left**2
    taken = np.zeros(means.shape[::-1])
    for part, *column in zip(taken[:-1], *columns, strict=False):
        some = np.flatnonzero(column[0])
        mean, variance, reach = (values[some] for values in column)
        bounded = np.isfinite(reach)
        first = np.minimum(mean / np.where(bounded, reach, left_mean[some]), 1 - AT_BOUND)
        second = (mean**2 + variance) / np.where(bounded, reach**2, left_square[some])
        widest = first * (1 - first)
        concentration = np.clip(widest / np.maximum(second - first**2, TINY) - 1, *CONCENTRATIONS)
        fraction = rng.beta(first * concentration, (1 - first) * concentration)
        part[some] = np.minimum(fraction * np.where(bounded, reach, left[some]), left[some])
        left -= part
        left_square[some] = np.where(
            bounded,
            left_square[some] - 2 * left_mean[some] * mean + mean**2 + variance,
            left_square[some] * ((1 - first) ** 2 + widest / (concentration + 1)),
        )
        left_mean[some] -= mean
    taken[-1] = left
    drawn = np.empty_like(means)
    np.put_along_axis(drawn, order, taken.T, axis=1)
    return drawn


def draws(
    shares: pd.DataFrame,
    area: pd.Series,
    conditions: Conditions,
    sd: pd.DataFrame,
    n: int,
    seed: int,
) -> Iterator[pd.DataFrame]:
    """Possible maps, one at a time. The arguments are checked at once."""
    for name, value in (("n", n), ("seed", seed)):
        if not (isinstance(value, Integral) and value >= 0):
            raise InputError(f"{name} cannot be {value!r}. Give a whole number of zero or more.")
    sds, rng = conditions.values("sd", sd), np.random.default_rng(seed)
    samplers = [Sampler(each, sds[each.block.rows]) for each in spreads(shares, area, conditions)]

    def draw() -> pd.DataFrame:
        drawn = np.empty(shares.shape)
        for sampler in samplers:
            drawn[sampler.spread.block.rows] = sampler.draw(rng)
        return labelled(drawn, conditions, shares)

    return (draw() for _ in range(n))
