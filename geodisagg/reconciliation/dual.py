"""Damped Newton ascent on the dual, which has one unknown for each total."""

from typing import NamedTuple

import numpy as np

from geodisagg.reconciliation import kernels
from geodisagg.reconciliation.blocks import Block
from geodisagg.reconciliation.hessian import step_solver
from geodisagg.reconciliation.interior import near_optimum

TOLERANCE = 1e-12  # of a zone's land
ROUNDING = 50  # tolerances: totals that fill the land can miss it by so much
MOST_ITERATIONS = 500
PATIENCE = 50  # iterations, before the interior point method takes over
MOST_TRIALS = 80
FIRST_DAMPING = 1e-3
FAR = 1e9  # tolerances: from so far, a sample of the units gives as good a step as all do
SAMPLED_UNITS = 4000
PRIOR_FLOOR = 1e-15  # under entropy, lets a prior of zero take land that nothing else can


class Solution(NamedTuple):
    shares: np.ndarray
    allocated: np.ndarray  # hectares, by total
    residual: np.ndarray  # hectares by which each total's optimality condition is missed


def maximise(
    block: Block, prior: np.ndarray, gain: np.ndarray | None, target: np.ndarray, spread: np.ndarray
) -> Solution:
    """Find the shares nearest to the prior that meet feasible targets.

    The distance is ``Σ area (y - prior)² / (2 gain)``, or ``Σ area y log(y / prior)`` when there
    is no `gain`. A total whose `spread` (its variance) is positive is not imposed, but adds
    ``(allocated - target)² / (2 spread)``. The caller judges the residual. To spare memory,
    the shares may overwrite the `gain`.
    """
    dual = _Dual(block, prior, gain, target, spread)
    _ascend(dual, MOST_ITERATIONS if gain is None else PATIENCE)
    if gain is not None and dual.error > ROUNDING:
        state, aim = near_optimum(block, prior, gain, target, spread)
        dual = _Dual(block, state, gain, aim, spread)
        _ascend(dual, MOST_ITERATIONS)
    return Solution(dual.shares(), dual.allocated, dual.residual)


def _ascend(dual: "_Dual", iterations: int) -> None:
    damping, rough = FIRST_DAMPING, True
    for _ in range(iterations):
        if dual.error <= 1:
            break
        before = dual.error
        length = _line_search(dual, dual.direction(damping, rough and before > FAR))
        rough = rough and dual.error < before / 3
        if before <= ROUNDING and dual.error > before / 2:
            # Totals that fill the land leave the dual flat along one direction. Following a
            # rounding error along it gains nothing, and throws the other totals off.
            dual.attempt(np.zeros_like(dual.aim))
            dual.accept()
            break
        dual.accept()
        if length >= 1:
            damping *= min(max(dual.error / before, 1e-3), 0.1) / length
        else:
            damping = min(damping / max(length, 0.01), 1.0)
        damping = max(damping, 1e-30)


class _Dual:
    """The current point of the ascent, and the last step tried from it."""

    def __init__(
        self,
        block: Block,
        prior: np.ndarray,
        gain: np.ndarray | None,
        target: np.ndarray,
        spread: np.ndarray,
    ) -> None:
        self.block, self.spread = block, spread
        self.entropy = gain is None
        # A bound of one follows from adding up; left in, it would only add a kink.
        upper = np.where((block.upper >= 1) & (block.lower < 1), np.inf, block.upper)
        self.layout = kernels.lay_out(block, block.lower, upper)
        self.state, self.moved = np.empty((2, *prior.T.shape))  # classes x units, as in the kernels
        self.state[:] = prior.T
        if gain is None:
            np.log(np.maximum(self.state, PRIOR_FLOOR, out=self.state), out=self.state)
            self.slope = np.empty_like(self.state)  # the shares are their own slopes
            self.scale = np.maximum(target, TOLERANCE * block.land)
        else:
            self.slope = np.ascontiguousarray(gain.T)
            self.scale = block.by_total(gain)
        self.tolerance = TOLERANCE * block.magnitude
        self.aim = target  # less spread x multiplier, as the multipliers move
        self.least_error = np.inf
        self.attempt(np.zeros(len(target)))
        self.accept()

    def attempt(self, step: np.ndarray) -> None:
        """Compute the shares and residuals after a step in the multipliers."""
        by_atom = self.block.by_atom(step)
        rest, hectares = (by_atom, self.layout, self.moved), np.zeros_like(by_atom)
        if self.entropy:
            spare = np.empty((2, len(self.state)))
            kernels.advance_entropy(self.state, *rest, self.slope, hectares, spare)
        else:
            kernels.advance_shares(self.state, self.slope, *rest, hectares)
        self.allocated = self.block.matrix @ hectares.ravel()
        self.moved_aim = self.aim - self.spread * step
        self.residual = self.moved_aim - self.allocated
        self.error = float(np.max(np.abs(self.residual) / self.tolerance, initial=0.0))

    def accept(self) -> None:
        self.state, self.moved = self.moved, self.state
        self.aim = self.moved_aim
        self.least_error = min(self.least_error, self.error)

    def shares(self) -> np.ndarray:
        """The accepted shares, units x classes. They take the slopes' place, so this is the end."""
        if not self.entropy:
            kernels.clip(self.state, self.layout, self.slope)
        return self.slope.T

    def direction(self, damping: float, rough: bool) -> np.ndarray:
        """The Newton step. Redundant totals and shares at their bounds make damping necessary."""
        shares = self.slope if self.entropy else self.state
        step = len(self.block.area) // SAMPLED_UNITS
        if rough and step > 1 and self.block.atom_count == 1:
            blocks = kernels.rough_curvature(shares, self.slope, self.layout, step)
        else:
            blocks = kernels.curvature(shares, self.slope, self.layout)
        ridge = self.spread + damping * self.scale
        return step_solver(self.block.matrix, blocks, ridge)(self.residual)


def _line_search(dual: _Dual, direction: np.ndarray) -> float:
    """Attempt steps until the dual's slope along the direction has fallen enough.

    Slopes are used because differences of the dual's value drown in rounding near the optimum.
    """
    first = dual.residual @ direction
    short, long, length = 0.0, np.inf, 1.0
    rise, fall = first, 0.0
    for trial in range(MOST_TRIALS):
        dual.attempt(length * direction)
        slope = dual.residual @ direction
        if dual.error <= max(0.5 * dual.least_error, 1) or 0 <= slope <= 0.7 * first or first <= 0:
            break
        if slope > 0:
            short, rise = length, slope
        else:
            long, fall = length, slope
        if long == np.inf:
            if length > 1e3:
                break
            length *= 8
        elif trial % 2 == 0:
            length = short + (long - short) * (rise - 0.1 * first) / (rise - fall)
        else:
            length = np.sqrt(short * long) if short else long / 8
    return length
