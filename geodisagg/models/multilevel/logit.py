"""Fit a penalised multinomial logit by conjugate gradients.

Tables by class are `padded`. The classes that this adds have all but no share, and so no effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geodisagg.models.multilevel.design import Design, times_by_effect
from geodisagg.models.multilevel.preconditioner import Preconditioner
from geodisagg.models.multilevel.products import padded

_MOST_STEPS = 500
_MOST_DIRECTIONS = 25
_FRESH_STEPS = 3, 8  # of a fit from nothing, by which the shares have changed beyond recognition
_STEPS_JUDGED = 3
_LONGEST_STEP, _SAFE_STEP = 3, 0.5  # in log-odds; a Newton step as short as the latter always gains
_LEAST_SHARE = 1e-12  # subnormal numbers would slow every product down many times


@dataclass(frozen=True)
class Solution:
    """Where a fit ended. ``coefficients`` is columns by classes, and ``shares`` rows by classes."""

    coefficients: np.ndarray
    shares: np.ndarray
    precisions: np.ndarray
    preconditioner: Preconditioner
    converged: bool


@dataclass(frozen=True)
class Logit:
    """The objective ``-Σ weight log p(class) + Σ b'Λb / 2``.

    ``b`` is one column's coefficients for all classes, and ``Λ`` the precision of its effect.

    Attributes
    ----------
    spans
        The columns of each effect.
    classes, weights
        The class number of each row, and its weight in single precision.
    offset
        By class: the log-odds that the effects are added to.
    """

    design: Design
    spans: Sequence[slice]
    classes: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def take(self, rows: np.ndarray) -> "Logit":
        design = self.design.take(rows)
        return replace(self, design=design, classes=self.classes[rows], weights=self.weights[rows])

    def fit(
        self,
        precisions: np.ndarray,
        tolerance: float,
        start: np.ndarray | None = None,
        earlier: Preconditioner | None = None,
    ) -> Solution:
        """Descend until a few steps together gain under `tolerance` per point.

        `precisions` is effects by classes by classes. `start` is coefficients to go on from, and
        `earlier` the preconditioner of a like fit of these rows.
        """
        precisions = _padded_precisions(precisions)
        nothing = np.zeros((self.design.width, len(self.offset)), np.float32)
        coefficients = padded(nothing if start is None else start)
        pull = times_by_effect(coefficients, self.spans, precisions)
        logs = self._log_odds(coefficients)
        shares = _normalise(logs)[0]
        direction, before, size = padded(nothing), np.zeros_like(coefficients), np.inf
        gains: list[float] = []
        enough = tolerance * self.weights.sum()
        for step in range(_MOST_STEPS):
            if step == 0 or (start is None and step in _FRESH_STEPS):
                inverse = earlier = Preconditioner(
                    self.design, self.spans, self.weights, shares, precisions, earlier
                )
            # Polak and Ribière's directions, which need no restart as the Hessian changes.
            slope = self.score(shares)
            slope -= pull
            scaled = inverse.times(slope)
            size, last = np.vdot(slope, scaled), size
            direction *= max(0, (size - np.vdot(scaled, before)) / last)
            direction += scaled
            before, descent = slope, np.vdot(slope, direction)
            if size <= 0 or descent == 0:
                break

            change = self.design.times(direction)
            pulling = times_by_effect(direction, self.spans, precisions)
            penalty = np.vdot(direction, pull), np.vdot(direction, pulling)
            length, logs, shares = self._advance(logs, shares, change, descent, penalty)
            coefficients += np.multiply(length, direction, out=scaled)
            pull += np.multiply(length, pulling, out=pulling)
            gains.append(length * descent / 2)
            if len(gains) >= _STEPS_JUDGED and sum(gains[-_STEPS_JUDGED:]) <= enough:
                break
        return Solution(coefficients, shares, precisions, inverse, len(gains) < _MOST_STEPS)

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        """The probabilities that any coefficients give these rows."""
        return _normalise(self._log_odds(coefficients))[0]

    def score(self, shares: np.ndarray) -> np.ndarray:
        """The gradient of the log-likelihood."""
        residuals = shares * -self.weights[:, None]
        residuals[np.arange(len(shares)), self.classes] += self.weights
        return self.design.transposed_times(residuals)

    def curvature(self, solution: Solution) -> np.ndarray:
        """The diagonal of the Hessian."""
        information = self.weights[:, None] * solution.shares * (1 - solution.shares)
        diagonal = self.design.squared().transposed_times(information)
        for span, precision in zip(self.spans, solution.precisions, strict=True):
            diagonal[span] += precision.diagonal()
        return diagonal

    def solve(
        self, at: Solution, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Multiply by the inverse Hessian, to a relative error of about `tolerance`."""
        enough = tolerance**2 * np.vdot(right, at.preconditioner.times(right))
        answer = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None else right - self._hessian_times(at, start)
        direction, size = padded(np.zeros_like(right)), np.inf
        for _ in range(_MOST_DIRECTIONS):
            scaled = at.preconditioner.times(residual)
            size, last = np.vdot(residual, scaled), size
            if size <= enough:
                break
            direction *= size / last
            direction += scaled
            image = self._hessian_times(at, direction)
            length = size / np.vdot(direction, image)
            answer += np.multiply(length, direction, out=scaled)
            residual -= np.multiply(length, image, out=image)
        return answer

    def _advance(
        self,
        logs: np.ndarray,
        shares: np.ndarray,
        change: np.ndarray,
        descent: float,
        penalty: tuple[float, float],
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """A Newton step along a `change` of log-odds: its length, and the new logs and shares.

        `descent` is minus the objective's slope, and `penalty` the penalty's slope and curvature.
        """
        change -= np.einsum("rc,rc->r", shares, change)[:, None]
        curvature = self.weights @ np.einsum("rc,rc->r", shares * change, change) + penalty[1]
        largest = float(max(change.max(), -change.min()))
        length = float(descent / curvature)
        length /= max(1, abs(length) * largest / _LONGEST_STEP)
        found = change[np.arange(len(change)), self.classes]
        while True:
            moved = logs + length * change
            shares, log_sums = _normalise(moved)
            gain = self.weights @ (length * found - log_sums)
            gain -= length * (penalty[0] + length * penalty[1] / 2)
            if gain > 0 or not abs(length) * largest > _SAFE_STEP:
                return length, moved, shares
            length /= 2

    def _log_odds(self, coefficients: np.ndarray) -> np.ndarray:
        log_odds = self.design.times(coefficients) + padded(self.offset, np.log(_LEAST_SHARE))
        return log_odds - log_odds.max(axis=1, keepdims=True)

    def _hessian_times(self, at: Solution, direction: np.ndarray) -> np.ndarray:
        change = self.design.times(direction)
        change -= np.einsum("rc,rc->r", at.shares, change)[:, None]
        change *= at.shares
        change *= self.weights[:, None]
        image = self.design.transposed_times(change)
        image += times_by_effect(direction, self.spans, at.precisions)
        return image


def _normalise(log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn log-odds into logarithms of shares, in place. Returns the shares, and what was taken."""
    shares = np.exp(log_odds)
    sums = np.einsum("rc->r", shares)
    shares /= sums[:, None]
    log_sums = np.log(sums)
    log_odds -= log_sums[:, None]
    return np.maximum(shares, _LEAST_SHARE, out=shares), log_sums


def _padded_precisions(precisions: np.ndarray) -> np.ndarray:
    effects, count, _ = precisions.shape
    wider = np.tile(np.eye(padded(precisions).shape[2], dtype=np.float32), (effects, 1, 1))
    wider[:, :count, :count] = precisions
    return wider
