"""Reconcile by adjusting the coefficients: equations 14 and 15 of Kempen et al. (2005)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geodisagg.models import links
from geodisagg.notes import Notes
from geodisagg.priors.evidence import Prior, Stratum
from geodisagg.reconciliation.conflicts import STAGE, Conflicts
from geodisagg.reconciliation.constraints import Total, positions_by_code
from geodisagg.reconciliation.feasibility import feasible_totals
from geodisagg.reconciliation.sequential import Part, adjust, axes
from geodisagg.reconciliation.solver import Reconciled, solve
from geodisagg.runner import SERIAL, Runner

_EXACT = 1e-4
"""The relative standard error of an exact total, so that one out of reach does not stop the fit."""


class _Piece(NamedTuple):
    """A stratum with its rows of the inputs. `Part` explains the arrays."""

    stratum: Stratum
    prior: np.ndarray
    allowed: np.ndarray
    area: np.ndarray
    totals: np.ndarray
    inside: sparse.csr_array
    counted: np.ndarray


class _Task(NamedTuple):
    pieces: list[_Piece]
    target: np.ndarray
    sd: np.ndarray


def solve_coefficients(
    prior: Prior,
    area: pd.Series,
    totals: Sequence[Total],
    *,
    lower: pd.DataFrame | None = None,
    upper: pd.DataFrame | None = None,
    conflicts: Conflicts = "refuse",
    land_slack: Mapping[str, float] | None = None,
    runner: Runner = SERIAL,
    notes: Notes,
) -> Reconciled:
    """Adjust the coefficients of the prior's strata, then close what remains on the shares.

    There are too few coefficients for every unit to add up to one. The arguments are those of
    `solve`, and so are the constraints that the result meets.
    """
    area = area.loc[prior.shares.index]
    classes = list(prior.shares.columns)
    targets = feasible_totals(
        area,
        classes,
        totals,
        lower=lower,
        upper=upper,
        conflicts=conflicts,
        land_slack=land_slack,
        notes=Notes(),
    )
    feasible = [replace(total, area_ha=ha) for total, ha in zip(totals, targets, strict=True)]
    shares = adjusted_shares(prior, area, feasible, runner, notes)
    reconciled = solve(
        shares,
        area,
        totals,
        variance=None,
        method="shares",
        lower=lower,
        upper=upper,
        conflicts=conflicts,
        land_slack=land_slack,
        runner=runner,
        notes=notes,
    )
    _note_remainder(prior, area, feasible, shares, reconciled.shares, notes)
    return reconciled


def adjusted_shares(
    prior: Prior, area: pd.Series, totals: Sequence[Total], runner: Runner, notes: Notes
) -> pd.DataFrame:
    """The shares under the adjusted coefficients. A unit in no stratum keeps its prior."""
    units, classes = prior.shares.index, prior.shares.columns
    shares, hectares = prior.shares.to_numpy(float, copy=True), area.loc[units].to_numpy(float)
    rows = [units.get_indexer(stratum.unit_ids) for stratum in prior.strata]
    allowed, fixed = np.ones(shares.shape, dtype=bool), shares * hectares[:, None]
    fixed[np.concatenate(rows)] = 0
    for total in totals:
        if total.area_ha == total.sd_ha == 0:  # no finite coefficient gives a share of zero
            allowed[np.ix_(total.units, classes.isin(total.classes))] = False

    totals = [total for total in totals if total.area_ha or total.sd_ha]
    counted = np.reshape([classes.isin(total.classes) for total in totals], (-1, len(classes)))
    zones = list({id(total.units): total.units for total in totals}.items())
    zone_of = pd.Index([key for key, _ in zones]).get_indexer([id(t.units) for t in totals])
    in_zone = _membership([members for _, members in zones], len(units))
    touches = (_membership(rows, len(units)).T @ in_zone).tocsr()[:, zone_of]
    published = np.array([total.area_ha for total in totals])
    target = published - ((in_zone.T @ fixed)[zone_of] * counted).sum(axis=1)
    sd = np.maximum([total.sd_ha for total in totals], _EXACT * published)

    def task(strata: np.ndarray) -> _Task:
        own_totals, pieces = np.unique(touches[strata].indices), []
        for number in strata:
            own, touched = rows[number], touches[[number]].indices
            inputs = prior.strata[number], shares[own], allowed[own], hectares[own]
            inside = in_zone[own][:, zone_of[touched]]
            positions = np.searchsorted(own_totals, touched)
            pieces.append(_Piece(*inputs, positions, inside, counted[touched].astype(float)))
        return _Task(pieces, target[own_totals], sd[own_totals])

    groups = _linked(touches)
    outcomes = runner.map(_adjust, map(task, groups), "Adjusting coefficients", len(groups))
    stalled = 0
    for strata, (adjusted, converged) in zip(groups, outcomes, strict=True):
        shares[np.concatenate([rows[number] for number in strata])] = np.concatenate(adjusted)
        stalled += 0 if converged else len(strata)
    if stalled:
        notes.warn(
            STAGE,
            f"The coefficients of {stalled:,} of {len(rows):,} pairs of region and cover did not "
            "converge. The result meets the totals, but another method may place them better.",
        )
    return pd.DataFrame(shares, units, classes)


def _membership(sets: list[np.ndarray], unit_count: int) -> sparse.csr_array:
    """Units x sets, with a one where the set holds the unit."""
    members = np.concatenate([np.empty(0, dtype=np.intp), *sets])
    starts = np.cumsum([0, *map(len, sets)])
    shape = unit_count, len(sets)
    return sparse.csc_array((np.ones(len(members)), members, starts), shape=shape).tocsr()


def _linked(touches: sparse.csr_array) -> list[np.ndarray]:
    """The groups of strata that a chain of totals links, from the matrix of strata x totals."""
    graph = sparse.block_array([[None, touches], [touches.T, None]])
    labels = connected_components(graph, directed=False)[1][: touches.shape[0]]
    return positions_by_code(pd.factorize(labels)[0])


def _adjust(task: _Task) -> tuple[list[np.ndarray], bool]:
    return adjust(list(_parts(task.pieces)), task.target, task.sd)


def _parts(pieces: list[_Piece]) -> Iterator[Part]:
    for piece in pieces:
        _, matrix, fit = piece.stratum
        effect, owner = axes(fit.clip(matrix), fit.covariance)
        yield Part(
            link=fit.link,
            predictor=links.quantile(piece.prior, fit.link),
            allowed=piece.allowed,
            effect=effect,
            owner=owner,
            area=piece.area,
            totals=piece.totals,
            hectares=piece.inside.toarray().T * piece.area,
            counted=piece.counted,
        )


def _note_remainder(
    prior: Prior,
    area: pd.Series,
    totals: Sequence[Total],
    adjusted: pd.DataFrame,
    final: pd.DataFrame,
    notes: Notes,
) -> None:
    modelled = np.concatenate([stratum.unit_ids for stratum in prior.strata])
    gap = (adjusted.sum(axis=1) - 1).abs().loc[modelled]
    text = (
        "Under the adjusted coefficients, a unit's shares miss adding up to one by "
        f"{np.average(gap, weights=area.loc[modelled]):.4f} on average and {gap.max():.4f} at most"
    )
    hectares = adjusted.to_numpy() * area.to_numpy()[:, None]
    if misses := [
        abs(hectares[np.ix_(t.units, adjusted.columns.isin(t.classes))].sum() - t.area_ha)
        for t in totals
        if not t.sd_ha
    ]:
        text += f", and the totals are met within {max(misses):,.2f} ha"
    changed = area @ (final - adjusted).abs().sum(axis=1)
    notes.info(STAGE, f"{text}. Closing the gaps added or removed {changed:,.0f} ha.")
