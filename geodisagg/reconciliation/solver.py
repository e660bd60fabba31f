"""Reconcile prior shares to any set of totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import GeodisaggError, counted, listing
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.blocks import Block, split
from geodisagg.reconciliation.dual import Solution, maximise
from geodisagg.reconciliation.feasibility import NEGLIGIBLE, settle
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.placement import Total

Method = Literal["auto", "shares", "entropy"]

GAIN_RANGE = 1e-12  # the least variance x area, as a fraction of the largest in a block
BINOMIAL_FLOOR = 1e-6  # of p(1 - p), so that priors of zero and one can move


_MET_HA = 0.005  # less than the sentence shows


@dataclass(frozen=True, eq=False)
class Reconciled:
    """Shares that meet the totals.

    Attributes
    ----------
    shares : pandas.DataFrame
        Units x classes, labelled like the prior.
    balance : pandas.DataFrame
        One row for each total: ``zone``, ``class``, ``target_ha`` as published, ``allocated_ha``,
        ``adjusted_ha`` (the feasible target that was imposed), ``sd_ha`` and ``source``.
    notes : Notes
        What was absorbed or relaxed to make the totals feasible.
    """

    shares: pd.DataFrame
    balance: pd.DataFrame
    notes: Notes


class _Task(NamedTuple):
    block: Block
    entropy: bool
    prior: np.ndarray
    variance: np.ndarray | None
    target: np.ndarray
    sd: np.ndarray


def solve(
    prior: pd.DataFrame,
    area: pd.Series,
    totals: Sequence[Total],
    *,
    variance: pd.DataFrame | None,
    method: Method,
    lower: pd.DataFrame | None = None,
    upper: pd.DataFrame | None = None,
    conflicts: Conflicts = "refuse",
    land_slack: Mapping[str, float] | None = None,
    runner: Runner = SERIAL,
    notes: Notes,
) -> Reconciled:
    """Find the shares nearest to the prior that add up to one and meet the totals.

    Parameters
    ----------
    prior, area, variance, method, upper, conflicts
        As for `reconcile`.
    totals : sequence of Total
        Their ``units`` are row positions in `prior`.
    lower : pandas.DataFrame, optional
        The least share of each class in each unit. Equal bounds fix a share.
    land_slack : mapping, optional
        Hectares of each zone that the units miss. So much more disagreement is absorbed.
    runner : Runner
        Maps over the groups of units that share no total.
    notes : Notes
        Receives every change to a total.

    Raises
    ------
    ConflictError
        If the totals disagree by more than rounding, unless ``conflicts="relax"``.
    """
    checks.check_choice("method", method, ("auto", "shares", "entropy"))
    entropy = method == "entropy" or (method == "auto" and variance is None)
    checks.check_prior(prior)
    units, classes = prior.index, prior.columns
    priors = checks.aligned_values("prior", prior, units, classes)
    variances = None
    if variance is not None and not entropy:
        variances = checks.aligned_values("variance", variance, units, classes)
    bounds = checks.distinct_bounds(lower, upper, units, classes)
    blocks = split(checks.hectares(area, units), classes, totals, bounds)
    own_notes = Notes()
    adjusted, target = settle(blocks, totals, conflicts, land_slack, own_notes)
    notes.extend(own_notes)

    sd = np.array([total.sd_ha for total in totals], dtype=float)
    tasks = (
        _Task(
            block,
            entropy,
            priors[_span(block.rows)],
            None if variances is None else variances[_span(block.rows)],
            target[block.totals],
            sd[block.totals],
        )
        for block in blocks
    )
    shares, allocated = np.empty(prior.shape, order="F"), np.zeros(len(totals))
    solutions = runner.map(_solve_block, tasks, "Reconciling", len(blocks))
    for solution, block in zip(solutions, blocks, strict=True):
        _check_met(solution, block, totals)
        shares[_span(block.rows)], allocated[block.totals] = solution.shares, solution.allocated

    balance = {
        "zone": [total.zone for total in totals],
        "class": [total.name for total in totals],
        "target_ha": np.array([total.area_ha for total in totals], dtype=float),
        "allocated_ha": allocated,
        "adjusted_ha": adjusted,
        "sd_ha": sd,
        "source": [total.source for total in totals],
    }
    table = pd.DataFrame(shares, index=units, columns=classes, copy=False)
    return Reconciled(table, pd.DataFrame(balance), own_notes)


def _span(rows: np.ndarray) -> np.ndarray | slice:
    """Consecutive rows as a slice, which spares a copy."""
    return slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows


def _solve_block(task: _Task) -> Solution:
    block = task.block.closing((task.target == 0) & (task.sd == 0))
    gain = None if task.entropy else _gain(task)
    return maximise(block, task.prior, gain, task.target, task.sd**2)


def _gain(task: _Task) -> np.ndarray:
    """Variance x area: how far each share moves for one unit of its multiplier."""
    if task.variance is None:
        gain = np.multiply(task.prior, 1 - task.prior, order="F")
        return np.maximum(gain, BINOMIAL_FLOOR, out=gain)
    gain = np.multiply(task.variance, task.block.area[:, None], order="F")
    # With no totals the units are independent, and each can have a floor of its own.
    largest = gain.max(axis=None if len(task.target) else 1, keepdims=True)
    return np.maximum(gain, GAIN_RANGE * np.maximum(largest, 1e-100), out=gain)


def _check_met(solution: Solution, block: Block, totals: Sequence[Total]) -> None:
    missed = ~(np.abs(solution.residual) <= NEGLIGIBLE * block.magnitude)
    if missed.any():
        names = listing(f"{totals[k].name} in {totals[k].zone}" for k in block.totals[missed])
        raise GeodisaggError(
            f"The reconciliation did not converge: it misses {names} by up to "
            f"{np.abs(solution.residual).max():.3g} ha. Try the other method, or variances "
            "that span fewer orders of magnitude."
        )


def describe_balance(balance: pd.DataFrame) -> str:
    """A total that was relaxed, or moved within its standard error, does not count as met."""
    gap = (balance["allocated_ha"] - balance["target_ha"]).abs()
    totals, moved = counted(len(balance), "total"), (gap > _MET_HA).sum()
    if not moved:
        return f"{totals}, all met within {gap.max():,.2f} ha."
    return f"{totals}: {len(balance) - moved:,} met, {moved:,} moved by up to {gap.max():,.2f} ha."
