"""A primal-dual interior point method, for problems on which Newton's ascent stalls.

When variances span many orders of magnitude the dual is nearly piecewise linear, and the ascent
finds the active bounds only a few at a time. A path through the interior meets no kinks.
"""

from typing import NamedTuple

import numpy as np

from geodisagg.reconciliation import kernels
from geodisagg.reconciliation.blocks import Block
from geodisagg.reconciliation.hessian import step_solver

MOST_ITERATIONS = 200
PATIENCE = 8  # iterations in which the duality gap must halve
MARGIN = 1e-13  # widens the bounds, so that totals that fill the land still leave an interior
SETTLED = 1e-12  # of a share
TO_BOUNDARY = 0.99
SIDES = np.array([1.0, -1.0])[:, None, None]  # how the slack of each bound moves with its share


class _Step(NamedTuple):
    shares: np.ndarray
    slack: np.ndarray
    price: np.ndarray
    multipliers: np.ndarray


def near_optimum(
    block: Block, prior: np.ndarray, gain: np.ndarray, target: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state of the units, and the aim of the totals, from which the ascent can finish."""
    path = _Path(block, prior, gain, target, spread)
    gaps = [np.inf] * PATIENCE
    while len(gaps) < MOST_ITERATIONS and not path.settled():
        path.advance()
        gaps.append((path.slack * path.price).mean())
        if gaps[-1] > gaps[-PATIENCE] / 2:  # rounding has stopped the path
            break
    return path.shares - gain * (SIDES * path.price).sum(axis=0), path.aim


class _Path:
    """Shares strictly within their bounds, with a slack and a price for each bound."""

    def __init__(
        self,
        block: Block,
        prior: np.ndarray,
        gain: np.ndarray,
        target: np.ndarray,
        spread: np.ndarray,
    ) -> None:
        self.block, self.gain, self.aim, self.spread = block, gain, target, spread
        lower, upper = block.lower[block.kind], np.minimum(block.upper[block.kind], 1)
        self.shares = (lower + upper) / 2
        self.slack = np.stack([(upper - lower) / 2 + MARGIN] * 2)
        self.price = 1 / (gain.min() * self.slack)
        # Carried along and not recomputed, since large multipliers would drown it in rounding.
        self.pull = (prior - self.shares) / gain

    def settled(self) -> bool:
        undecided = np.minimum(self.slack, self.gain * self.price).max()
        return max(undecided, np.abs(self.gain * self.pull).max()) <= SETTLED

    def advance(self) -> None:
        """One step of Mehrotra's predictor and corrector."""
        block = self.block
        self.slope = 1 / (1 / self.gain + (self.price / self.slack).sum(axis=0))
        unbounded = np.full_like(block.lower, np.inf)
        shares, slope = np.ascontiguousarray(self.shares.T), np.ascontiguousarray(self.slope.T)
        blocks = kernels.curvature(shares, slope, kernels.lay_out(block, -unbounded, unbounded))
        ridge = self.spread + 1e-20 * block.by_total(self.slope)
        self.solve = step_solver(block.matrix, blocks, ridge)

        products = self.slack * self.price
        step = self._step(-products)
        length = self._length(step)
        reached = (self.slack + length * step.slack) * (self.price + length * step.price)
        centre = products.mean() * max((reached.mean() / products.mean()) ** 3, 1e-3)
        step = self._step(centre - products - length * step.slack * step.price)
        length = TO_BOUNDARY * self._length(step)

        self.shares += length * step.shares
        self.slack += length * step.slack
        self.price += length * step.price
        self.pull *= 1 - length
        self.aim = self.aim - length * self.spread * step.multipliers

    def _step(self, change: np.ndarray) -> _Step:
        """The Newton step that changes each slack x price by so much."""
        block = self.block
        pull = self.pull + (SIDES * change / self.slack).sum(axis=0)
        shares = self._response(pull)
        shares += self._weights() * (1 - (self.shares + shares).sum(axis=1, keepdims=True))
        multipliers = self.solve(self.aim - block.by_total(self.shares + shares))
        shares += self._response(block.by_atom(multipliers)[block.atom[block.kind]])
        slack = SIDES * shares
        return _Step(shares, slack, (change - self.price * slack) / self.slack, multipliers)

    def _weights(self) -> np.ndarray:
        return self.slope / self.slope.sum(axis=1, keepdims=True)

    def _response(self, pull: np.ndarray) -> np.ndarray:
        """How the shares move under a pull, while their sum stays the same."""
        # Measured from the loosest class, whose move would otherwise be lost to cancellation.
        pull = pull - np.take_along_axis(pull, self.slope.argmax(axis=1)[:, None], axis=1)
        return self.slope * (pull - (self._weights() * pull).sum(axis=1, keepdims=True))

    def _length(self, step: _Step) -> float:
        """The longest step, up to one, that keeps slacks and prices positive."""
        return -1 / min((step.slack / self.slack).min(), (step.price / self.price).min(), -1.0)
