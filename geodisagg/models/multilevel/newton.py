"""Fit penalised multinomial logits by Newton's method with conjugate gradients."""

from collections.abc import Sequence

import numba
import numpy as np
from scipy.special import softmax

from geodisagg.models.multilevel.design import Design

_MOST_STEPS = 50
_MOST_DIRECTIONS = 25


class Logits:
    """Several logits on one design, which differ in the weights of its rows, fitted together.

    Each minimises ``-Σ weight log p(class) + Σ b'Λb / 2``, where ``b`` is one column's
    coefficients for all classes and ``Λ`` is the precision of that column's effect.

    Parameters
    ----------
    spans
        The columns of each effect.
    classes
        The class number of each row.
    weights
        Rows by logits.
    offset
        By class: the log-odds that the effects are added to.

    Attributes
    ----------
    coefficients
        Columns by logits by classes.
    shares
        The fitted probabilities, rows by logits by classes.
    """

    def __init__(
        self,
        design: Design,
        spans: Sequence[slice],
        classes: np.ndarray,
        weights: np.ndarray,
        offset: np.ndarray,
    ) -> None:
        self.design, self.spans, self.classes = design, spans, classes
        self.weights, self.offset = weights.astype(np.float32), offset.astype(np.float32)
        self.coefficients = np.zeros((design.width, weights.shape[1], len(offset)), np.float32)
        self._squared = design.squared()

    def fit(self, precisions: np.ndarray, tolerance: float) -> bool:
        """Go on from the present coefficients until a step gains under `tolerance` per point.

        `precisions` is effects by logits by classes by classes. Returns whether it converged.
        """
        self._precisions = precisions.astype(np.float32)
        loss = self._evaluate(self.coefficients)
        for _ in range(_MOST_STEPS):
            step = self.solve(self.score(self.weights) - self._shrinking(self.coefficients), 0.15)
            for _ in range(30):
                if (reached := self._evaluate(self.coefficients + step)) <= loss:
                    break
                step /= 2
            self.coefficients += step
            gain, loss = loss - reached, reached
            if gain <= tolerance * self.weights.sum():
                return True
        return False

    def log_loss(self, weights: np.ndarray) -> float:
        """Minus the log-likelihood of the rows under any weights."""
        found = self.shares[np.arange(len(self.classes)), :, self.classes]
        return -float((weights * np.log(found + 1e-30)).sum(dtype=float))

    def score(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of the log-likelihood under any weights."""
        residuals = -self.shares
        residuals[np.arange(len(self.classes)), :, self.classes] += 1
        residuals *= weights[:, :, None]
        return self.design.transposed_times(residuals)

    def curvature(self) -> np.ndarray:
        """The diagonal of the Hessian."""
        information = self.weights[:, :, None] * self.shares * (1 - self.shares)
        diagonal = self._squared.transposed_times(information)
        for span, precision in zip(self.spans, self._precisions, strict=True):
            diagonal[span] += np.einsum("kcc->kc", precision)
        return diagonal

    def solve(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Multiply by the inverse Hessian, to a relative error of about `tolerance`."""
        scale = 1 / self.curvature()
        enough = tolerance**2 * np.vdot(right, scale * right)
        solution = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None else right - self._hessian_times(start)
        direction = scale * residual
        size = np.vdot(residual, direction)
        for _ in range(_MOST_DIRECTIONS):
            if size <= enough:
                break
            image = self._hessian_times(direction)
            length = size / np.vdot(direction, image)
            solution += length * direction
            residual -= length * image
            scaled = scale * residual
            size, before = np.vdot(residual, scaled), size
            direction = scaled + size / before * direction
        return solution

    def _evaluate(self, coefficients: np.ndarray) -> float:
        self.shares = softmax(self.design.times(coefficients) + self.offset, axis=2)
        # Subnormal numbers would slow every later product down many times.
        np.maximum(self.shares, 1e-12, out=self.shares)
        penalty = (coefficients * self._shrinking(coefficients)).sum(dtype=float) / 2
        return self.log_loss(self.weights) + penalty

    def _shrinking(self, coefficients: np.ndarray) -> np.ndarray:
        product = np.empty_like(coefficients)
        for span, precision in zip(self.spans, self._precisions, strict=True):
            np.matmul(coefficients[span].swapaxes(0, 1), precision, product[span].swapaxes(0, 1))
        return product

    def _hessian_times(self, direction: np.ndarray) -> np.ndarray:
        change = self.design.times(direction)
        _to_change_of_shares(change, self.shares, self.weights)
        return self.design.transposed_times(change) + self._shrinking(direction)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _to_change_of_shares(change: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> None:
    """Turn a change of log-odds into the weighted change of shares that follows, in place."""
    for row in range(shares.shape[0]):
        for logit in range(shares.shape[1]):
            own, share = change[row, logit], shares[row, logit]
            mean = np.float32(0)
            for c in range(len(own)):
                mean += share[c] * own[c]
            weight = weights[row, logit]
            for c in range(len(own)):
                own[c] = weight * share[c] * (own[c] - mean)
