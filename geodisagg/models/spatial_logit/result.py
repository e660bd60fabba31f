"""A fitted spatial multinomial logit: its estimates, predictions and impacts."""

import warnings
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from geodisagg.errors import ConvergenceWarning, listing
from geodisagg.models.arguments import (
    require_option,
)
from geodisagg.models.covariates import Covariates
from geodisagg.models.estimates import STAGE, Estimates, critical_value
from geodisagg.models.multiplier import Multiplier
from geodisagg.models.spatial_logit.quasi_likelihood import System, log_shares
from geodisagg.models.weights import RHO_LIMIT, Weights, weight_matrix

_STEP = 1e-6


class Specification(NamedTuple):
    """A model's system, with the labels of its units, terms and classes."""

    covariates: Covariates
    system: System
    weights: Weights
    ids: pd.Index
    classes: pd.Index

    @property
    def names(self) -> list[str]:
        terms = self.covariates.names
        return [*terms, *(f"lag({terms[at]})" for at in np.flatnonzero(self.system.lagged))]


class SpatialLogitResult(Estimates):
    """What `SpatialMultinomialLogit.fit` returns.

    Attributes
    ----------
    params, std_errors : Series
        By class and term: β under the term's name, θ as ``lag(name)``, and ``rho`` if estimated.
    rho : Series
        By class. The reference has none.
    """

    def __init__(
        self,
        spec: Specification,
        fitted: np.ndarray,
        covariance: np.ndarray,
        *,
        estimate_rho: bool,
        loglik: float,
        nobs: int,
        converged: bool,
    ) -> None:
        self._spec, self._effects = spec, fitted[:, :-1].T
        self.rho = pd.Series(fitted[:, -1], spec.classes[:-1].rename("class"), name="rho")
        parts = [spec.system.coefficients(row[:-1], row[-1]) for row in fitted]
        jacobian = block_diag(*(part[1] for part in parts))
        self._coefficients = np.array([part[0] for part in parts])
        self._joint = jacobian @ covariance @ jacobian.T
        terms = [*spec.names, "rho"]
        index = pd.MultiIndex.from_product([self.rho.index, terms], names=["class", "term"])
        kept = (index.get_level_values("term") != "rho") | estimate_rho
        known = np.where(covariance.diagonal() == 0, np.nan, 1)
        super().__init__(
            "Spatial multinomial logit",
            pd.Series(self._coefficients.ravel(), index)[kept],
            (self._joint * np.outer(known, known))[np.ix_(kept, kept)],
            loglik=loglik,
            nobs=nobs,
            converged=converged,
        )
        if not estimate_rho:
            self.notes.info(STAGE, f"rho is held at {listing(self.rho.unique())}.")
        elif len(stuck := self.rho.index[self.rho.abs() >= RHO_LIMIT]):
            self.notes.warn(
                STAGE,
                f"rho of {listing(stuck)} is at its limit of ±{RHO_LIMIT}, and has no standard "
                "error. The other errors take it as known.",
            )
            warnings.warn(self.notes[-1].text, ConvergenceWarning, stacklevel=3)

    def predict(
        self, data: pd.DataFrame | None = None, *, weights: "Weights | None" = None
    ) -> pd.DataFrame:
        """Shares, as units by classes.

        Parameters
        ----------
        data
            New values for some or all of the fitted units, while the others keep theirs. Or other
            units, which then form a system of their own.
        weights
            The neighbours among `data`, if they are not those that the model was given.
        """
        spec, system = self._spec, self._spec.system
        ids = spec.ids if data is None else data.index
        terms = system.terms if data is None else spec.covariates.matrix(data)
        rows, matrix = spec.ids.get_indexer(ids), system.weights
        if weights is None and ids.is_unique and (rows >= 0).all():
            changed, terms = terms, system.terms.copy()
            terms[rows] = changed
        else:
            rows = np.arange(len(ids))
            matrix = weight_matrix(spec.weights if weights is None else weights, ids)
        log_odds = System(matrix, terms, system.lagged).log_odds(self._effects, self.rho.to_numpy())
        return pd.DataFrame(np.exp(log_shares(log_odds[rows])), ids, spec.classes)

    def impacts(
        self, at: Literal["observed", "means"] = "observed", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean change in each share when a term rises by one.

        The direct impact is that of a unit's own term, the total that of every unit's term, and
        the indirect impact is their difference.

        Parameters
        ----------
        at
            ``"observed"``: at each unit's own shares. ``"means"``: as the paper prints them, at
            the shares that the term's mean alone gives, with all other terms at zero.
        alpha
            The probability that an interval misses.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by term, class and impact.
        """
        require_option("value of `at`", at, ("observed", "means"))
        spec, width = self._spec, critical_value(alpha)
        estimate, error = impacts(spec.system, self._coefficients, self._joint, at == "means")
        margin = width * error
        index = pd.MultiIndex.from_product(
            [spec.covariates.names, spec.classes, ["direct", "indirect", "total"]],
            names=["term", "class", "impact"],
        )
        columns = np.reshape([estimate, error, estimate - margin, estimate + margin], (4, -1))
        table = pd.DataFrame(columns.T, index, ["estimate", "std_error", "lower", "upper"])
        return table[index.get_level_values("term") != "Intercept"]

    def _facts(self) -> list[str]:
        islands = int((self._spec.system.weights.sum(axis=1) == 0).sum())
        units = f"{len(self._spec.ids):,} units, {islands:,} of them without neighbours"
        reference = f"Log-odds against {self._spec.classes[-1]}"
        return [*super()._facts(), units, reference]


class _Reach(NamedTuple):
    """What the impacts need of ``M = (I - ρW)⁻¹``, by unit."""

    design: np.ndarray  # M [X, WX]
    sums: np.ndarray  # the diagonals of M and MW, and then their row sums


def impacts(
    system: System, params: np.ndarray, covariance: np.ndarray, at_means: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors, each as terms by classes by (direct, indirect, total).

    `params` has a row of β, θ and ρ for each class but the reference.
    """
    design = np.hstack([system.terms, system.spread[:, system.lagged]])
    count = system.terms.shape[1]
    # Which coefficients belong to each term: its β, and its θ if it has one.
    is_beta = np.eye(count, system.size)
    is_theta = np.hstack([np.zeros((count, count)), np.eye(count)[:, system.lagged]])
    means = design.mean(axis=0) * (is_beta + is_theta)

    @cache
    def reach(rho: float) -> _Reach:
        return _reach(system, design, rho)

    def evaluate(values: np.ndarray) -> np.ndarray:
        coefficients, reaches = values[:, :-1], [reach(rho) for rho in values[:, -1]]
        sums = np.array([each.sums for each in reaches])
        beta, theta = is_beta @ coefficients.T, is_theta @ coefficients.T
        if at_means:
            levels = means @ coefficients.T
            slopes = np.array([_mean_slopes(sums[:, 2].T * level, sums) for level in levels])
        else:
            pairs = zip(reaches, coefficients, strict=True)
            log_odds = np.column_stack([each.design @ row for each, row in pairs])
            slopes = _mean_slopes(log_odds, sums)[None]
        parts = beta[:, None, :, None] * slopes[..., ::2]
        parts += theta[:, None, :, None] * slopes[..., 1::2]
        direct, total = np.moveaxis(parts.sum(axis=2), -1, 0)
        return np.stack([direct, total - direct, total], axis=-1)

    estimate = evaluate(params)
    steps = _STEP / np.append(np.sqrt((design**2).mean(axis=0)), 1)
    jacobian = np.zeros((*estimate.shape, params.size))
    for at in np.flatnonzero(covariance.diagonal()):
        moved, step = params.copy(), steps[at % len(steps)]
        moved.flat[at] += step
        jacobian[..., at] = (evaluate(moved) - estimate) / step
    return estimate, np.sqrt((jacobian @ covariance * jacobian).sum(axis=-1).clip(0))


def _reach(system: System, design: np.ndarray, rho: float) -> _Reach:
    multiplier = Multiplier(system.weights, rho)
    diagonal, ones = multiplier.diagonal(), np.ones(len(design))
    # M = I + ρMW, and W has nothing on its diagonal.
    lagged = (diagonal - 1) / rho if abs(rho) > 1e-8 else 0 * ones
    totals = multiplier.times(np.column_stack([ones, system.weights @ ones]))
    return _Reach(multiplier.times(design), np.vstack([diagonal, lagged, totals.T]))


def _mean_slopes(log_odds: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The mean of ``∂p_j/∂μ_k`` times each of class k's `sums`: j by k by sum."""
    shares = np.exp(log_shares(log_odds))
    weighted = sums * shares.T[:-1, None]
    slopes = -np.tensordot(shares, weighted, (0, 2))
    classes = np.arange(len(sums))
    slopes[classes, classes] += weighted.sum(axis=2)
    return slopes / len(shares)
