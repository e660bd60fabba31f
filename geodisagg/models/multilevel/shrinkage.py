"""Choose how far each effect is shrunk, by descending the cross-validated log-loss.

The coefficients of effect ``e`` have the covariance ``diag(exp(own[e] + by_class)) +
exp(shared[e]) R`` among the classes. ``R`` says which classes grow in like places, so that a rare
class learns from common ones. The loss's gradient comes from differentiating the fit's optimality
condition, which costs one linear solve however many settings there are.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from geodisagg.models.multilevel.logit import Logit

_ROUNDS = 6
_TOLERANCE, _ADJOINT_TOLERANCE = 1e-3, 0.15
_START = np.log(0.1), np.log(0.04), 0.0  # of own, shared and by_class
_FIRST_STEPS = 0.6, 0.6, 0.25
_PULLS = 1.0, 1.0, 3.0  # toward the start: with few points, little is learnt and little moves


@dataclass
class Shrinkage:
    """Logarithms of variances. ``by_class`` has a row for global effects and one for local ones."""

    own: np.ndarray
    shared: np.ndarray
    by_class: np.ndarray
    is_local: np.ndarray
    likeness: np.ndarray  # R

    @classmethod
    def initial(cls, is_local: np.ndarray, classes: int) -> "Shrinkage":
        own, shared = (np.full(len(is_local), start) for start in _START[:2])
        return cls(own, shared, np.zeros((2, classes)), is_local, np.zeros((classes, classes)))

    @property
    def variances(self) -> np.ndarray:
        """Effects by classes, without the part that classes share."""
        return np.exp(self.own[:, None] + self.by_class[self.is_local.astype(int)])

    def precisions(self) -> np.ndarray:
        """Effects by classes by classes."""
        own = self.variances[:, :, None] * np.eye(self.by_class.shape[1])
        return np.linalg.inv(own + np.exp(self.shared)[:, None, None] * self.likeness)


class Fold:
    """A fit to all but some rows, which follows the `shrinkage` that all folds share.

    Each learns its own R, without the held-out rows. The steps return the fold, to be chained.
    """

    def __init__(self, logit: Logit, held_out: np.ndarray, shrinkage: Shrinkage) -> None:
        self._seen, self._unseen = logit.take(~held_out), logit.take(held_out)
        self._adjoint: np.ndarray | None = None
        self.shrinkage = shrinkage

    def begin(self) -> "Fold":
        self.solution = self._seen.fit(self.shrinkage.precisions(), _TOLERANCE)
        shares = np.vstack([self.solution.shares, self._unseen.shares(self.solution.coefficients)])
        likeness = _likeness(shares[:, : len(self._seen.offset)])
        self.shrinkage = replace(self.shrinkage, likeness=likeness)
        return self

    def refit(self) -> "Fold":
        last, precisions = self.solution, self.shrinkage.precisions()
        self.solution = self._seen.fit(
            precisions, _TOLERANCE, last.coefficients, last.preconditioner
        )
        return self

    def slopes(self) -> list[np.ndarray]:
        """The `gradient` of the held-out loss."""
        coefficients = self.solution.coefficients
        self.held_out_shares = self._unseen.shares(coefficients)
        slope = -self._unseen.score(self.held_out_shares)
        self._adjoint = self._seen.solve(self.solution, slope, _ADJOINT_TOLERANCE, self._adjoint)
        return gradient(self.shrinkage, self._seen.spans, coefficients, self._adjoint)


def cross_validate(
    logit: Logit, held_out: np.ndarray, is_local: np.ndarray, pool: Executor
) -> tuple[Shrinkage, np.ndarray, np.ndarray]:
    """The shrinkage that best predicts held-out rows, their shares, and the mean coefficients.

    `held_out` is folds by rows, and true once for each row.
    """
    classes = len(logit.offset)
    shrinkage = Shrinkage.initial(is_local, classes)
    settings = shrinkage.own, shrinkage.shared, shrinkage.by_class
    steps = [np.full(s.shape, step) for s, step in zip(settings, _FIRST_STEPS, strict=True)]
    signs = [np.zeros(setting.shape) for setting in settings]
    folds = [Fold(logit, rows, shrinkage) for rows in held_out]
    # A fold's next step is queued as its last ends, so three folds keep two cores busy.
    ready = pool.map(Fold.begin, folds)
    for _ in range(_ROUNDS):
        by_fold = pool.map(Fold.slopes, pool.map(Fold.refit, ready))
        slopes = [sum(parts) for parts in zip(*by_fold, strict=True)]
        # Only signs are used (Rprop): the slopes differ vastly in size, and are inexact.
        for k, setting in enumerate(settings):
            sign = np.sign(slopes[k] + _PULLS[k] * (setting - _START[k]))
            steps[k] *= np.where(sign * signs[k] < 0, 0.5, np.where(signs[k] == 0, 1, 1.1))
            setting -= sign * steps[k]  # in place, where the folds see it
            signs[k] = sign
        ready = iter(folds)
    shrinkage.likeness = np.mean([fold.shrinkage.likeness for fold in folds], axis=0)
    shares = np.empty((len(logit.classes), classes), np.float32)
    for rows, fold in zip(held_out, folds, strict=True):
        shares[rows] = fold.held_out_shares[:, :classes]
    return shrinkage, shares, np.mean([fold.solution.coefficients for fold in folds], axis=0)


def gradient(
    shrinkage: Shrinkage, spans: Sequence[slice], coefficients: np.ndarray, adjoint: np.ndarray
) -> list[np.ndarray]:
    """The held-out loss's slopes in ``own``, ``shared`` and ``by_class``.

    `adjoint` is the inverse Hessian times that loss's gradient in the coefficients.
    """
    classes = len(shrinkage.likeness)
    moments = np.array([coefficients[span].T @ adjoint[span] for span in spans])
    precisions = shrinkage.precisions()
    by_covariance = precisions @ moments[:, :classes, :classes] @ precisions
    by_variance = np.einsum("ecc->ec", by_covariance) * shrinkage.variances
    local = shrinkage.is_local
    return [
        by_variance.sum(axis=1),
        (by_covariance * shrinkage.likeness).sum(axis=(1, 2)) * np.exp(shrinkage.shared),
        np.array([by_variance[~local].sum(axis=0), by_variance[local].sum(axis=0)]),
    ]


def _likeness(shares: np.ndarray) -> np.ndarray:
    """The main patterns in how the classes' log-odds move together."""
    log_odds = np.log(shares, dtype=float)
    log_odds -= log_odds.mean(axis=1, keepdims=True)
    log_odds -= log_odds.mean(axis=0)
    log_odds /= np.linalg.norm(log_odds, axis=0) + 1e-9
    correlation = log_odds.T @ log_odds
    squared = correlation @ correlation
    return squared / (squared.diagonal().mean() + 1e-9)
