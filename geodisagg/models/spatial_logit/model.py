"""The spatial multinomial logit, from a formula and a table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing, require_option, suggestion
from geodisagg.models.formulas import (
    INTERCEPT,
    Covariates,
    amounts,
    refuse_collinear,
    require_columns,
    row_clusters,
    row_weights,
    split_formula,
)
from geodisagg.models.spatial_logit.quasi_likelihood import (
    Sample,
    Search,
    System,
    covariance,
    maximise,
)
from geodisagg.models.spatial_logit.result import SpatialLogitResult, Specification
from geodisagg.models.weights import RHO_LIMIT, Weights, weight_matrix

CovType = Literal["HC0", "nonrobust"]

_STARTS = (0.0, 0.9)  # the likelihood can have more than one peak in ρ

_ROUNDING = 0.005  # what a share printed with two decimals may be off by


class SpatialMultinomialLogit:
    """Shares whose log-odds depend on those of the neighbours.

    Against the last class, class j has the log-odds ``μ_j = (I - ρ_j W)⁻¹ (X β_j + W X θ_j)``.
    The shares p are their softmax, and the fit maximises the quasi-likelihood ``Σ w y log p``.

    Parameters
    ----------
    formula
        ``"crop + grass + forest ~ slope"`` for columns of shares, or ``"use ~ slope"`` for a
        column of labels. Labels are taken in sorted order, or in that of their categories.
    data
        One row per unit.
    weights
        A libpysal ``Graph`` or ``W``, or a .gal or .gwt file, whose ids are the data's index.
        Its rows are scaled to add up to one.
    durbin
        Which terms also enter as ``WX``: all but the intercept, none, or those named.
    rho
        Hold ρ at this value, or at a value for each class, instead of estimating it.
    sample_weights
        A column of weights w. A unit of weight zero needs no response: it is still a neighbour,
        and is predicted.
    cluster
        A column of districts or blocks, within which the residuals may be correlated.
    ridge
        The precision of a normal prior on the effects of standardised terms. A value near 1
        keeps the estimates for rare classes finite.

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
    >>> result.params["crop"].round(2).to_dict()
    {'Intercept': 1.1, 'slope': -0.46, 'rho': 0.4}
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        weights: Weights,
        durbin: bool | Sequence[str] = True,
        rho: float | Mapping[Hashable, float] | pd.Series | None = None,
        sample_weights: str | None = None,
        cluster: str | None = None,
        ridge: float = 0.0,
    ) -> None:
        if not 0 <= ridge < np.inf:
            raise InputError(f"ridge is {ridge}. Give a number from zero up.")
        left, right = split_formula(formula)
        self._sample, classes = _read_sample(data, left, sample_weights)
        covariates = Covariates(right, data)
        lagged = _lagged(covariates.names, durbin)
        system = System(weight_matrix(weights, data.index), covariates.matrix(data), lagged)
        self._spec = Specification(covariates, system, weights, data.index, classes)
        self._rho = None if rho is None else _fixed_rho(rho, classes[:-1])
        self._clusters = row_clusters(data.iloc[self._sample.rows], cluster, "data")
        self._refuse_unidentified(ridge)
        spreads = np.where(np.array(covariates.names) == INTERCEPT, 0, system.terms.var(axis=0))
        self._penalty = ridge * np.append(spreads[lagged], spreads)

    def fit(self, cov_type: CovType = "HC0") -> SpatialLogitResult:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            ``"HC0"`` is the sandwich. ``"nonrobust"``, the inverse Hessian, suits only
            independent labels.

        Returns
        -------
        SpatialLogitResult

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
        >>> result.nobs, result.converged
        (6, True)
        """
        require_option("cov_type", cov_type, get_args(CovType))
        robust = cov_type == "HC0"
        if self._clusters is not None and not robust:
            raise InputError("Clustered errors need cov_type='HC0'. Use it, or drop `cluster`.")
        estimate_rho = self._rho is None
        best, converged = maximise(
            self._spec.system, self._sample, self._penalty, self._start(), estimate_rho
        )
        return SpatialLogitResult(
            self._spec,
            best.params,
            covariance(best, best.free(estimate_rho), robust, self._clusters),
            estimate_rho=estimate_rho,
            loglik=best.loglik,
            nobs=len(self._sample.rows),
            converged=converged,
        )

    def _start(self) -> np.ndarray:
        if self._rho is not None:
            return np.column_stack([np.zeros((len(self._rho), len(self._penalty))), self._rho])
        search = Search(self._spec.system, self._sample.rows)
        runs = [search.run(self._sample, self._penalty, start) for start in _STARTS]
        best = max(runs, key=lambda found: found.objective)
        return np.column_stack([best.effects.T, best.rho])

    def _refuse_unidentified(self, ridge: float) -> None:
        system, names = self._spec.system, self._spec.names
        if not names:
            raise InputError("The formula has no terms. Write it as 'crop + rest ~ slope'.")
        if "rho" in names:
            raise InputError("'rho' is the name of a parameter. Rename that column.")
        if not system.weights.nnz and (self._rho is None or system.own_count):
            raise InputError("No unit has a neighbour. Widen the weights, or use 'nearest'.")
        if self._rho is None and not np.ptp(system.terms, axis=0).any():
            raise InputError("No term varies, so ρ cannot be estimated. Add one, or set rho=0.")
        refuse_collinear(system.design if ridge else system.design[self._sample.rows], names)


def _lagged(names: list[str], durbin: bool | Sequence[str]) -> np.ndarray:
    """A categorical term's name stands for all its indicators."""
    terms = pd.Index(names, dtype=str)
    if isinstance(durbin, bool | np.bool_):
        return (terms != INTERCEPT) & durbin
    lagged = np.zeros(len(terms), dtype=bool)
    for name in [durbin] if isinstance(durbin, str) else durbin:
        if not (named := (terms == name) | terms.str.startswith(f"{name}[")).any():
            raise InputError(f"durbin names '{name}', which is no term. {suggestion(name, names)}")
        lagged |= named
    return lagged


def _fixed_rho(rho: float | Mapping[Hashable, float] | pd.Series, classes: pd.Index) -> np.ndarray:
    given = pd.Series(rho, None if isinstance(rho, Mapping | pd.Series) else classes, dtype=float)
    if set(given.index) != set(classes):
        raise InputError(
            f"rho is given for {listing(given.index)}. Give it for every class but the "
            f"reference: {listing(classes)}."
        )
    if not (given.abs() <= RHO_LIMIT).all():
        raise InputError(f"rho is {listing(given.unique())}. Keep it within ±{RHO_LIMIT}.")
    return given.reindex(classes).to_numpy()


def _read_sample(
    data: pd.DataFrame, columns: list[str], sample_weights: str | None
) -> tuple[Sample, pd.Index]:
    """The rows with a weight above zero, and the classes, the reference last."""
    weight = row_weights(data, sample_weights, "data")
    rows = np.flatnonzero(weight)
    observed = data.iloc[rows]
    if len(columns) == 1:
        shares, classes = _labels(observed, columns[0])
    else:
        shares, classes = _shares(observed, columns), pd.Index(columns)
    if len(classes) < 2:
        raise InputError(
            f"The rows with a weight above zero hold only the classes [{listing(classes)}]. "
            "Give at least two: a column of labels, or a column of shares for each."
        )
    if len(absent := classes[~shares.any(axis=0)]):
        raise InputError(f"No observed unit holds {listing(absent)}. Remove it from the formula.")
    return Sample(rows, shares * weight[rows, None]), classes


def _labels(data: pd.DataFrame, column: str) -> tuple[np.ndarray, pd.Index]:
    require_columns(data, [column], "data")
    labels = data[column]
    if pd.api.types.is_float_dtype(labels) and (labels % 1).any():
        raise InputError(
            f"'{column}' alone is read as labels, but it holds fractions. For shares, name a "
            f"column for every class, as in '{column} + rest ~ slope'."
        )
    codes, classes = pd.factorize(labels, sort=True)
    return np.eye(len(classes))[codes], pd.Index(list(classes))


def _shares(data: pd.DataFrame, columns: list[str]) -> np.ndarray:
    shares = np.column_stack([amounts(data, column, "data") for column in columns])
    sums = shares.sum(axis=1)
    if (off := np.abs(sums - 1) > _ROUNDING * len(columns) + 1e-9).any():
        raise InputError(
            f"The shares {listing(columns)} must add up to 1, but give {sums[off][0]:.4g} in row "
            f"{data.index[off][0]} ({off.sum():,} such rows). Divide them by their sum, or add "
            "a column for the rest of the land."
        )
    return shares / sums[:, None]
