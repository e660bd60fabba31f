"""Totals that are unknown: find them, estimate them from the known ones, and say so."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.errors import counted, listing
from geodisagg.io import scratch
from geodisagg.priors.interface import Evidence, Prior
from geodisagg.reconciliation.feasibility import Constraints
from geodisagg.reconciliation.groups import Cuts
from geodisagg.reconciliation.solver import solve
from geodisagg.totals.placement import Total, hectares_of, label_atoms, zones_of
from geodisagg.totals.years import BORROWED

_TRACE_HA = 0.1  # added to both sides of a ratio, so that a published zero rules nothing out
_TELLING_PART = 0.01  # known land with this part of the unknown land's crop gets half the say
_GIVE = 0.01  # an estimate's variance per hectare: it is met, unless the land has no room for it


def unknown_totals(totals: Sequence[Total], region: pd.Series) -> list[Total]:
    """A `Total` of NaN hectares for each crop and zone that the published figures leave out.

    `region` is that of each unit. A crop that is published only for wider zones, or only as part
    of a group, lacks no figure.
    """
    place, names = _finest_zones(totals, region)
    unknown, shared = [], _sharing()
    for crop in sorted({name for total in totals for name in total.classes} - {OTHER}):
        known = np.zeros(len(region), dtype=bool)
        for total in _telling(crop, totals, region):
            known[total.units] = True
        rows = np.flatnonzero(~known)
        for zone, own in pd.Series(rows).groupby(place[rows]):
            unknown.append(Total(names[zone], crop, (crop,), shared(own.to_numpy()), np.nan))
    return sorted(unknown, key=lambda total: (total.zone, total.name))


def _sharing() -> Callable[[np.ndarray], np.ndarray]:
    """Gives one array for equal positions, or each crop's totals would hold the units again."""
    once = cache(partial(np.frombuffer, dtype=np.intp))
    return lambda units: once(units.tobytes())


def _finest_zones(totals: Sequence[Total], region: pd.Series) -> tuple[np.ndarray, list[str]]:
    """For each unit, the number of its region or of a smaller zone; and their names."""
    zones = {total.zone: total.units for total in totals}
    zones = region.groupby(region, observed=True).indices | zones
    names = sorted(zones, key=lambda name: (-len(zones[name]), name))
    place = np.zeros(len(region), dtype=np.int64)
    for number, name in enumerate(names):
        place[zones[name]] = number
    return place, names


def _telling(crop: str, totals: Sequence[Total], region: pd.Series) -> list[Total]:
    """The crop's own totals, or else its groups', without those of regions that have finer ones."""
    own = [total for total in totals if total.classes == (crop,)]
    own = own or [total for total in totals if crop in total.classes]
    taken, kept = np.zeros(len(region), dtype=bool), []
    for total in sorted(own, key=lambda total: (len(total.units), total.zone, total.name)):
        seen = taken[total.units]
        if not seen.any() or (not seen.all() and region.iloc[total.units].nunique() == 1):
            taken[total.units] = True
            kept.append(total)
    return kept


def in_line_with_totals(
    prior: Prior, evidence: Evidence, constraints: Constraints, runner: Runner
) -> Prior:
    """With no survey, give a crop of unknown total the level that it has where it is known.

    Reconciliation divides the land that the totals leave as the prior does, and nothing but the
    totals can tell such a prior how common a crop is.
    """
    if not evidence.points.empty or evidence.land is None:
        return prior
    region = evidence.land.table["region"]
    unknown = unknown_totals(constraints.totals, region)
    if not unknown:
        return prior
    classes, atom = constraints.classes, label_atoms(len(region), zones_of(unknown).values())
    free = np.zeros((atom.max() + 1, len(classes)), dtype=bool)
    for total in unknown:
        free[atom[total.units], classes.get_loc(total.name)] = True
    levels, estimates = _levels_and_estimates(prior.shares, constraints, unknown, region)
    hectares = [total.area_ha for total in estimates]
    guessed = replace(
        constraints,
        totals=[*constraints.totals, *estimates],
        adjusted=np.append(constraints.adjusted, hectares),
        target=np.append(constraints.target, hectares),
    )
    cuts = Cuts.of(region, [guessed])
    tasks = (
        (prior.at(rows), levels, free[atom[rows]], own) for rows, (own,) in cuts.each([guessed])
    )
    divided = runner.for_tasks(len(cuts.rows)).map(
        _divided, tasks, "Estimating totals", len(cuts.rows)
    )
    return prior.replaced_by(zip(cuts.rows, divided, strict=True))


def _levels_and_estimates(
    shares: pd.DataFrame, constraints: Constraints, unknown: list[Total], region: pd.Series
) -> tuple[pd.Series, list[Total]]:
    """What each class's shares are multiplied by, and the unknown totals that then follow."""
    area, totals = constraints.area.to_numpy(), constraints.totals
    expected = dict(zip(totals, hectares_of(totals, area, shares), strict=True))
    levels, estimates = pd.Series(1.0, constraints.classes), {}
    shared = _sharing()
    for name in dict.fromkeys(total.name for total in unknown):
        own, hectares = [t for t in unknown if t.name == name], area * shares[name].to_numpy()
        wanting = sum(hectares[total.units].sum() for total in own)
        levels[name] = _level(_telling(name, totals, region), expected, wanting)
        bound = np.zeros(len(area), dtype=bool)
        for total in totals:
            if name in total.classes:
                bound[total.units] = True
        for total in own:
            rows = total.units[~bound[total.units]]
            if (estimate := levels[name] * hectares[rows].sum()) > 0:
                sd = np.sqrt(_GIVE * max(estimate, _TRACE_HA))
                estimates[total] = replace(total, units=shared(rows), area_ha=estimate, sd_ha=sd)
        scratch.release()
    return levels, [estimates[total] for total in unknown if total in estimates]


def _level(totals: Sequence[Total], hectares: Mapping[Total, float], wanting_ha: float) -> float:
    """The published hectares for each that the shares expect. Nearer 1 if they expect few there."""
    expected = _TRACE_HA + sum(hectares[total] for total in totals)
    published = _TRACE_HA + sum(total.area_ha for total in totals)
    return (published / expected) ** (expected / (expected + _TELLING_PART * wanting_ha))


def _divided(task: tuple[Prior, pd.Series, np.ndarray, Constraints]) -> Prior:
    """Only the division of the free land is kept. The prior of known totals stays a forecast."""
    prior, levels, free, constraints = task
    before = prior.shares[constraints.classes]
    start = before * levels
    met = solve(start, constraints, variance=None, method="entropy").shares
    free = free | np.outer(free.any(axis=1), constraints.classes == OTHER)
    division = (met + 1e-12 * start).to_numpy() * free
    division /= division.sum(axis=1, keepdims=True).clip(1e-300)
    shares = before.mask(free, division * (before.to_numpy() * free).sum(axis=1, keepdims=True))
    spread = (shares * (1 - shares) / (before * (1 - before))).where(free, 1)
    return Prior(shares, prior.variance * spread.where(spread < np.inf, 1))


def with_unknown_totals(
    shares: pd.DataFrame,
    balance: pd.DataFrame,
    totals: Sequence[Total],
    units: pd.DataFrame,
    notes: Notes,
) -> pd.DataFrame:
    """The balance, with a row for each unknown total: it is ``estimated``, and has no target."""
    balance = balance.assign(estimated=balance["source"] == BORROWED)
    unknown = unknown_totals(totals, units["region"])
    if not unknown:
        return balance
    allocated = hectares_of(unknown, units["area_ha"].to_numpy(), shares)
    rows = pd.DataFrame([(total.zone, total.name) for total in unknown], columns=["zone", "class"])
    rows["allocated_ha"] = allocated
    largest = rows.sort_values("allocated_ha", ascending=False, kind="stable").to_numpy()
    amounts = (f"{crop} in {zone} ({_rounded(hectares)} ha)" for zone, crop, hectares in largest)
    (notes.warn if rows["allocated_ha"].sum() >= _TRACE_HA else notes.info)(
        "totals",
        f"{_rounded(rows['allocated_ha'].sum())} ha are estimated rather than published, for "
        f"{counted(len(rows), 'unknown total')}: {listing(amounts, most=4)}. "
        "`balance` marks them as `estimated`.",
    )
    return pd.concat([balance, rows.assign(source="", estimated=True)], ignore_index=True)


def _rounded(hectares: float) -> str:
    return f"{hectares:,.0f}" if hectares >= 10 else f"{hectares:.1f}"
