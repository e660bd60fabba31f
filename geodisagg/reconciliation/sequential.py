"""Adjust the coefficients of binomial models to totals, by sequential quadratic programming.

The unknowns are *moves*: changes to a stratum's coefficients along the axes of their covariance,
in standard errors, so that equation 15 of Kempen et al. (2005) is half their sum of squares.
Strata are linked only by the totals, so each step solves one small system for each stratum and
one for the totals' multipliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from geodisagg.models import links
from geodisagg.models.links import Link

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
