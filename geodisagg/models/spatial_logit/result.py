"""A fitted spatial multinomial logit: its estimates, predictions and impacts."""

import warnings
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from geodisagg.errors import ConvergenceWarning, listing, require_option
from geodisagg.models.estimates import STAGE, Estimates, delta_errors, error_table
from geodisagg.models.formulas import INTERCEPT, Covariates
from geodisagg.models.sparse_inverse import Multiplier
from geodisagg.models.spatial_logit.quasi_likelihood import System, log_shares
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
    """A fitted spatial multinomial logit, as `SpatialMultinomialLogit.fit` returns it.

    It has all that `Estimates` has.

    Attributes
    ----------
    params, std_errors : Series
        By class and term: β under the term's name, θ as ``lag(name)``, and ``rho`` if estimated.
    rho : Series
        By class. The reference has none.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import SpatialMultinomialLogit, spatial_weights
    >>> cells = pd.DataFrame({"x": range(6), "y": 0, "slope": [0, 1, 4, 2, 5, 3]})
    >>> cells["crop"] = [0.8, 0.7, 0.35, 0.45, 0.2, 0.3]
    >>> cells["forest"] = 1 - cells["crop"]
    >>> graph = spatial_weights(cells, "inverse_distance", radius=1.5)
    >>> formula = "crop + forest ~ slope"
    >>> result = SpatialMultinomialLogit(formula, cells, weights=graph, durbin=False).fit()
    >>> result.rho.round(2).to_dict()
    {'crop': 0.4}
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
        """Predict the share of each class.

        Parameters
        ----------
        data : DataFrame, optional
            New values for some or all of the fitted units, while the others keep theirs. Or other
            units, which then form a system of their own. By default, the data of the fit.
        weights : Graph, W or path, optional
            The neighbours among `data`, if they are not those that the model was given.

        Returns
        -------
        DataFrame
            Units by classes.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import SpatialMultinomialLogit, spatial_weights
        >>> cells = pd.DataFrame({"x": range(6), "y": 0, "slope": [0, 1, 4, 2, 5, 3]})
        >>> cells["crop"] = [0.8, 0.7, 0.35, 0.45, 0.2, 0.3]
        >>> cells["forest"] = 1 - cells["crop"]
        >>> graph = spatial_weights(cells, "inverse_distance", radius=1.5)
        >>> formula = "crop + forest ~ slope"
        >>> result = SpatialMultinomialLogit(formula, cells, weights=graph, durbin=False).fit()
        >>> result.predict(pd.DataFrame({"slope": [5]}, index=[0])).round(2)
           crop  forest
        0  0.26    0.74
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

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import SpatialMultinomialLogit, spatial_weights
        >>> cells = pd.DataFrame({"x": range(6), "y": 0, "slope": [0, 1, 4, 2, 5, 3]})
        >>> cells["crop"] = [0.8, 0.7, 0.35, 0.45, 0.2, 0.3]
        >>> cells["forest"] = 1 - cells["crop"]
        >>> graph = spatial_weights(cells, "inverse_distance", radius=1.5)
        >>> formula = "crop + forest ~ slope"
        >>> result = SpatialMultinomialLogit(formula, cells, weights=graph, durbin=False).fit()
        >>> result.impacts().loc["slope"].loc["crop", "estimate"].round(2).to_dict()
        {'direct': -0.1, 'indirect': -0.05, 'total': -0.15}
        """
        require_option("value of `at`", at, ("observed", "means"))
        spec = self._spec
        estimate, error = _impacts(spec.system, self._coefficients, self._joint, at == "means")
        index = pd.MultiIndex.from_product(
            [spec.covariates.names, spec.classes, ["direct", "indirect", "total"]],
            names=["term", "class", "impact"],
        )
        table = error_table(pd.Series(estimate.ravel(), index), error.ravel(), alpha)
        return table[index.get_level_values("term") != INTERCEPT]

    def _facts(self) -> list[str]:
        islands = int((self._spec.system.weights.sum(axis=1) == 0).sum())
        units = f"{len(self._spec.ids):,} units, {islands:,} of them without neighbours"
        reference = f"Log-odds against {self._spec.classes[-1]}"
        return [*super()._facts(), units, reference]


class _Multiplied(NamedTuple):
    """What the impacts need of ``M = (I - ρW)⁻¹``, by unit."""

    design: np.ndarray  # M [X, WX]
    sums: np.ndarray  # the diagonals of M and MW, and then their row sums


def _impacts(
    system: System, params: np.ndarray, covariance: np.ndarray, at_means: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors, each as terms by classes by (direct, indirect, total).

    `params` has a row of β, θ and ρ for each class but the reference.
    """
    design, count = system.design, system.terms.shape[1]
    # Which coefficients belong to each term: its β, and its θ if it has one.
    is_beta = np.eye(count, system.size)
    is_theta = np.hstack([np.zeros((count, count)), np.eye(count)[:, system.lagged]])
    means = design.mean(axis=0) * (is_beta + is_theta)

    @cache
    def multiplied(rho: float) -> _Multiplied:
        return _multiplied(system, design, rho)

    def evaluate(values: np.ndarray) -> np.ndarray:
        coefficients, by_class = values[:, :-1], [multiplied(rho) for rho in values[:, -1]]
        sums = np.array([each.sums for each in by_class])
        beta, theta = is_beta @ coefficients.T, is_theta @ coefficients.T
        if at_means:
            levels = means @ coefficients.T
            slopes = np.array([_mean_slopes(sums[:, 2].T * level, sums) for level in levels])
        else:
            pairs = zip(by_class, coefficients, strict=True)
            log_odds = np.column_stack([each.design @ row for each, row in pairs])
            slopes = _mean_slopes(log_odds, sums)[None]
        parts = beta[:, None, :, None] * slopes[..., ::2]
        parts += theta[:, None, :, None] * slopes[..., 1::2]
        direct, total = np.moveaxis(parts.sum(axis=2), -1, 0)
        return np.stack([direct, total - direct, total], axis=-1)

    # Each new ρ costs a factorisation, so they go first, where the fewest steps move them.
    order = np.argsort(np.arange(params.size) % params.shape[1] != system.size, kind="stable")
    errors = delta_errors(
        lambda values: evaluate(values[order.argsort()].reshape(params.shape)),
        params.ravel()[order],
        covariance[np.ix_(order, order)],
    )
    return evaluate(params), errors


def _multiplied(system: System, design: np.ndarray, rho: float) -> _Multiplied:
    multiplier = Multiplier(system.weights, rho)
    diagonal, ones = multiplier.diagonal(), np.ones(len(design))
    # M = I + ρMW, and W has nothing on its diagonal.
    lagged = (diagonal - 1) / rho if abs(rho) > 1e-8 else 0 * ones
    totals = multiplier.times(np.column_stack([ones, system.weights @ ones]))
    return _Multiplied(multiplier.times(design), np.vstack([diagonal, lagged, totals.T]))


def _mean_slopes(log_odds: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The mean of ``∂p_j/∂μ_k`` times each of class k's `sums`: j by k by sum."""
    shares = np.exp(log_shares(log_odds))
    weighted = sums * shares.T[:-1, None]
    slopes = -np.tensordot(shares, weighted, (0, 2))
    classes = np.arange(len(sums))
    slopes[classes, classes] += weighted.sum(axis=2)
    return slopes / len(shares)
