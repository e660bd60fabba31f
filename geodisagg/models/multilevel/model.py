"""From points to a fitted multilevel logit, and from that to shares with their variances."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.models.multilevel.design import Basis, Effect, Features, HalvedDesign, Points
from geodisagg.models.multilevel.lattice import square_numbers
from geodisagg.models.multilevel.logit import Logit
from geodisagg.models.multilevel.patches import Patch, cut_patches
from geodisagg.models.multilevel.shrinkage import Shrinkage, cross_validate

_FOLDS = 3
_TOLERANCE = 2e-4
_MOST_POINTS = 20_000  # in one fit
_MOST_PLACES = 12_000  # in one prediction
_TUNING_BLOCKS = 25
_MARGIN = 6  # in spacings of the finest effect


@dataclass(frozen=True)
class Fit:
    """The model of one patch. ``coefficients`` and ``variances``: columns by padded classes."""

    basis: Basis
    offset: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    converged: bool

    def predict(self, features: Features) -> np.ndarray:
        """Shares and their variances, which take the coefficients' errors to be independent."""
        design = self.basis.design(features)
        classes = len(self.offset)
        log_odds = design.times(self.coefficients)[:, :classes]
        shares = softmax(log_odds + self.offset, axis=1)
        errors = design.squared().times(self.variances)[:, :classes]
        of_all = (shares**2 * errors).sum(axis=1, keepdims=True)
        linearised = shares**2 * np.maximum((1 - 2 * shares) * errors + of_all, 0)
        # No share varies more than a coin; this approaches that bound smoothly.
        most = shares * (1 - shares)
        return np.array([shares, linearised * most / (linearised + most + 1e-30)])


class Folds(NamedTuple):
    """The points that tuned the model: each one's fold, and its shares as predicted without it."""

    rows: np.ndarray
    fold: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class MultilevelLogit:
    """A fit for each patch, and the log-loss per held-out point with and without the effects."""

    patches: list[Patch]
    fits: list[Fit]
    shrinkage: Shrinkage
    held_out_loss: float
    null_loss: float
    folds: Folds

    def predict(self, places: Points, runner: Runner) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some rows at a time, and one patch's part of their shares and of their variances.

        The parts add up to the prediction. So a task needs only one fit, which is large.
        """
        xy = places.xy
        pieces = [
            (fit, patch, rows)
            for fit, patch in zip(self.fits, self.patches, strict=True)
            if len(reached := np.flatnonzero(patch.weights(xy)))
            for rows in np.array_split(reached, math.ceil(len(reached) / _MOST_PLACES))
        ]
        tasks = ((fit, patch, places.take(rows)) for fit, patch, rows in pieces)
        parts = runner.for_tasks(len(pieces)).map(_predict_part, tasks, "Predicting", len(pieces))
        return zip((rows for *_, rows in pieces), parts, strict=True)


def _predict_part(task: tuple[Fit, Patch, Points]) -> np.ndarray:
    fit, patch, places = task
    return (patch.weights(places.xy)[:, None] * fit.predict(places.features())).astype(np.float32)


class _Sample(NamedTuple):
    effects: Sequence[Effect]
    points: Points
    classes: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def take(self, rows: np.ndarray) -> "_Sample":
        return self._replace(
            points=self.points.take(rows), classes=self.classes[rows], weights=self.weights[rows]
        )

    def logit(self) -> tuple[Basis, Logit]:
        basis = Basis(self.effects, features := self.points.features())
        design, weights = basis.design(features), self.weights.astype(np.float32)
        return basis, Logit(design, basis.spans, self.classes, weights, self.offset)


def fit_multilevel(
    effects: Sequence[Effect],
    points: Points,
    classes: np.ndarray,
    class_count: int,
    weights: np.ndarray,
    cluster: float,
    runner: Runner = SERIAL,
) -> MultilevelLogit:
    """Choose the shrinkage by cross-validation, then fit all points, patch by patch.

    Points in one square of `cluster` metres are held out together, so that a clustered survey
    does not flatter the finest effects.
    """
    weights = weights / weights.mean()
    counts = np.bincount(classes, weights, class_count) + 0.5
    sample = _Sample(effects, points, classes, weights, np.log(counts / counts.sum()))
    rows = _tuning_rows(points.xy, np.random.default_rng(0))
    some = sample.take(rows)
    squares = square_numbers(some.points.xy, cluster)
    fold = np.random.default_rng(0).permutation(squares.max() + 1)[squares] % _FOLDS
    is_all = len(rows) == len(classes)
    task = some, fold, is_all, runner.threads
    ((shrinkage, unseen, fits),) = runner.map(_tune, [task], "Tuning the model", 1)

    margin = _MARGIN * min(effect.spacing or np.inf for effect in effects)
    patches = cut_patches(points.xy, math.ceil(len(classes) / _MOST_POINTS), margin)
    if not is_all:
        tasks = ((sample.take(patch.holds(points.xy)), shrinkage) for patch in patches)
        fits = list(runner.map(_fit_patch, tasks, "Fitting the model", len(patches)))
    found = np.log(unseen[np.arange(len(rows)), some.classes]), some.offset[some.classes]
    loss, null_loss = (-float(np.average(logs, weights=some.weights)) for logs in found)
    return MultilevelLogit(patches, fits, shrinkage, loss, null_loss, Folds(rows, fold, unseen))


def _tune(task: tuple[_Sample, np.ndarray, bool, int]) -> tuple[Shrinkage, np.ndarray, list[Fit]]:
    """The shrinkage, the held-out shares and, if the sample is the whole survey, its fit.

    The folds run on threads of this task: sending them to other workers in every round would
    move some gigabytes.
    """
    sample, fold, is_all, threads = task
    basis, logit = sample.logit()
    is_local = np.array([effect.spacing is not None for effect in basis.effects])
    held_out = fold == np.arange(_FOLDS)[:, None]
    with ThreadPoolExecutor(threads) as pool:
        shrinkage, unseen, start = cross_validate(logit, held_out, is_local, pool)
        halved = replace(logit, design=HalvedDesign(**vars(logit.design), pool=pool))
        return shrinkage, unseen, [_fit(basis, halved, shrinkage, start)] if is_all else []


def _fit_patch(task: tuple[_Sample, Shrinkage]) -> Fit:
    sample, shrinkage = task
    return _fit(*sample.logit(), shrinkage)


def _fit(basis: Basis, logit: Logit, shrinkage: Shrinkage, start: np.ndarray | None = None) -> Fit:
    solution = logit.fit(shrinkage.precisions(), _TOLERANCE, start)
    variances = 1 / logit.curvature(solution)
    return Fit(basis, logit.offset, solution.coefficients, variances, solution.converged)


def _tuning_rows(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of a large survey, whole blocks: thinning it would change how densely it is sampled."""
    if len(xy) <= _MOST_POINTS:
        return np.arange(len(xy))
    side = np.ptp(xy, axis=0).max() + 1
    for _ in range(30):
        blocks = square_numbers(xy, side)
        if np.bincount(blocks)[blocks].mean() <= _MOST_POINTS / _TUNING_BLOCKS:
            break
        side *= 0.7
    turn = rng.permutation(blocks.max() + 1)[blocks]
    return np.sort(np.argsort(turn, kind="stable")[:_MOST_POINTS])
