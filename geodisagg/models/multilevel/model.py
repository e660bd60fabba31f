"""From points to a fitted multilevel logit, and from that to shares with their variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from geodisagg.models.multilevel.design import Basis, Effect, Features
from geodisagg.models.multilevel.newton import Logits
from geodisagg.models.multilevel.shrinkage import Shrinkage, cross_validate

_FOLDS = 3
_MOST_TUNING_POINTS = 20_000
_TUNING_BLOCKS = 25


@dataclass(frozen=True)
class MultilevelLogit:
    """A fitted model. ``coefficients`` and their ``variances`` are columns by classes."""

    basis: Basis
    offset: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    shrinkage: Shrinkage
    held_out_loss: float
    converged: bool

    def predict(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """Shares and their variances, which take the coefficients' errors to be independent."""
        design = self.basis.design(features)
        shares = softmax(design.times(self.coefficients) + self.offset, axis=1)
        errors = design.squared().times(self.variances)
        of_all = (shares**2 * errors).sum(axis=1, keepdims=True)
        linearised = shares**2 * np.maximum((1 - 2 * shares) * errors + of_all, 0)
        # No share varies more than a coin; this approaches that bound smoothly.
        most = shares * (1 - shares)
        return shares, linearised * most / (linearised + most + 1e-30)


def fit_multilevel(
    effects: Sequence[Effect],
    points: Features,
    classes: np.ndarray,
    class_count: int,
    weights: np.ndarray,
    cluster: float,
) -> MultilevelLogit:
    """Choose the shrinkage by cross-validation, then fit all points.

    Points in one square of `cluster` metres are held out together, so that a clustered survey
    does not flatter the finest effects.
    """
    weights = weights / weights.mean()
    counts = np.bincount(classes, weights, class_count) + 0.5
    offset = np.log(counts / counts.sum())
    rng = np.random.default_rng(0)

    rows = _tuning_rows(points.xy, rng)
    some = points.take(rows)
    basis = Basis(effects, some)
    squares = _squares(some.xy, cluster)
    fold = rng.permutation(squares.max() + 1)[squares] % _FOLDS
    held_out = weights[rows, None] * (fold[:, None] == np.arange(_FOLDS))
    seen = weights[rows, None] - held_out
    folds = Logits(basis.design(some), basis.spans, classes[rows], seen, offset)
    is_local = np.array([effect.spacing is not None for effect in basis.effects])
    shrinkage, loss = cross_validate(folds, held_out, is_local)

    if len(rows) < len(classes):
        basis = Basis(effects, points)
    whole = Logits(basis.design(points), basis.spans, classes, weights[:, None], offset)
    if len(rows) == len(classes):
        whole.coefficients[:, 0] = folds.coefficients.mean(axis=1)
    converged = whole.fit(shrinkage.precisions(), tolerance=5e-5)
    coefficients, variances = whole.coefficients[:, 0], 1 / whole.curvature()[:, 0]
    return MultilevelLogit(basis, offset, coefficients, variances, shrinkage, loss, converged)


def _tuning_rows(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of a large survey, whole blocks: thinning it would change how densely it is sampled."""
    if len(xy) <= _MOST_TUNING_POINTS:
        return np.arange(len(xy))
    side = np.ptp(xy, axis=0).max() + 1
    for _ in range(30):
        blocks = _squares(xy, side)
        if np.bincount(blocks)[blocks].mean() <= _MOST_TUNING_POINTS / _TUNING_BLOCKS:
            break
        side *= 0.7
    turn = rng.permutation(blocks.max() + 1)[blocks]
    return np.sort(np.argsort(turn, kind="stable")[:_MOST_TUNING_POINTS])


def _squares(xy: np.ndarray, side: float) -> np.ndarray:
    column, row = np.floor(xy / side).astype(np.int64).T
    return pd.factorize((column << 32) + row, sort=True)[0]
