"""Random maps that add up, keep within the bounds and meet the totals."""

import numpy as np

from geodisagg.errors import GeodisaggError
from geodisagg.reconciliation.dual import maximise
from geodisagg.reconciliation.feasibility import NEGLIGIBLE
from geodisagg.reconciliation.uncertainty.intervals import CONCENTRATIONS
from geodisagg.reconciliation.uncertainty.spread import TINY, Piece, Spread

WIDENINGS = 8
TRACE = 1e-3  # of each reconciled share stays in a draw, so that any total can still be met


class Sampler:
    """Draws each unit of a block by itself, and then scales the block to its totals."""

    def __init__(self, spread: Spread, sd: np.ndarray) -> None:
        self.spread = spread
        self.dispersion = _dispersion_behind(spread, sd**2)
        self.block = spread.block.closing((spread.allocated == 0) & (spread.total_sd == 0))
        # Scaling moves a total in proportion to its hectares and not to its variance, so the
        # variance of an inexact total is converted to that measure.
        variance = spread.covariance_of_totals(self.dispersion).diagonal()
        response = self.block.by_total(spread.shares * (1 - spread.shares)).clip(0)
        self.looseness = spread.total_sd**2 * (response + 1e-9) / (variance + 1e-9)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The shares of the block's units."""
        spread = self.spread
        loose = TRACE * spread.shares
        for piece in spread.pieces():
            loose[piece.rows] += (1 - TRACE) * _break_sticks(piece, self.dispersion, rng)
        target = np.maximum(rng.normal(spread.allocated, spread.total_sd), 0)
        solution = maximise(self.block, loose, None, target, self.looseness)
        if not (np.abs(solution.residual) <= NEGLIGIBLE * self.block.magnitude).all():
            raise GeodisaggError(
                f"A draw misses a total by {np.abs(solution.residual).max():.3g} ha. "
                "Try another seed."
            )
        return solution.shares


def _dispersion_behind(spread: Spread, variance: np.ndarray) -> np.ndarray:
    """The dispersion that the totals narrow to the given variance."""
    dispersion = np.minimum(variance / np.maximum(spread.shares * (1 - spread.shares), TINY), 1)
    for _ in range(WIDENINGS):
        narrowed = spread.variance(dispersion)
        ratio = np.divide(variance, narrowed, out=np.ones_like(variance), where=narrowed > 0)
        dispersion = np.minimum(dispersion * ratio, 1)
    return dispersion


def _break_sticks(piece: Piece, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A generalised Dirichlet draw (Connor and Mosimann 1969), with a variance for each class.

    From the smallest class up, each takes a beta-distributed part of what is left.
    """
    own, weight = piece.weights(dispersion)
    order = np.argsort(piece.free, axis=1)
    means = np.take_along_axis(piece.free, order, axis=1).T
    squares = means**2 + np.take_along_axis(own * (1 - weight), order, axis=1).T
    left = piece.room[:, 0].copy()
    left_mean, left_square = left.copy(), left**2
    taken = np.zeros(means.shape)
    for part, mean, square in zip(taken[:-1], means, squares, strict=False):
        some = np.flatnonzero(mean)
        first = mean[some] / left_mean[some]
        widest = first * (1 - first)
        excess = np.maximum(square[some] / left_square[some] - first**2, TINY)
        concentration = np.clip(widest / excess - 1, *CONCENTRATIONS)
        part[some] = left[some] * rng.beta(first * concentration, (1 - first) * concentration)
        left -= part
        left_mean -= mean
        left_square[some] *= (1 - first) ** 2 + widest / (concentration + 1)
    taken[-1] = left
    drawn = np.empty_like(piece.free)
    np.put_along_axis(drawn, order, taken.T, axis=1)
    return piece.floor + drawn
