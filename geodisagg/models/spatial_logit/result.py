"""A fitted spatial multinomial logit: its estimates, predictions and impacts."""

import warnings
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
from geodisagg.models.spatial_logit.impacts import impacts
from geodisagg.models.spatial_logit.system import System, log_shares
from geodisagg.models.weights import RHO_LIMIT, Weights, weight_matrix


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
