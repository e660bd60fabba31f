"""Find the nearest totals that the land can hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import require_option
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.blocks import Block, split
from geodisagg.reconciliation.dual import maximise
from geodisagg.reconciliation.levels import nearest_by_levels
from geodisagg.totals.conflicts import Conflicts, report_changes
from geodisagg.totals.placement import Total

NEGLIGIBLE = 1e-10  # of a zone's land: a smaller change to a total is arithmetic, not a conflict
# How loosely each round holds the totals, compared with the last round's allocation.
LOOSENESS = (1.0, 1e-2, 1e-4, *[1e-6] * 20)


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the shares must satisfy: bounds, and totals that the land can hold.

    Attributes
    ----------
    area : pandas.Series
        Hectares, by unit.
    blocks : list of Block
        The groups of units that share no total.
    adjusted : numpy.ndarray
        The hectares that are imposed, in the order of `totals`.
    target : numpy.ndarray
        The same, but consistent with each other to the last digit, for the solver.
    notes : Notes
        Every change to a total.
    """

    area: pd.Series
    classes: pd.Index
    totals: Sequence[Total]
    bounds: checks.Bounds
    blocks: list[Block]
    adjusted: np.ndarray
    target: np.ndarray
    notes: Notes


def constrain(
    area: pd.Series,
    classes: Sequence[str] | pd.Index,
    totals: Sequence[Total],
    *,
    lower: pd.DataFrame | None = None,
    upper: pd.DataFrame | None = None,
    conflicts: Conflicts = "refuse",
    land_slack: Mapping[str, float] | None = None,
) -> Constraints:
    """Check that the totals fit the land and each other. No prior is needed.

    Parameters
    ----------
    area, upper, conflicts
        As for `reconcile`.
    totals : sequence of Total
        Their ``units`` are row positions in `area`.
    lower : pandas.DataFrame, optional
        The least share of each class in each unit. Equal bounds fix a share.
    land_slack : mapping, optional
        Hectares of each zone that the units miss. So much more disagreement is absorbed.

    Raises
    ------
    ConflictError
        If the totals disagree by more than rounding, unless ``conflicts="relax"``.
    """
    bounds = checks.distinct_bounds(lower, upper, area.index, pd.Index(classes))
    return constrain_within(area, pd.Index(classes), totals, bounds, conflicts, land_slack or {})


def constrain_within(
    area: pd.Series,
    classes: pd.Index,
    totals: Sequence[Total],
    bounds: checks.Bounds,
    conflicts: Conflicts,
    land_slack: Mapping[str, float],
) -> Constraints:
    """`constrain`, with bounds that are checked."""
    notes = Notes()
    blocks = split(checks.hectares(area, area.index), classes, totals, bounds)
    require_option("value of `conflicts`", conflicts, ("refuse", "relax"))
    published = np.array([total.area_ha for total in totals], dtype=float)
    exact = np.array([total.sd_ha == 0 for total in totals], dtype=bool)
    rank = np.array(list(map(_rank, totals)), dtype=int)
    target = np.where(exact, 0.0, published)  # a zone with no unit holds nothing
    land, capacity, fixed, noise = np.zeros((4, len(totals)))
    for whole in blocks:
        block = whole.merged().keeping(exact[whole.totals])
        own = block.totals
        if len(own):
            target[own] = _nearest(block, published[own], rank[own])
            land[own], noise[own] = block.land, NEGLIGIBLE * block.magnitude
            capacity[own] = block.by_total(np.minimum(block.upper, 1))
            fixed[own] = block.by_total(block.lower)
    adjusted = np.where(np.abs(target - published) > noise, target, published)
    report_changes(totals, adjusted, land, capacity, fixed, conflicts, land_slack, notes)
    return Constraints(area, classes, totals, bounds, blocks, adjusted, target, notes)


def _rank(total: Total) -> int:
    """Published crops come first, then stand-ins, and then the rest of the land."""
    return 2 if OTHER in total.classes else int(total.stand_in)


def _nearest(block: Block, published: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Settle the totals rank by rank, so that none moves for one of a later rank."""
    if _fits_evenly(block, published):
        return published
    block = block.closing((published == 0) & (rank == 0))
    target = published.copy()
    for last in np.unique(rank):
        kept = rank <= last
        part, aim, movable = block.keeping(kept), target[kept], rank[kept] == last
        if not _fits_evenly(part, aim):
            found = nearest_by_levels(part, aim, movable)
            target[kept] = _least_change(part, aim, movable) if found is None else found
    return target


def _fits_evenly(block: Block, target: np.ndarray) -> bool:
    """Whether one zone's totals fit when each is spread evenly over the room it has."""
    if block.atom_count > 1 or (block.matrix.sum(axis=0) > 1).any():
        return False
    room = np.minimum(block.upper, 1) - block.lower
    needed, available = target - block.by_total(block.lower), block.by_total(room)
    if (needed < 0).any() or (needed > available).any():
        return False
    filled = np.divide(needed, available, out=np.zeros(len(target)), where=available > 0)
    least = (block.lower + room * block.by_atom(filled)).sum(axis=1)
    most = least + room @ (block.matrix.sum(axis=0) == 0)
    return bool(least.max() <= 1 + 1e-13 and most.min() >= 1 - 1e-13)


def _least_change(block: Block, target: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Minimise ``Σ (total - target)² / target``, which moves totals in proportion to their size.

    Each round is a reconciliation with uncertain totals, whose prior is the last round's result
    (the proximal point method). So the answer is always the totals of a real allocation.
    """
    shares = np.zeros_like(block.lower)
    gain = np.ones_like(shares) * (block.area.max() / block.area[:, None]) ** 0.5
    size = np.maximum(target, 1e-9 * block.land)
    spread = movable * size * min(1.0, block.area.sum() / size.max())
    previous = target
    for looseness in LOOSENESS:
        shares, allocated, _ = maximise(block, shares, gain.copy(), target, looseness * spread)
        if (np.abs(allocated - previous) <= 0.05 * NEGLIGIBLE * block.magnitude).all():
            break
        previous = allocated
    return allocated
