"""Reconcile by adjusting the coefficients: equations 14 and 15 of Kempen et al. (2005).

The method is sequential quadratic programming. The unknowns are *moves*: changes to a stratum's
coefficients along the axes of their covariance, in standard errors, so that equation 15 is half
their sum of squares. Strata are linked only by the totals, so each step solves one small system
for each stratum and one for the totals' multipliers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components

from geodisagg.core.batches import positions_by_code
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.models import links
from geodisagg.models.links import Link
from geodisagg.priors.interface import Prior, Stratum
from geodisagg.reconciliation.feasibility import Constraints
from geodisagg.reconciliation.solver import Reconciled, solve
from geodisagg.totals.conflicts import STAGE
from geodisagg.totals.placement import Total, zones_of

_EXACT = 1e-4
"""The relative standard error of an exact total, so that one out of reach does not stop the fit."""


ADDING_UP_ERROR = 0.001
"""A stratum's root mean square gap from one that costs as much as a move of one standard error."""
_MOST_STEPS = 500
_LONGEST_STEP = 4.0  # in any linear predictor: the link is far from straight beyond that
_TOLERANCE = 1e-4  # of the log density: a step that gains less is far within one standard error


@dataclass(frozen=True)
class Part:
    """One stratum, and how it counts toward the totals."""

    link: Link
    predictor: np.ndarray  # units x classes, before any move
    allowed: np.ndarray  # units x classes, false where the share is held at zero
    effect: np.ndarray  # units x moves, on the predictor of the move's class
    owner: np.ndarray  # moves x classes, one for the class that the move belongs to
    area: np.ndarray  # by unit
    totals: np.ndarray  # the positions of the totals that count any of these units
    hectares: np.ndarray  # totals x units, zero outside the total's zone
    counted: np.ndarray  # totals x classes, ones and zeros

    @property
    def penalty(self) -> np.ndarray:
        """The weight of each unit's squared gap from one."""
        return self.area / self.area.sum() / ADDING_UP_ERROR**2

    def change(self, moves: np.ndarray) -> np.ndarray:
        return self.effect @ (moves[:, None] * self.owner)

    def shares(self, moves: np.ndarray) -> np.ndarray:
        return links.probability(self.predictor + self.change(moves), self.link) * self.allowed

    def allocated(self, shares: np.ndarray) -> np.ndarray:
        return (self.hectares @ shares * self.counted).sum(axis=1)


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


class Remainder(NamedTuple):
    """What the adjusted coefficients of some strata left undone."""

    strata: int
    stalled: int
    land_ha: float
    gap_ha: float  # by which the units miss adding up
    largest_gap: float
    misses_ha: list[float]  # of the exact totals
    closing_ha: float


@dataclass(frozen=True, eq=False)
class Adjusted(Reconciled):
    remainder: Remainder


def solve_coefficients(prior: Prior, constraints: Constraints, runner: Runner) -> Adjusted:
    """Adjust the coefficients of the prior's strata, then close what remains on the shares.

    There are too few coefficients for every unit to add up to one.
    """
    area, pairs = constraints.area, zip(constraints.totals, constraints.adjusted, strict=True)
    feasible = [replace(total, area_ha=hectares) for total, hectares in pairs]
    shares, stalled = adjusted_shares(prior, area, feasible, runner)
    final = solve(shares, constraints, variance=None, method="shares", runner=runner)

    modelled = np.concatenate([stratum.unit_ids for stratum in prior.strata])
    gap, land = (shares.sum(axis=1) - 1).abs().loc[modelled], area.loc[modelled]
    hectares = shares.to_numpy() * area.to_numpy()[:, None]
    misses = [
        abs(hectares[np.ix_(total.units, shares.columns.isin(total.classes))].sum() - total.area_ha)
        for total in feasible
        if not total.sd_ha
    ]
    closing = area @ (final.shares - shares).abs().sum(axis=1)
    left = Remainder(len(prior.strata), stalled, land.sum(), land @ gap, gap.max(), misses, closing)
    return Adjusted(final.shares, final.balance, final.notes, left)


def note_remainders(remainders: Sequence[Remainder], notes: Notes) -> None:
    """Report on the strata of several batches as one."""
    if not remainders:
        return
    strata, stalled, land, gap, largest_gap, misses, closing = zip(*remainders, strict=True)
    if any(stalled):
        notes.warn(
            STAGE,
            f"The coefficients of {sum(stalled):,} of {sum(strata):,} pairs of region and cover "
            "did not converge. The result meets the totals, but another method may place them "
            "better.",
        )
    text = (
        "Under the adjusted coefficients, a unit's shares miss adding up to one by "
        f"{sum(gap) / sum(land):.4f} on average and {max(largest_gap):.4f} at most"
    )
    if any(misses):
        text += f", and the totals are met within {max(chain(*misses)):,.2f} ha"
    notes.info(STAGE, f"{text}. Closing the gaps added or removed {sum(closing):,.0f} ha.")


def adjusted_shares(
    prior: Prior, area: pd.Series, totals: Sequence[Total], runner: Runner
) -> tuple[pd.DataFrame, int]:
    """The shares under the adjusted coefficients, and how many strata did not converge.

    A unit in no stratum keeps its prior.
    """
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
    zones = list(zones_of(totals).items())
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
    return pd.DataFrame(shares, units, classes), stalled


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


def axes(terms: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Part.effect` and `Part.owner`, from terms (classes x units x terms) and their covariances.

    A direction with no variance, such as a removed term, gives no move.
    """
    variances, directions = np.linalg.eigh(covariance)
    free = variances > 1e-12 * variances[:, -1:]
    roots = directions * np.sqrt(variances.clip(min=0))[:, None]
    return (terms @ roots).transpose(1, 0, 2)[:, free], np.eye(len(terms))[free.nonzero()[0]]


class _Point(NamedTuple):
    moves: list[np.ndarray]
    slack: np.ndarray  # by total, in its standard errors
    shares: list[np.ndarray]
    cost: float
    missing: np.ndarray  # by total, the hectares that neither shares nor slack supply


def adjust(
    parts: Sequence[Part], target: np.ndarray, sd: np.ndarray
) -> tuple[list[np.ndarray], bool]:
    """Each part's shares, and whether they converged. Every ``sd`` must be above zero.

    Minimises ``Σ move² + Σ penalty (Σ share - 1)² + Σ ((allocated - target) / sd)²``.
    """

    def evaluate(moves: list[np.ndarray], slack: np.ndarray) -> _Point:
        shares = [part.shares(own) for part, own in zip(parts, moves, strict=True)]
        cost, missing = slack @ slack, target - sd * slack
        for part, own, share in zip(parts, moves, shares, strict=True):
            cost += own @ own + part.penalty @ (share.sum(axis=1) - 1) ** 2
            missing[part.totals] -= part.allocated(share)
        return _Point(moves, slack, shares, cost / 2, missing)

    point = evaluate([np.zeros(len(part.owner)) for part in parts], np.zeros(len(target)))
    multipliers = np.zeros(len(target))
    for _ in range(_MOST_STEPS):
        steps, wanted = _newton_step(parts, point, multipliers, sd)
        longest = max(np.abs(p.change(step)).max() for p, step in zip(parts, steps, strict=True))
        length = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        price = 2 * np.abs(wanted)  # of a missing hectare: above the multiplier, the step descends
        while True:
            moves = [own + length * step for own, step in zip(point.moves, steps, strict=True)]
            trial = evaluate(moves, point.slack + length * (sd * wanted - point.slack))
            if abs(trial.cost - point.cost) + price @ np.abs(point.missing) < _TOLERANCE * length:
                return trial.shares, True
            if trial.cost - point.cost < price @ (np.abs(point.missing) - np.abs(trial.missing)):
                break
            if (length := length / 2) < 1e-9:
                return point.shares, False
        point, multipliers = trial, multipliers + length * (wanted - multipliers)
    return point.shares, False


def _newton_step(
    parts: Sequence[Part], point: _Point, multipliers: np.ndarray, sd: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The step of each part's moves that meets the linearised totals, and their multipliers."""
    system, missing = np.diag(sd**2), point.missing + sd * point.slack
    responses = []
    for part, moves, shares in zip(parts, point.moves, point.shares, strict=True):
        jacobian, free, response = _linearise(part, moves, shares, multipliers[part.totals])
        system[np.ix_(part.totals, part.totals)] += jacobian @ response
        missing[part.totals] -= jacobian @ free
        responses.append((part.totals, free, response))
    scale = np.sqrt(system.diagonal())
    wanted = np.linalg.solve(system / np.outer(scale, scale), missing / scale) / scale
    return [free + response @ wanted[totals] for totals, free, response in responses], wanted


def _linearise(
    part: Part, moves: np.ndarray, shares: np.ndarray, multipliers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The totals' derivatives, the step without totals, and its response to their multipliers."""
    predictor = part.predictor + part.change(moves)
    density = links.density(predictor, part.link) * part.allowed
    slopes = part.effect * (density @ part.owner.T)
    jacobian = part.hectares @ slopes * (part.counted @ part.owner.T)
    gap_force = part.penalty * (shares.sum(axis=1) - 1)

    force = gap_force[:, None] - part.hectares.T @ (multipliers[:, None] * part.counted)
    bend = force * density * (1 - 2 * shares if part.link == "logit" else -predictor)
    straight = np.eye(len(moves)) + slopes.T @ (part.penalty[:, None] * slopes)

    def factor(bend: np.ndarray) -> tuple[np.ndarray, bool]:
        curved = part.effect.T @ (part.effect * (bend @ part.owner.T))
        return cho_factor(straight + curved * (part.owner @ part.owner.T), check_finite=False)

    try:
        hessian = factor(bend)
    except LinAlgError:  # the problem is not convex here, so keep the curvature that is
        hessian = factor(bend.clip(min=0))
    sides = np.column_stack([-moves - gap_force @ slopes, jacobian.T])
    solved = cho_solve(hessian, sides, check_finite=False)
    return jacobian, solved[:, 0], solved[:, 1:]
