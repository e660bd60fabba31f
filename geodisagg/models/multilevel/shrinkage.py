"""Choose how far each effect is shrunk, by descending the cross-validated log-loss.

The coefficients of effect ``e`` have the covariance ``diag(exp(own[e] + by_class)) +
exp(shared[e]) R`` among the classes. ``R`` says which classes grow in like places, so that a rare
class learns from common ones. The loss's gradient comes from differentiating the fit's optimality
condition, which costs one linear solve however many settings there are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import tee
from typing import Any, NamedTuple

import numpy as np

from geodisagg.core.runner import Runner
from geodisagg.models.multilevel.logit import Logit, Solution

_ROUNDS = 7
_FIRST_TOLERANCE, _TOLERANCE, _ADJOINT_TOLERANCE = 1e-2, 1e-3, 0.15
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


class Fold(NamedTuple):
    """The rows that a fit sees, and those that are held out."""

    seen: Logit
    unseen: Logit


class Tuned(NamedTuple):
    """The chosen shrinkage, the folds' mean coefficients, and each fold's held-out shares."""

    shrinkage: Shrinkage
    coefficients: np.ndarray
    shares: list[np.ndarray]


def cross_validate(folds: Sequence[Fold], is_local: np.ndarray, runner: Runner) -> Tuned:
    """The shrinkage that best predicts the held-out rows."""
    classes = len(folds[0].seen.offset)
    shrinkage = Shrinkage.initial(is_local, classes)
    settings = shrinkage.own, shrinkage.shared, shrinkage.by_class
    steps = [np.full(s.shape, step) for s, step in zip(settings, _FIRST_STEPS, strict=True)]
    signs = [np.zeros(setting.shape) for setting in settings]
    each = replace(runner, progress=None)

    def run(function: Callable[[Any], Any], *arguments: Iterable[Any]) -> Iterator[Any]:
        return each.map(function, zip(folds, *arguments, strict=True), "", len(folds))

    solutions, likenesses = zip(*run(_first_fit, [shrinkage] * len(folds)), strict=True)
    # The folds share the settings, but each has the R that it learnt without its held-out rows.
    by_fold = [replace(shrinkage, likeness=likeness) for likeness in likenesses]
    adjoints = (None,) * len(folds)
    for _ in runner.counting(iter(range(_ROUNDS)), "Tuning the model", _ROUNDS):
        # Two tasks for each fold, the second begun as the first ends, keep two cores evenly busy.
        fitted, kept = tee(run(_refit, by_fold, solutions))
        adjoints, slopes = zip(*run(_differentiate, by_fold, fitted, adjoints), strict=True)
        solutions = tuple(kept)
        # Only signs are used (Rprop): the slopes differ by orders of magnitude, and are inexact.
        for k, setting in enumerate(settings):
            sign = np.sign(sum(slope[k] for slope in slopes) + _PULLS[k] * (setting - _START[k]))
            steps[k] *= np.where(sign * signs[k] < 0, 0.5, np.where(signs[k] == 0, 1, 1.1))
            setting -= sign * steps[k]
            signs[k] = sign
    coefficients = [solution.coefficients for solution in solutions]
    return Tuned(
        replace(shrinkage, likeness=np.mean(likenesses, axis=0)),
        np.mean(coefficients, axis=0),
        [f.unseen.shares(c)[:, :classes] for f, c in zip(folds, coefficients, strict=True)],
    )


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


def _first_fit(task: tuple[Fold, Shrinkage]) -> tuple[Solution, np.ndarray]:
    fold, shrinkage = task
    solution = fold.seen.fit(shrinkage.precisions(), _FIRST_TOLERANCE)
    shares = np.vstack([solution.shares, fold.unseen.shares(solution.coefficients)])
    return solution, _likeness(shares[:, : len(fold.seen.offset)])


def _refit(task: tuple[Fold, Shrinkage, Solution]) -> Solution:
    fold, shrinkage, last = task
    return fold.seen.fit(shrinkage.precisions(), _TOLERANCE, last.coefficients, last.preconditioner)


def _differentiate(
    task: tuple[Fold, Shrinkage, Solution, np.ndarray | None],
) -> tuple[np.ndarray, list[np.ndarray]]:
    (seen, unseen), shrinkage, solution, last = task
    slope = -unseen.score(unseen.shares(solution.coefficients))
    adjoint = seen.solve(solution, slope, _ADJOINT_TOLERANCE, last)
    return adjoint, gradient(shrinkage, seen.spans, solution.coefficients, adjoint)


def _likeness(shares: np.ndarray) -> np.ndarray:
    """The main patterns in how the classes' log-odds move together."""
    log_odds = np.log(shares, dtype=float)
    log_odds -= log_odds.mean(axis=1, keepdims=True)
    log_odds -= log_odds.mean(axis=0)
    log_odds /= np.linalg.norm(log_odds, axis=0) + 1e-9
    correlation = log_odds.T @ log_odds
    squared = correlation @ correlation
    return squared / (squared.diagonal().mean() + 1e-9)
