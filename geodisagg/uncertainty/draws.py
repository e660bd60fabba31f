"""Random maps that add up, keep within the bounds and meet the totals."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from geodisagg.core.runner import Runner
from geodisagg.errors import GeodisaggError, InputError
from geodisagg.io import scratch
from geodisagg.reconciliation.blocks import Block
from geodisagg.reconciliation.dual import maximise
from geodisagg.reconciliation.feasibility import NEGLIGIBLE
from geodisagg.reconciliation.seasons import LEAST_OPEN
from geodisagg.uncertainty.fields import shifted
from geodisagg.uncertainty.intervals import CONCENTRATIONS
from geodisagg.uncertainty.spread import AT_BOUND, TINY, Spread
from geodisagg.uncertainty.sums import MapError
from geodisagg.uncertainty.zones import StudyError

WIDENINGS = 8
TRACE = 1e-3  # of each reconciled share stays in a draw, so that any total can still be met


def draws(error: StudyError, n: int, seed: int, runner: Runner) -> Iterator[pd.DataFrame]:
    """Possible maps, one at a time. The arguments are checked, and `runner` is used, at once.

    The fields are drawn for the whole map, and the batches then take their turns.
    """
    for name, value in (("n", n), ("seed", seed)):
        if not (isinstance(value, Integral) and value >= 0):
            raise InputError(f"{name} cannot be {value!r}. Give a whole number of zero or more.")
    whole, shelf, batches = error.map, scratch.Shelf(), error.map.batches()
    prepared = runner.for_tasks(len(batches)).in_order(SeasonSamplers, map(error.at, batches))
    samplers = list(map(shelf.put, prepared))
    streams = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    variance = pd.DataFrame(error.fields.variance, columns=whole.conditions.classes)
    seasons = [
        (replace(error.fields, variance=variance[own].to_numpy()), rng)
        for own, rng in zip(samplers[0]().classes, streams, strict=False)
    ]

    def draw() -> pd.DataFrame:
        drawn = [(fields.draw(rng), rng) for fields, rng in seasons]
        pieces = (
            (whole.positions(rows), take().draw([(field[rows], rng) for field, rng in drawn]))
            for rows, take in zip(batches, samplers, strict=True)
        )
        return scratch.from_rows(pieces, *whole.shares.axes)

    return (draw() for _ in range(n))


class SeasonSamplers:
    """Draws each season of a batch."""

    def __init__(self, error: StudyError) -> None:
        self.seasons, errors = error.map.seasons, error.by_season().each
        self.each, self.classes = list(map(MapSampler, errors)), [one.classes for one in errors]

    def draw(self, fields: list[tuple[np.ndarray, np.random.Generator]]) -> pd.DataFrame:
        """From each season's fields, and its own stream of chance."""
        tables = [
            pd.DataFrame(sampler.draw(*given), columns=classes, copy=False)
            for sampler, given, classes in zip(self.each, fields, self.classes, strict=True)
        ]
        if self.seasons.second and self.seasons.permanent:
            tables[1] = self._fitted(tables[1], self.seasons.taken(tables[0]).to_numpy())
        return self.seasons.join(tables)

    def _fitted(self, second: pd.DataFrame, taken: np.ndarray) -> pd.DataFrame:
        """Move a draw of the second season to the land that this draw of the main one leaves."""
        drawn = second.to_numpy(copy=True)
        for block in (sampler.spread.block for sampler in self.each[1].samplers):
            own, lower, upper = drawn[block.rows], block.lower[block.kind], block.upper[block.kind]
            target, was_open = block.by_total(own), np.maximum(1 - lower[:, -1], LEAST_OPEN)
            lower[:, -1] = np.minimum(taken[block.rows], 1 - lower[:, :-1].sum(axis=1))
            upper[:, :-1] *= own[:, :-1] > 0
            own[:, :-1] *= ((1 - lower[:, -1]) / was_open)[:, None]
            own[:, -1] = np.maximum(1 - own[:, :-1].sum(axis=1), TINY)
            by_unit = block.with_bounds(lower, upper)
            drawn[block.rows] = scaled_to_totals(by_unit, own, target, np.zeros(len(target)))
        return pd.DataFrame(drawn, *second.axes)


class MapSampler:
    """Draws the blocks of one season. It keeps only what that needs of the map's error."""

    def __init__(self, error: MapError) -> None:
        blocks = zip(error.spreads, error.drawn_atom_variances, strict=True)
        self.samplers = [Sampler(spread, error, variance) for spread, variance in blocks]
        self.centring = error.centring

    def draw(self, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Units x classes, given a draw of their fields."""
        drawn, field = np.empty(field.shape), self.centring.of(field)
        for sampler in self.samplers:
            drawn[sampler.spread.block.rows] = sampler.draw(field, self.centring.variance, rng)
        return drawn


class Sampler:
    """Moves a block's shares by the fields, draws each unit by itself, and scales to the totals."""

    def __init__(self, spread: Spread, error: MapError, atom_variance: np.ndarray) -> None:
        rows = spread.block.rows
        self.spread, self.own, self.known = spread, error.own[rows], error.sd[rows] == 0
        # The fields leave a share less room to vary in, so own chance takes more of that room.
        room = np.maximum(spread.shares * (1 - spread.shares), TINY)
        left = np.maximum(1 - error.shared[rows] / room, AT_BOUND)
        self.dispersion = np.minimum(_dispersion_behind(spread, self.own) / left, 1)
        self.order = np.argsort(spread.block.area @ spread.shares, kind="stable")
        # Scaling moves a total in proportion to its hectares and not to its variance, so the
        # variance of an inexact total is converted to that measure.
        variance = spread.covariance_of_totals(self.dispersion).diagonal()
        variance = variance + spread.variance_of_totals(atom_variance)
        response = spread.block.by_total(spread.shares * (1 - spread.shares)).clip(0)
        self.looseness = spread.total_sd**2 * (response + 1e-9) / (variance + 1e-9)

    def draw(self, field: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The shares of the block's units, given all units' `field` and its variance `size`."""
        spread, block = self.spread, self._pinned_block()
        loose = TRACE * spread.shares
        for piece in spread.pieces():
            reach, rows = block.upper[piece.rows] - piece.floor, block.rows[piece.rows]
            # The totals will narrow a draw, but a bound has to be drawn within.
            bounded = (reach < piece.room - AT_BOUND) & (piece.free > 0)
            reach = np.where(bounded, reach, np.inf)
            moved = _moved(piece.free, reach, field[rows], size[rows], self.order)
            own, weight = piece._replace(free=moved).weights(self.dispersion)
            variance = np.where(bounded, self.own[piece.rows], own * (1 - weight))
            free = _break_sticks(moved, variance, np.where(moved > 0, reach, np.inf), rng)
            loose[piece.rows] += (1 - TRACE) * (piece.floor + free)
        target = np.maximum(rng.normal(spread.allocated, spread.total_sd), 0)
        return scaled_to_totals(block, loose, target, self.looseness)

    def _pinned_block(self) -> Block:
        """The block with bounds by unit, which hold every share that has no spread in place."""
        block, shares, known = self.spread.block, self.spread.shares, self.known
        return block.with_bounds(
            lower=np.where(known, shares, block.lower[block.kind]),
            upper=np.where(known, shares, block.upper[block.kind]),
        )


def scaled_to_totals(
    block: Block, shares: np.ndarray, target: np.ndarray, looseness: np.ndarray
) -> np.ndarray:
    solution = maximise(block, shares, None, target, looseness)
    if not (np.abs(solution.residual) <= NEGLIGIBLE * block.magnitude).all():
        raise GeodisaggError(
            f"A draw misses a total by {np.abs(solution.residual).max():.3g} ha. Try another seed."
        )
    return solution.shares


def _dispersion_behind(spread: Spread, variance: np.ndarray) -> np.ndarray:
    """The dispersion that the totals narrow to the given variance."""
    variance = variance.astype(float)
    dispersion = np.minimum(variance / np.maximum(spread.shares * (1 - spread.shares), TINY), 1)
    for _ in range(WIDENINGS):
        narrowed = spread.variance(dispersion)
        ratio = np.divide(variance, narrowed, out=np.ones_like(variance), where=narrowed > 0)
        dispersion = np.minimum(dispersion * ratio, 1)
    return dispersion


def _moved(
    means: np.ndarray, reaches: np.ndarray, field: np.ndarray, size: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Shares moved by their fields, in a way that keeps their sum and, on average, each of them.

    Classes with a finite reach move within it. The others move, in the given order, their part of
    what the earlier ones have left. The order is the same in all units, so neighbours move alike.
    """
    bounded, room = np.isfinite(reaches), means.sum(axis=1, keepdims=True)
    moved = np.zeros_like(means)
    moved[bounded] = reaches[bounded] * shifted(
        means[bounded] / reaches[bounded], field[bounded], size[bounded]
    )
    rest = np.where(bounded, 0, means)[:, order]
    to_come = rest[:, ::-1].cumsum(axis=1)[:, ::-1]
    part = shifted(rest / np.maximum(to_come, TINY), field[:, order], size[:, order])
    part[:, 1:] *= (1 - part[:, :-1]).cumprod(axis=1)
    moved[:, order] += part * np.maximum(room - moved.sum(axis=1, keepdims=True), 0)
    moved[moved < TINY] = 0
    return moved * room / np.maximum(moved.sum(axis=1, keepdims=True), TINY)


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
