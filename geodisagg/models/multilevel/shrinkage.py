"""Choose how far each effect is shrunk, by descending the cross-validated log-loss.

The coefficients of effect ``e`` have the covariance ``diag(exp(own[e] + by_class)) +
exp(shared[e]) R`` among the classes. ``R`` says which classes grow in like places, so that a rare
class learns from common ones. The loss's gradient comes from differentiating the fit's optimality
condition, which costs one linear solve however many settings there are.
"""

from dataclasses import dataclass

import numpy as np

from geodisagg.models.multilevel.newton import Logits

_ROUNDS = 7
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
    likeness: np.ndarray  # R, for each logit

    @classmethod
    def initial(cls, is_local: np.ndarray, classes: int) -> "Shrinkage":
        own, shared = (np.full(len(is_local), start) for start in _START[:2])
        return cls(own, shared, np.zeros((2, classes)), is_local, np.zeros((1, classes, classes)))

    @property
    def variances(self) -> np.ndarray:
        """Effects by classes, without the part that classes share."""
        return np.exp(self.own[:, None] + self.by_class[self.is_local.astype(int)])

    def precisions(self) -> np.ndarray:
        """Effects by logits by classes by classes."""
        own = self.variances[:, None, :, None] * np.eye(self.by_class.shape[1])
        return np.linalg.inv(own + np.exp(self.shared)[:, None, None, None] * self.likeness)


def cross_validate(
    folds: Logits, held_out: np.ndarray, is_local: np.ndarray
) -> tuple[Shrinkage, float]:
    """The shrinkage that best predicts the held-out rows, and their log-loss per point.

    `folds` has one logit per fold. `held_out` is the weights of the rows that each did not see.
    """
    shrinkage = Shrinkage.initial(is_local, len(folds.offset))
    settings = shrinkage.own, shrinkage.shared, shrinkage.by_class
    steps = [np.full(s.shape, step) for s, step in zip(settings, _FIRST_STEPS, strict=True)]
    signs = [np.zeros(setting.shape) for setting in settings]
    folds.fit(shrinkage.precisions(), tolerance=5e-3)
    shrinkage.likeness = _likeness(folds.shares)
    adjoint = None
    for _ in range(_ROUNDS):
        folds.fit(shrinkage.precisions(), tolerance=1e-3)
        adjoint = folds.solve(-folds.score(held_out), 0.1, adjoint)
        slopes = gradient(shrinkage, folds, adjoint)
        # Only signs are used (Rprop): the slopes differ by orders of magnitude, and are inexact.
        for k, setting in enumerate(settings):
            sign = np.sign(slopes[k] + _PULLS[k] * (setting - _START[k]))
            steps[k] *= np.where(sign * signs[k] < 0, 0.5, np.where(signs[k] == 0, 1, 1.1))
            setting -= sign * steps[k]
            signs[k] = sign
    shrinkage.likeness = shrinkage.likeness.mean(axis=0, keepdims=True)
    return shrinkage, folds.log_loss(held_out) / held_out.sum()


def gradient(shrinkage: Shrinkage, folds: Logits, adjoint: np.ndarray) -> list[np.ndarray]:
    """The held-out loss's slopes in ``own``, ``shared`` and ``by_class``.

    `adjoint` is the inverse Hessian times that loss's gradient in the coefficients.
    """
    moments = np.array(
        [
            folds.coefficients[span].transpose(1, 2, 0) @ adjoint[span].swapaxes(0, 1)
            for span in folds.spans
        ]
    )
    precisions = shrinkage.precisions()
    by_covariance = precisions @ moments @ precisions
    by_variance = np.einsum("ekcc->ec", by_covariance) * shrinkage.variances
    local = shrinkage.is_local
    return [
        by_variance.sum(axis=1),
        (by_covariance * shrinkage.likeness).sum(axis=(1, 2, 3)) * np.exp(shrinkage.shared),
        np.array([by_variance[~local].sum(axis=0), by_variance[local].sum(axis=0)]),
    ]


def _likeness(shares: np.ndarray) -> np.ndarray:
    """For each logit, the main patterns in how the classes' log-odds move together."""
    log_odds = np.log(shares, dtype=float).swapaxes(0, 1)
    log_odds -= log_odds.mean(axis=2, keepdims=True)
    log_odds -= log_odds.mean(axis=1, keepdims=True)
    log_odds /= np.linalg.norm(log_odds, axis=1, keepdims=True) + 1e-9
    correlation = log_odds.swapaxes(1, 2) @ log_odds
    squared = correlation @ correlation
    return squared / (np.einsum("kcc->k", squared)[:, None, None] / shares.shape[2] + 1e-9)
