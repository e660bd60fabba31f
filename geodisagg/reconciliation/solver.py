"""Reconcile prior shares to any set of totals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import GeodisaggError, listing, require_option
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.blocks import Block
from geodisagg.reconciliation.dual import Solution, maximise
from geodisagg.reconciliation.feasibility import NEGLIGIBLE, Constraints
from geodisagg.totals.placement import Total

Method = Literal["auto", "shares", "entropy"]

GAIN_RANGE = 1e-12  # the least variance x area, as a fraction of the largest in a block
BINOMIAL_FLOOR = 1e-6  # of p(1 - p), so that priors of zero and one can move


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

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> prior = pd.DataFrame({"wheat": [0.2, 0.8], "grass": [0.8, 0.2]})
    >>> reconciled = gd.reconcile(prior, pd.Series([100.0, 100.0]), pd.Series({"wheat": 120.0}))
    >>> reconciled.balance[["class", "target_ha", "allocated_ha"]].round()
       class  target_ha  allocated_ha
    0  wheat      120.0         120.0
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
    constraints: Constraints,
    *,
    variance: pd.DataFrame | None,
    method: Method,
    runner: Runner = SERIAL,
) -> Reconciled:
    """Find the shares nearest to the prior that add up to one and meet the constraints.

    `reconcile` explains the arguments. The runner maps over the constraints' blocks.
    """
    require_option("method", method, ("auto", "shares", "entropy"))
    entropy = method == "entropy" or (method == "auto" and variance is None)
    units, classes = constraints.area.index, constraints.classes
    totals, blocks, target = constraints.totals, constraints.blocks, constraints.target
    assert blocks, "the constraints of two seasons are solved apart"
    priors = checks.aligned_values("prior", prior, units, classes)
    variances = None
    if variance is not None and not entropy:
        variances = checks.aligned_values("variance", variance, units, classes)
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
    in_order = len(blocks) == 1 and isinstance(_span(blocks[0].rows), slice)
    shares, allocated = np.empty(0 if in_order else prior.shape, order="F"), np.zeros(len(totals))
    solutions = runner.counting(runner.in_order(_solve_block, tasks), "Reconciling", len(blocks))
    for solution, block in zip(solutions, blocks, strict=True):
        _check_met(solution, block, totals)
        allocated[block.totals] = solution.allocated
        if in_order:
            shares = solution.shares
        else:
            shares[_span(block.rows)] = solution.shares

    balance = {
        "zone": [total.zone for total in totals],
        "class": [total.name for total in totals],
        "target_ha": np.array([total.area_ha for total in totals], dtype=float),
        "allocated_ha": allocated,
        "adjusted_ha": constraints.adjusted.copy(),
        "sd_ha": sd,
        "source": [total.source for total in totals],
    }
    table = pd.DataFrame(shares, index=units, columns=classes, copy=False)
    return Reconciled(table, pd.DataFrame(balance, copy=False), constraints.notes)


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
