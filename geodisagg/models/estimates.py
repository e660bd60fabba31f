"""What the results of all models share: estimates, their errors, and a summary."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from html import escape
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from geodisagg.core.notes import Notes
from geodisagg.errors import ConvergenceWarning, InputError, counted

STAGE = "fit"

_STEP = 1e-4  # of a finite difference, in standard errors


class Estimates:
    """The estimates of a fitted model, with their standard errors.

    The results of all models but `LocalLogit` derive from it, and `LocalLogitResult` has the same
    names.

    Attributes
    ----------
    params, std_errors : Series
        The estimates and their standard errors, in the units of the data.
    loglik : float
        The log-likelihood at the estimates.
    nobs : int
        The number of observations.
    converged : bool
        Whether the fit found a maximum. If not, it also gave a `ConvergenceWarning`.
    notes : Notes
        What was left out of the model or needs checking. The summary lists them too.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import LocationChoice
    >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
    >>> result = LocationChoice("firms ~ land", places).fit()
    >>> result.nobs, result.converged, result.std_errors.round(3).to_dict()
    (3, True, {'land': 0.164})
    """

    def __init__(
        self,
        title: str,
        params: pd.Series,
        covariance: np.ndarray,
        *,
        loglik: float,
        nobs: int,
        converged: bool,
    ) -> None:
        self._title, self._covariance = title, covariance
        self.params, self.loglik, self.nobs, self.converged = params, loglik, nobs, converged
        variances = pd.Series(covariance.diagonal(), params.index)
        self.std_errors = variances.where(variances >= 0) ** 0.5
        self.notes = Notes()
        if not converged:
            self.notes.warn(STAGE, "The fit did NOT converge.")
            warnings.warn(
                f"{title} did not converge, so its estimates and errors are unreliable. "
                "Look for terms that predict an outcome perfectly, or simplify the formula.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        DataFrame
            With the index of `params` as rows and as columns.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.cov_params().round(3)
               land
        land  0.027
        """
        return pd.DataFrame(self._covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, from the normal distribution.

        Parameters
        ----------
        alpha : float
            The probability that an interval misses the true value.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, indexed like `params`.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.conf_int(alpha=0.1).round(2)
              lower  upper
        land   0.42   0.96
        """
        return intervals(self.params, self.std_errors, alpha)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypothesis that a parameter is zero.

        Returns
        -------
        Series
            Indexed like `params`.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> (result.pvalues < 0.01).to_dict()
        {'land': True}
        """
        return p_values(self.params / self.std_errors)

    def summary(self) -> str:
        """Describe the fit.

        Returns
        -------
        str
            The size of the sample, the notes, and a table of the estimates.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.summary().splitlines()[:2]
        ['Conditional logit', '3 observations, log-likelihood -66.8990']
        """
        table = self._table().to_string(float_format=_figure)
        return "\n".join([self._title, *self._head(), "", table])

    def _facts(self) -> list[str]:
        """Lines for the head of the summary. Models add their own."""
        return [f"{self.nobs:,} observations, log-likelihood {self.loglik:,.4f}"]

    def _head(self) -> list[str]:
        return [*self._facts(), *(note.text for note in self.notes)]

    def _table(self) -> pd.DataFrame:
        z = self.params / self.std_errors
        return pd.DataFrame(
            {"estimate": self.params, "std_error": self.std_errors, "z": z, "p": self.pvalues}
        )

    def __repr__(self) -> str:
        size = f"{counted(len(self.params), 'parameter')}, {counted(self.nobs, 'observation')}"
        return f"<{self._title}: {size}>"

    def _repr_html_(self) -> str:
        head = "<br>".join(map(escape, self._head()))
        table = self._table().to_html(float_format=_figure)
        return f"<p><b>{escape(self._title)}</b><br>{head}</p>{table}"


class LogitEstimates(Estimates, ABC):
    """Estimates that pass their errors on to whatever is computed from them."""

    def with_errors(
        self, quantity: Callable[[Self], pd.DataFrame | pd.Series | float], *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Standard errors and intervals for effects, elasticities, welfare or predictions.

        They come from the delta method, with `cov_params`, and take the covariates as given.

        Parameters
        ----------
        quantity : callable
            Takes a fitted model and returns a number, a Series or a DataFrame. It is called once
            for each parameter. Take any mean or difference inside it, since errors do not add up.
        alpha : float
            The probability that an interval misses.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, with a row for each number. The
            columns of a DataFrame become the last level of the index.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> effects = result.with_errors(lambda fit: fit.marginal_effects("rent"))
        >>> effects.loc["crop", "urban"].round(2).to_dict()
        {'estimate': 0.36, 'std_error': 0.19, 'lower': -0.02, 'upper': 0.73}
        """
        if not callable(quantity):
            raise InputError(
                f"quantity is a {type(quantity).__name__}. Give a function of the fitted model, "
                "such as `lambda fit: fit.predict()`."
            )
        value = quantity(self)
        estimate = value.stack(future_stack=True) if isinstance(value, pd.DataFrame) else value
        errors = delta_errors(
            lambda params: np.asarray(quantity(self._at(params)), float).ravel(),
            self.params.to_numpy(),
            self._covariance,
        )
        if not (errors != 0)[np.isfinite(pd.Series(estimate).to_numpy(float))].any():
            warnings.warn(
                "The quantity does not move with the estimates, so it has no error. "
                "Check that the function uses the model that it is given.",
                stacklevel=2,
            )
        return error_table(pd.Series(estimate, dtype=float), errors, alpha)

    @abstractmethod
    def _at(self, params: np.ndarray) -> Self:
        """A copy that predicts from other values of `params`."""


def delta_errors(
    function: Callable[[np.ndarray], np.ndarray], params: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The standard errors of a function's values, by the delta method.

    The differences are taken along the rows of a triangular root of the covariance. So the units
    and correlation of the terms do not matter, and only the first n steps move the nth parameter.
    A value that rests on a parameter with no valid variance gets NaN.
    """
    centre = function(params)
    variance = np.where(np.isfinite(centre), 0.0, np.nan)
    for direction, known in _directions(covariance):
        slope = (function(params + _STEP * direction) - centre) / _STEP
        variance += slope**2 if known else np.where(slope == 0, 0, np.nan)
    return np.sqrt(variance)


def _directions(covariance: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Independent moves of one standard error, and whether their size is known."""
    free = np.flatnonzero(covariance.diagonal() != 0)
    # Equations are kept apart, so that one that failed does not spoil the others.
    count, blocks = connected_components(covariance[np.ix_(free, free)] != 0, directed=False)
    for number in range(count):
        places = free[blocks == number]
        block = covariance[np.ix_(places, places)]
        root = np.eye(len(places))
        if known := bool(np.isfinite(block).all() and (block.diagonal() > 0).all()):
            errors = np.sqrt(block.diagonal())
            variances, axes = np.linalg.eigh(block / np.outer(errors, errors))
            root = np.linalg.qr((axes * np.sqrt(variances.clip(0))).T, mode="r") * errors
        for row in root:
            direction = np.zeros(len(covariance))
            direction[places] = row
            yield direction, known


def error_table(estimate: pd.Series, std_errors: np.ndarray, alpha: float) -> pd.DataFrame:
    """``estimate``, ``std_error``, ``lower`` and ``upper``."""
    table = estimate.to_frame("estimate").assign(std_error=std_errors)
    table[["lower", "upper"]] = intervals(table["estimate"], table["std_error"], alpha).to_numpy()
    return table


def p_values(z: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Two-sided, for standard normal statistics."""
    return 2 * ndtr(-z.abs())


def intervals(params: pd.Series, std_errors: pd.Series, alpha: float) -> pd.DataFrame:
    """``lower`` and ``upper`` of normal intervals that miss with probability `alpha`."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a value between 0 and 1, such as 0.05.")
    margin = ndtri(1 - alpha / 2) * std_errors
    return pd.DataFrame({"lower": params - margin, "upper": params + margin})


def _figure(value: float) -> str:
    return f"{value:.5g}"


def clustered_covariance(influence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The sandwich, from each observation's influence on each estimate. NaN for one cluster."""
    rows, numbers = np.arange(len(clusters)), np.unique(clusters, return_inverse=True)[1]
    sums = coo_array((np.ones(len(rows)), (numbers, rows))) @ influence
    count = len(sums)
    return sums.T @ sums * (count / (count - 1) if count > 1 else np.nan)
