"""A fitted transition model: predictions, transition matrices, effects and welfare."""

import warnings
from collections.abc import Hashable, Iterator
from copy import copy
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.choice.result import ChoiceEstimates
from geodisagg.models.choice.utilities import known_labels, labels
from geodisagg.models.estimates import STAGE
from geodisagg.models.formulas import (
    derivative,
    numbers,
    require_columns,
    require_variable,
    row_weights,
)
from geodisagg.models.transitions.equations import SHARED, Equation, Key, Sample


class TransitionResult(ChoiceEstimates):
    """A fitted transition model, as `TransitionModel.fit` returns it.

    It has all that `Estimates` has. Means over plots are weighted if the plots have the column of
    sample weights. `with_errors` gives the standard errors of effects, elasticities and welfare.

    Attributes
    ----------
    params, std_errors : Series
        By stratum (if any), start, end and term. The end is ``""`` for attributes and λ.
    start : str
        The column of starting uses.
    irreversible : list
        The uses that are never left.
    shrinkage : Series
        The strength of the ridge, by stratum (if any), start and end.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import TransitionModel
    >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
    >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
    >>> result = TransitionModel("end ~ rent", plots).fit()
    >>> result
    <Transition logit: 2 parameters, 10 observations>
    """

    def __init__(
        self,
        sample: Sample,
        equations: dict[Key, Equation],
        certain: dict[Key, Hashable],
        nobs: int,
        notes: Notes,
    ) -> None:
        self._sample, self._equations, self._certain = sample, equations, certain
        self.start, self.irreversible = sample.start, list(sample.irreversible)
        strengths = {
            (*key, end): strength
            for key, equation in equations.items()
            for end, strength in equation.shrinkage.items()
        }
        self.shrinkage = pd.Series(strengths, dtype=float).rename_axis([*sample.keys, sample.end])
        fits = {key: equation.fit for key, equation in equations.items()}
        failed = [sample.name(key) for key in fits if not fits[key].converged]
        estimates = np.concatenate([equation.estimates for equation in equations.values()])
        super().__init__(
            f"Transition logit ({listing(failed)})" if failed else "Transition logit",
            pd.Series(estimates, self._labels()),
            block_diag(*(equation.covariance for equation in equations.values())),
            loglik=sum(fit.loglik for fit in fits.values()),
            nobs=nobs,
            converged=not failed,
        )
        self._title = "Transition logit"
        for name in failed:
            self.notes.warn(STAGE, f"{name}: no convergence.")
        self.notes += notes

    def predict(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Predict the probability of each end use.

        Plots stay as they are, with a warning, if the fit saw none start in their use and stratum.

        Parameters
        ----------
        data : DataFrame, optional
            The plots, which need no end use. By default, those of the fit.

        Returns
        -------
        DataFrame
            Plots by uses.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> result.predict(pd.DataFrame({"start": "crop", "rent": [1, 2]})).round(2)
        end  crop  urban
        0     0.8    0.2
        1     0.4    0.6
        """
        data, uses = self._or_own(data), self._sample.uses
        probability, unseen = np.zeros((len(data), len(uses))), []
        for key, rows in self._groups(data).items():
            if equation := self._equations.get(key):
                cells = np.ix_(rows, uses.get_indexer(equation.ends))
                probability[cells] = equation.logit(data.iloc[rows]).probability
                continue
            probability[rows, uses.get_loc(self._certain.get(key, key[-1]))] = 1
            if key not in self._certain and key[-1] not in self.irreversible:
                unseen.append(self._sample.name(key))
        if unseen:
            warnings.warn(
                f"{listing(unseen)}: the fit had no such plots, so they are predicted to stay.",
                stacklevel=2,
            )
        return pd.DataFrame(probability, data.index, uses)

    def transition_matrix(
        self, data: pd.DataFrame | None = None, *, observed: bool = False
    ) -> pd.DataFrame:
        """The share of each starting use that ends in each use.

        Parameters
        ----------
        data : DataFrame, optional
            The plots. By default, those of the fit.
        observed : bool
            Whether to count the plots' end uses instead of predicting them.

        Returns
        -------
        DataFrame
            Starting uses by end uses.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> result.transition_matrix().loc["crop"].round(2).to_dict()
        {'crop': 0.6, 'urban': 0.4}
        """
        data, uses, end = self._or_own(data), self._sample.uses, self._sample.end
        if not observed:
            return self._means(self.predict(data), data)
        require_columns(data, [self.start, end], "plots")
        known_labels(data[end].unique().tolist(), uses, f"Column '{end}'")
        reached = np.eye(len(uses))[uses.get_indexer(data[end])]
        return self._means(pd.DataFrame(reached, data.index, uses), data)

    def marginal_effects(
        self, variable: str, data: pd.DataFrame | None = None, *, average: bool = True
    ) -> pd.DataFrame:
        """The change in each end use's probability per unit of a variable.

        Parameters
        ----------
        variable : str
            A numeric column that the model uses.
        data : DataFrame, optional
            The plots. By default, those of the fit.
        average : bool
            Whether to average over the plots of each starting use.

        Returns
        -------
        DataFrame
            Starting uses, or plots, by end uses.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> result.marginal_effects("rent").loc["crop"].round(2).to_dict()
        {'crop': -0.36, 'urban': 0.36}
        """
        data = self._or_own(data)
        effects = self.predict(data) * self._log_slopes(variable, data)
        return self._means(effects, data) if average else effects

    def elasticities(
        self, variable: str, data: pd.DataFrame | None = None, *, average: bool = True
    ) -> pd.DataFrame:
        """The per cent change in each end use's probability for one per cent more of a variable.

        For an attribute's column, that of its use is the own elasticity and the others are cross
        elasticities.

        Parameters
        ----------
        variable : str
            A numeric column that the model uses.
        data : DataFrame, optional
            The plots. By default, those of the fit.
        average : bool
            Whether to give the elasticity of `transition_matrix`, or that of each plot.

        Returns
        -------
        DataFrame
            Starting uses, or plots, by end uses. NaN for an impossible transition.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> result.elasticities("rent").loc["crop"].round(2).to_dict()
        {'crop': -0.96, 'urban': 1.43}
        """
        data = self._or_own(data)
        probability, each = self.predict(data), self._log_slopes(variable, data)
        moved = each.any(axis=1)
        each[moved] *= numbers(data[moved], variable, "plots")[:, None]
        if average:
            return self._means(probability * each, data) / self._means(probability, data)
        return (probability * 0 + each).where(probability.to_numpy() > 0)

    def logsum(self, data: pd.DataFrame | None = None) -> pd.Series:
        """Each plot's expected maximum utility, up to a constant.

        Parameters
        ----------
        data : DataFrame, optional
            The plots. By default, those of the fit.

        Returns
        -------
        Series
            By plot. NaN if it has no choice.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> result.logsum().iloc[[0, -1]].round(2).tolist()
        [0.22, 0.92]
        """
        data = self._or_own(data)
        values = np.full(len(data), np.nan)
        for _, equation, rows in self._modelled(data):
            values[rows] = equation.logit(data.iloc[rows]).logsum
        return pd.Series(values, data.index, name="logsum")

    def welfare(
        self, after: pd.DataFrame, before: pd.DataFrame | None = None, *, returns: str
    ) -> pd.Series:
        """The change in the surplus of each plot's owner when covariates change.

        Parameters
        ----------
        after : DataFrame
            The plots after the change.
        before : DataFrame, optional
            The same plots before it. By default, those of the fit.
        returns : str
            The attribute of the end uses that is money.

        Returns
        -------
        Series
            By plot, in the money of `returns`. NaN for a plot that has no choice, or whose logit
            has no coefficient on `returns`.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> attributes = {"returns": {"urban": "rent"}}
        >>> result = TransitionModel("end ~ 1", plots, attributes=attributes).fit()
        >>> result.welfare(plots.assign(rent=2), returns="returns").iloc[[0, -1]].round(2).tolist()
        [0.39, 0.0]
        """
        before = self._or_own(before)
        known = next(iter(self._equations.values())).specification.attributes
        if returns not in known:
            hint = suggestion(returns, known) if known else "Fit the model with `attributes`."
            raise InputError(f"'{returns}' is not an attribute of the end uses. {hint}")
        after = self._same_plots(after, before)
        worth = np.full(len(before), np.nan)
        for key, equation, rows in self._modelled(before):
            if (SHARED, returns) in equation.labels:
                worth[rows] = value = equation.estimates[equation.labels.index((SHARED, returns))]
                if value <= 0:
                    raise InputError(
                        f"{self._sample.name(key)}: the coefficient of '{returns}' is {value:.3g}, "
                        "so it cannot turn utility into money. Leave those plots out."
                    )
        return ((self.logsum(after) - self.logsum(before)) / worth).rename("welfare")

    def _at(self, params: np.ndarray) -> Self:
        moved = copy(self)
        moved.params = pd.Series(params, self.params.index)
        ends = np.cumsum([len(equation.labels) for equation in self._equations.values()])
        parts = zip(self._equations.items(), np.split(params, ends[:-1]), strict=True)
        moved._equations = {key: equation.at(part) for (key, equation), part in parts}
        return moved

    def _same_plots(self, after: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
        """`after` in the order of `before`."""
        unique = after.index.is_unique and before.index.is_unique
        if unique and len(after) == len(before) and before.index.isin(after.index).all():
            after = after.loc[before.index]
        keys = self._sample.keys
        for table in after, before:
            require_columns(table, keys, "plots")
        if not after[keys].astype(object).equals(before[keys].astype(object)):
            raise InputError(
                f"The plots before and after differ in their index or in {listing(keys)}. "
                "Give the same plots with only their covariates changed."
            )
        return after

    def _labels(self) -> pd.MultiIndex:
        """With levels in the order of the rows, so that pandas selects without a warning."""
        rows = [(*key, *label) for key, each in self._equations.items() for label in each.labels]
        columns = list(zip(*rows, strict=True))
        levels = [pd.Index(sorted(set(column))) for column in columns[:-2]]
        shared = [SHARED] if SHARED in columns[-2] else []
        levels += [pd.Index([*self._sample.uses, *shared]), pd.Index(columns[-1]).unique()]
        codes = [level.get_indexer(list(each)) for level, each in zip(levels, columns, strict=True)]
        return pd.MultiIndex(levels, codes, names=[*self._sample.keys, self._sample.end, "term"])

    def _or_own(self, plots: pd.DataFrame | None) -> pd.DataFrame:
        return self._sample.plots if plots is None else plots

    def _groups(self, plots: pd.DataFrame) -> dict[Key, np.ndarray]:
        sample = self._sample
        groups = sample.groups(plots)
        known_labels([key[-1] for key in groups], sample.uses, f"Column '{self.start}'")
        if sample.by:
            strata = labels(sample.plots[sample.by], sample.by)
            known_labels([key[0] for key in groups], strata, f"Column '{sample.by}'")
        return groups

    def _modelled(self, plots: pd.DataFrame) -> Iterator[tuple[Key, Equation, np.ndarray]]:
        for key, rows in self._groups(plots).items():
            if key in self._equations:
                yield key, self._equations[key], rows

    def _log_slopes(self, variable: str, plots: pd.DataFrame) -> np.ndarray:
        """The derivative of the log probabilities by a column, plots x uses."""
        used = [name for each in self._equations.values() for name in each.specification.variables]
        require_variable(variable, used)
        slopes = np.zeros((len(plots), len(self._sample.uses)))
        for _, equation, rows in self._modelled(plots):
            specification = equation.specification
            if variable in specification.variables:
                part = plots.iloc[rows]
                change = derivative(equation.utility, part, variable)
                cells = np.ix_(rows, self._sample.uses.get_indexer(equation.ends))
                slopes[cells] = equation.logit(part).response(change)
        return slopes

    def _means(self, values: pd.DataFrame, plots: pd.DataFrame) -> pd.DataFrame:
        """By starting use."""
        column = self._sample.sample_weights
        weights = row_weights(plots, column if column in plots else None, "plots")
        starts = pd.Index(plots[self.start].tolist(), name=self.start)
        sums = values.mul(weights, axis=0).groupby(starts).sum()
        return sums.div(pd.Series(weights).groupby(starts).sum(), axis=0)
