"""A fitted choice model: sign checks, predictions, effects and welfare."""

from collections.abc import Hashable, Mapping
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.choice.nested_logit import Fit, NestedLogit, lambda_notes
from geodisagg.models.choice.utilities import Cases, Utilities
from geodisagg.models.estimates import LogitEstimates
from geodisagg.models.formulas import derivative, numbers, require_variable, row_weights

_SIGNS = {"+": 1, "-": -1}


class ChoiceEstimates(LogitEstimates):
    """Estimates of a choice model."""

    def check_signs(self, expected: Mapping[Hashable, str]) -> pd.DataFrame:
        """Compare the signs of the estimates with those that theory expects.

        Parameters
        ----------
        expected : dict
            ``"+"`` or ``"-"`` by term. For transitions a key may also be ``(end, term)`` or
            ``(start, end, term)``. Where two keys match, the later counts.

        Returns
        -------
        DataFrame
            ``expected``, ``estimate``, ``p`` and ``agrees``, for each parameter matched.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.check_signs({"cost": "-"})["agrees"].to_dict()
        {'cost': True}
        """
        keys = [_as_tuple(label) for label in self.params.index]
        signs = np.full(len(keys), "")
        for wanted, sign in expected.items():
            if sign not in _SIGNS:
                raise InputError(f"The sign of {wanted!r} is {sign!r}. Write '+' or '-'.")
            tail = _as_tuple(wanted)
            matches = np.array([key[-len(tail) :] == tail for key in keys], bool)
            if not matches.any():
                known = [key[-len(tail) :] if len(tail) > 1 else key[-1] for key in keys]
                raise InputError(f"No parameter matches {wanted!r}. {suggestion(wanted, known)}")
            signs[matches] = sign
        table = pd.DataFrame({"expected": signs, "estimate": self.params, "p": self.pvalues})
        table = table[signs != ""]
        return table.assign(agrees=np.sign(table.estimate) == table.expected.map(_SIGNS))


def _as_tuple(label: Hashable) -> tuple[Hashable, ...]:
    return label if isinstance(label, tuple) else (label,)


class ChoiceResult(ChoiceEstimates):
    """A fitted choice model, as `DiscreteChoice.fit` returns it.

    It has all that `Estimates` has. Means over cases are weighted if the table has the column of
    sample weights. `with_errors` gives the standard errors of effects, elasticities and welfare.

    Attributes
    ----------
    params, std_errors : Series
        Named ``z``, ``x[alternative]`` and ``lambda[nest]``.
    nobs : int
        The number of cases with a weight above zero.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import DiscreteChoice
    >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
    >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
    >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
    >>> result
    <Multinomial logit: 1 parameter, 3 observations>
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
        self._estimated = fit.estimated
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
        """Predict the probability that each row is chosen.

        Parameters
        ----------
        data : DataFrame, optional
            A long table, which needs no response. By default, that of the fit.

        Returns
        -------
        Series
            Indexed like the table. The rows of a case add up to one.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.predict().round(2).tolist()
        [0.67, 0.33, 0.33, 0.67, 0.67, 0.33]
        """
        cases = self._cases(data)
        probability = self._logit(cases).probability[cases.cells]
        return pd.Series(probability, cases.table.index, name="probability")

    def marginal_effects(
        self, variable: str, data: pd.DataFrame | None = None, *, average: bool = True
    ) -> pd.DataFrame:
        """The change in each alternative's probability per unit of a variable.

        Parameters
        ----------
        variable : str
            A numeric column that the model uses.
        data : DataFrame, optional
            A long table, which needs no response. By default, that of the fit.
        average : bool
            Whether to average over the cases.

        Returns
        -------
        DataFrame
            A column for each alternative. Rows name the alternative whose value changes; a variable
            that describes the case has the one row ``"all"``. Without `average`, the rows repeat
            for each case.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.marginal_effects("cost").loc["oats"].round(2).to_dict()
        {'oats': -0.15, 'rye': 0.15}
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

        Parameters
        ----------
        variable : str
            A numeric column that the model uses.
        data : DataFrame, optional
            A long table, which needs no response. By default, that of the fit.
        average : bool
            Whether to give the elasticity of each alternative's predicted total, or each case's.

        Returns
        -------
        DataFrame
            Shaped like `marginal_effects`: own elasticities on the diagonal, cross ones off it.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.elasticities("cost").loc["oats"].round(2).to_dict()
        {'oats': -0.37, 'rye': 0.46}
        """
        cases = self._cases(data)
        probability, each, changed = self._log_slopes(variable, cases, relative=True)
        if not average:
            return self._by_case(np.where(cases.available[:, None], each, np.nan), cases, changed)
        mass = probability * self._weights(cases)[:, None, None]
        moved = pd.DataFrame((mass * each).sum(axis=0), changed, self._alternatives)
        return moved / mass.sum(axis=(0, 1))

    def logsum(self, data: pd.DataFrame | None = None) -> pd.Series:
        """Each case's expected maximum utility, up to a constant.

        Parameters
        ----------
        data : DataFrame, optional
            A long table, which needs no response. By default, that of the fit.

        Returns
        -------
        Series
            By case.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.logsum().round(2).to_dict()
        {1: -0.29, 2: -0.29, 3: -0.29}
        """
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
        """The change in each case's consumer surplus when values or alternatives change.

        Parameters
        ----------
        after : DataFrame
            The long table after the change.
        before : DataFrame, optional
            The same cases before it. By default, the table of the fit.
        cost, returns : str, optional
            The linear term that is money. Give exactly one of the two.

        Returns
        -------
        Series
            By case, in the money of that term.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.welfare(data.assign(cost=data["cost"] - 0.5), cost="cost").round(2).to_dict()
        {1: 0.5, 2: 0.5, 3: 0.5}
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

    def _at(self, params: np.ndarray) -> Self:
        moved = copy(self)
        moved.params, moved._params = pd.Series(params, self.params.index), self._params.copy()
        moved._params[self._estimated] = params
        return moved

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
        logit, slope = self._logit(cases), derivative(utility, cases.table, variable)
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
