"""What the results of all models share: estimates, their errors, and a summary."""

import warnings
from html import escape

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from geodisagg.core.notes import Notes
from geodisagg.errors import ConvergenceWarning, InputError

STAGE = "fit"


class Estimates:
    """A fitted model's parameters.

    Attributes
    ----------
    params, std_errors : Series
        In the units of the user's data.
    loglik : float
    nobs : int
    converged : bool
    notes : Notes
        What was left out of the model or needs a look. They stand in the summary too.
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
        """The covariance of the estimates."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals that miss with probability `alpha`: ``lower`` and ``upper``."""
        margin = critical_value(alpha) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that a parameter is zero."""
        return 2 * ndtr(-(self.params / self.std_errors).abs())

    def summary(self) -> str:
        """The fit and its estimates, as text."""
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
        return f"<{self._title}: {len(self.params)} parameters, {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        head = "<br>".join(map(escape, self._head()))
        table = self._table().to_html(float_format=_figure)
        return f"<p><b>{escape(self._title)}</b><br>{head}</p>{table}"


def critical_value(alpha: float) -> float:
    """The half-width, in standard errors, of an interval that misses with probability `alpha`."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a value between 0 and 1, such as 0.05.")
    return float(ndtri(1 - alpha / 2))


def _figure(value: float) -> str:
    return f"{value:.5g}"
