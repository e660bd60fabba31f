"""A multinomial logit with a ridge, whose strength is chosen on held-out clusters."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from geodisagg.models.choice.nested_logit import Design, Fit
from geodisagg.models.estimates import clustered_covariance

Shrinkage: TypeAlias = float | Literal["cv"]

FOLDS = 5
_STRENGTHS = 10 ** np.arange(2, -4.1, -0.5)
_MOST_STEPS, _MOST_HALVINGS = 60, 30
_TOLERANCE, _FOLD_TOLERANCE = 1e-10, 1e-4  # a Newton step's gain, per weight of the rarest change
_UNSEEN = 1e-3  # of the mean rates: added to a fold, in case it lacks a rare transition


class Ridge:
    """The log-likelihood less ``strength · Σ b² / 2`` for each unit of weight that makes a change.

    The b are that change's coefficients of standardised terms, so the constants are free.

    Attributes
    ----------
    identified
        Whether each coefficient is estimated. The ridge tells collinear terms apart, so only
        constant ones, after the first, are not.
    """

    def __init__(self, design: Design, chosen: np.ndarray, clusters: np.ndarray | None) -> None:
        self._design, self._chosen, self._clusters = design, chosen, clusters
        weights, others = chosen.sum(axis=1), chosen.shape[1] - 1
        traits = design.traits - np.average(design.traits, 0, weights)
        varies = np.ptp(design.traits, axis=0) > 1e-9 * np.abs(design.traits).max(axis=0)
        constant = ~varies & design.traits.any(axis=0)
        constant &= constant.cumsum() == 1
        self._shared = np.average(design.attributes.var(axis=1), 0, weights)
        self._own = np.average(traits**2, 0, weights) * varies
        self._changed = np.delete(chosen.sum(axis=0), design.base)
        spreads = self._penalty(1.0)
        constants = np.append(np.zeros(design.attributes.shape[2], bool), np.tile(constant, others))
        self.identified = constants | (spreads > 0)
        self._start = np.zeros(len(spreads))
        if constant.any():
            odds = self._changed / chosen[:, design.base].sum()
            self._start[constants] = np.log(odds) / design.traits[0, constant]

    def fit(self, strength: np.ndarray) -> Fit:
        """With a strength for each alternative but the base."""
        design, chosen, kept = self._design, self._chosen, self.identified
        params, converged = self._maximise(design, chosen, strength, self._start, _TOLERANCE)
        logit = design.logit(params)
        covariance = self._inverse_curvature(design, logit.hessian(chosen), strength)
        if self._clusters is not None:
            scores = design.scores(logit.gradient(chosen))[:, kept]
            influence = (scores - scores.mean(axis=0)) @ covariance
            covariance = clustered_covariance(influence, self._clusters)
        return Fit(params, kept, covariance, logit.loglik(chosen), converged)

    def cross_validated(self) -> np.ndarray:
        """A strength for each change, since one that suits the commonest overfits the rare ones.

        Each is found on the choice between that change and the base.
        """
        assert self._clusters is not None
        design, chosen, clusters = _merged(self._design, self._chosen, self._clusters)
        strengths = []
        for other in np.delete(np.arange(chosen.shape[1]), design.base):
            pair = np.array([design.base, other])
            binary = Design(
                design.attributes[:, pair],
                design.traits,
                design.available[:, pair],
                0,
                design.nest[pair],
                0,
            )
            strengths.append(Ridge(binary, chosen[:, pair], clusters)._strongest_that_fits())
        return np.array(strengths)

    def _penalty(self, strength: np.ndarray | float) -> np.ndarray:
        pull = strength * self._changed
        return np.append(pull.sum() * self._shared, np.outer(pull, self._own))

    def _strongest_that_fits(self) -> float:
        """The strongest ridge whose held-out log loss is within a standard error of the least."""
        assert self._clusters is not None
        design, chosen, clusters = self._design, self._chosen, self._clusters
        count = clusters.max() + 1
        if count < 2:
            return _STRENGTHS[0]
        fold = np.random.default_rng(0).permutation(count)[clusters] % FOLDS
        land = chosen.sum(axis=1) + _UNSEEN * chosen.mean()
        padded = chosen + _UNSEEN * np.outer(land, chosen.sum(axis=0) / chosen.sum())
        folds = [fold == number for number in np.unique(fold)]
        fitted = [_rows(design, ~held) for held in folds]
        params, losses = [self._start] * len(folds), []
        for strength in _STRENGTHS:
            predicted = np.empty(chosen.shape)
            for number, held in enumerate(folds):
                params[number], _ = self._maximise(
                    fitted[number], padded[~held], strength, params[number], _FOLD_TOLERANCE
                )
                predicted[held] = _rows(design, held).logit(params[number]).probability
            loss = -(chosen * np.log(predicted.clip(1e-300))).sum(axis=1)
            losses.append(np.bincount(clusters, loss))
            best = np.sum(losses, axis=1).argmin()
            if len(losses) - best > 2:
                break
        excess = np.array(losses) - losses[best]
        return _STRENGTHS[np.argmax(excess.sum(axis=1) <= excess.std(axis=1, ddof=1) * count**0.5)]

    def _maximise(
        self,
        design: Design,
        chosen: np.ndarray,
        strength: np.ndarray | float,
        params: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, bool]:
        penalty, kept, logit = self._penalty(strength), self.identified, design.logit(params)
        for _ in range(_MOST_STEPS):
            gradient = design.gradient(logit.gradient(chosen)) - penalty * params
            step = np.zeros(len(params))
            inverse = self._inverse_curvature(design, logit.hessian(chosen), strength)
            step[kept] = inverse @ gradient[kept]
            if gradient @ step < tolerance * self._changed.min():
                return params + step, True
            level = logit.loglik(chosen) - penalty @ params**2 / 2
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = params + length * step
                logit = design.logit(trial)
                if logit.loglik(chosen) - penalty @ trial**2 / 2 >= level - 1e-12 * abs(level):
                    break
            params = trial
        return params, False

    def _inverse_curvature(
        self, design: Design, second: np.ndarray, strength: np.ndarray | float
    ) -> np.ndarray:
        curvature = np.diag(self._penalty(strength)) - design.hessian(second)
        curvature = curvature[np.ix_(self.identified, self.identified)]
        scale = np.outer(*[curvature.diagonal() ** -0.5] * 2)
        return np.linalg.inv(curvature * scale) * scale


def _rows(design: Design, rows: np.ndarray) -> Design:
    return replace(
        design,
        attributes=design.attributes[rows],
        traits=design.traits[rows],
        available=design.available[rows],
    )


def _merged(
    design: Design, chosen: np.ndarray, clusters: np.ndarray
) -> tuple[Design, np.ndarray, np.ndarray]:
    """With one case for the rows that differ only in their choice, as those of area shares do."""
    terms = np.column_stack([clusters, design.traits, design.attributes.reshape(len(chosen), -1)])
    hashes = pd.util.hash_pandas_object(pd.DataFrame(terms), index=False)
    _, first, case = np.unique(hashes, return_index=True, return_inverse=True)
    sums = np.column_stack([np.bincount(case, column) for column in chosen.T])
    return _rows(design, first), sums, np.unique(clusters[first], return_inverse=True)[1]
