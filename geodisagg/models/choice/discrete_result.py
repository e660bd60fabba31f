"""A fitted choice model: predictions, effects and welfare."""

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.arguments import (
    numbers,
    row_weights,
)
from geodisagg.models.choice.cases import Cases, Utilities
from geodisagg.models.choice.estimation import Fit
from geodisagg.models.choice.interpretation import (
    ChoiceEstimates,
    lambda_notes,
    require_variable,
    utility_slope,
)
from geodisagg.models.choice.logit import NestedLogit


class ChoiceResult(ChoiceEstimates):
    """What `DiscreteChoice.fit` returns.

    Every method takes another long table, which needs no response, and defaults to that of the
    fit. Means are weighted if the table has the column of sample weights.

    Attributes
    ----------
    params, std_errors : Series
        Named ``z``, ``x[alternative]`` and ``lambda[nest]``.
    """

    def __init__(
        self,
        fit: Fit,
        utilities: Utilities,
        cases: Cases,
        alternatives: pd.Index,
        *,
        sample_weights: str | None,
        nobs: int,
        notes: Notes,
    ) -> None:
        self._params, self._utilities, self._own = fit.params, utilities, cases
        self._alternatives, self._sample_weights = alternatives, sample_weights
        super().__init__(
            "Nested logit" if utilities.lambdas else "Multinomial logit",
            pd.Series(fit.params, utilities.names + utilities.lambdas)[fit.estimated],
            fit.covariance,
            loglik=fit.loglik,
            nobs=nobs,
            converged=fit.converged,
        )
        self.notes += notes + lambda_notes(utilities.lambdas, fit.params)

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """The probability of each row. Those of a case add to one."""
        cases = self._cases(data)
        probability = self._logit(cases).probability[cases.cells]
        return pd.Series(probability, cases.table.index, name="probability")

    def marginal_effects(
        self, variable: str, data: pd.DataFrame | None = None, *, average: bool = True
    ) -> pd.DataFrame:
        """The change in each alternative's probability (columns) per unit of a variable.

        Rows name the alternative whose value changes; a variable that describes the case has the
        one row ``"all"``. Without `average`, the rows repeat for each case.
        """
        cases = self._cases(data)
        probability, slopes, changed = self._log_slopes(variable, cases, relative=False)
        effects = probability * slopes
        if not average:
            return self._by_case(effects, cases, changed)
        mean = np.average(effects, axis=0, weights=self._weights(cases))
        return pd.DataFrame(mean, changed, self._alternatives)

    def elasticities(
        self, variable: str, data: pd.DataFrame | None = None, *, average: bool = True
    ) -> pd.DataFrame:
        """The per cent change in each probability for one per cent more of a variable.

        Shaped like `marginal_effects`: own elasticities on the diagonal, cross elasticities off
        it. The average is the elasticity of each alternative's predicted total.
        """
        cases = self._cases(data)
        probability, each, changed = self._log_slopes(variable, cases, relative=True)
        if not average:
            return self._by_case(np.where(cases.available[:, None], each, np.nan), cases, changed)
        mass = probability * self._weights(cases)[:, None, None]
        moved = pd.DataFrame((mass * each).sum(axis=0), changed, self._alternatives)
        return moved / mass.sum(axis=(0, 1))

    def logsum(self, data: pd.DataFrame | None = None) -> pd.Series:
        """Each case's expected greatest utility, up to a constant."""
        cases = self._cases(data)
        return pd.Series(self._logit(cases).logsum, cases.ids, name="logsum")

    def welfare(
        self,
        after: pd.DataFrame,
        before: pd.DataFrame | None = None,
        *,
        cost: str | None = None,
        returns: str | None = None,
    ) -> pd.Series:
        """What a change of values or of alternatives is worth to each case, in money.

        Name the one linear term that is money: either a `cost`, or `returns`.
        """
        if (cost is None) == (returns is None):
            raise InputError("Name the term that is money, as either `cost` or `returns`.")
        term = cost or returns
        if term not in self.params:
            raise InputError(
                f"The model has no term '{term}'. {suggestion(term, self.params.index)}"
            )
        worth = -self.params[term] if cost else self.params[term]
        if worth <= 0:
            raise InputError(
                f"The coefficient of '{term}' is {self.params[term]:.3g}, so it cannot turn "
                "utility into money. A cost needs a negative one, and returns a positive one."
            )
        gain = self.logsum(after) - self.logsum(before)
        if gain.isna().any():
            raise InputError(
                f"Cases {listing(gain.index[gain.isna()])} are not both before and after. "
                "Give the same cases."
            )
        return (gain / worth).rename("welfare")

    def _cases(self, data: pd.DataFrame | None) -> Cases:
        if data is None:
            return self._own
        return Cases(data, str(self._own.ids.name), self._alternatives)

    def _logit(self, cases: Cases) -> NestedLogit:
        return self._utilities.design(cases).logit(self._params)

    def _weights(self, cases: Cases) -> np.ndarray:
        column = self._sample_weights if self._sample_weights in cases.table else None
        return cases.constant(row_weights(cases.table, column, "data"), f"'{column}'")

    def _log_slopes(
        self, variable: str, cases: Cases, *, relative: bool
    ) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Probabilities, and derivatives of their logs: cases x changed x alternatives."""

        def utility(table: pd.DataFrame) -> np.ndarray:
            return self._utilities.design(self._cases(table)).utility(self._params)[cases.cells]

        require_variable(variable, self._utilities.variables)
        logit, slope = self._logit(cases), utility_slope(utility, cases.table, variable)
        change = cases.spread(slope * numbers(cases.table, variable, "data") if relative else slope)
        if self._own.varies(numbers(self._own.table, variable, "data")).any():
            changed, masks = self._alternatives, np.eye(len(self._alternatives))
        else:
            changed, masks = pd.Index(["all"]), np.ones((1, 1))
        slopes = np.stack([logit.response(change * mask) for mask in masks], axis=1)
        return logit.probability[:, None], slopes, changed.rename("changed")

    def _by_case(self, values: np.ndarray, cases: Cases, changed: pd.Index) -> pd.DataFrame:
        rows = pd.MultiIndex.from_product([cases.ids, changed])
        return pd.DataFrame(values.reshape(len(rows), -1), rows, self._alternatives)
