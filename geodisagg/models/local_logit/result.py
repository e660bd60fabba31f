"""Fitted local logits, by label: coefficients, predictions and what happened to each fit."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import ConvergenceWarning, InputError, suggestion
from geodisagg.models.estimates import STAGE, intervals, p_values
from geodisagg.models.formulas import require_columns
from geodisagg.models.local_logit.strata import FEWEST_OCCURRENCES, StratumFit
from geodisagg.models.local_logit.terms import Terms

_NOT_CONVERGED = "Some local fits did NOT converge. Look for extreme values among the terms."

_ROWS_AT_ONCE = 2048
"""Prediction holds classes by rows by terms, so it goes in pieces."""


@dataclass(frozen=True)
class Strata:
    """The columns that name a row's region and cover."""

    region: str | None
    cover: str | None

    def labels(self, table: pd.DataFrame, what: str) -> pd.DataFrame:
        """Each row's ``region`` and ``cover``."""
        columns = {"region": self.region, "cover": self.cover}
        require_columns(table, filter(None, columns.values()), what)
        labels = {
            key: "all" if name is None else table[name].to_numpy() for key, name in columns.items()
        }
        return pd.DataFrame(labels, index=range(len(table)))

    def numbered(self, table: pd.DataFrame, what: str) -> list[tuple[np.ndarray, list]]:
        """For regions and for covers: the number of each row's, and their names."""
        require_columns(table, filter(None, [self.region, self.cover]), what)
        numbered = []
        for column in self.region, self.cover:
            if column is None:
                numbered.append((np.zeros(len(table), dtype=np.intp), ["all"][: len(table)]))
            else:
                numbers, names = table[column].factorize()
                numbered.append((numbers, names.tolist()))
        return numbered


def ranked(labels: Sequence[Any]) -> tuple[np.ndarray, list]:
    """Each label's place among the distinct ones in order, and those. Numbers precede text."""
    distinct = list(dict.fromkeys(labels))
    with suppress(TypeError):  # some have no order
        distinct = sorted(distinct, key=lambda label: (isinstance(label, str), label))
    place = {label: number for number, label in enumerate(distinct)}
    return np.array([place[label] for label in labels], dtype=np.intp), distinct


def predict_strata(
    fit_of: Callable[[Any, Any], StratumFit], labels: pd.DataFrame, matrix: np.ndarray, count: int
) -> np.ndarray:
    """The shares of `count` classes and their variances, from each row's region and cover."""
    found = np.empty((2, len(labels), count))
    for pair, rows in labels.groupby(["region", "cover"], observed=True).indices.items():
        for piece in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
            found[0, piece], found[1, piece] = fit_of(*pair).predict(matrix[piece])
    return found


class LocalLogitResult:
    """The fitted local logits, as `LocalLogit.fit` returns them.

    It has the names of `Estimates`. As there are many fits, `params`, `std_errors` and `pvalues`
    are tables, with a row for each region, cover and class.

    Attributes
    ----------
    loglik : float
        The sum over classes and points, each point under its own region's model.
    nobs : int
        The number of points with a weight above zero.
    converged : bool
        Whether every fit found its maximum. Under separation that is the maximum with a weak
        ridge, which `fits` and `notes` report.
    terms
        The standardised terms. It serves the reconciliation of coefficients, and may change.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import LocalLogit
    >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
    >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
    >>> result = LocalLogit("crop ~ slope", points).fit()
    >>> result
    <Local logit: crop ~ slope; 100 points, 2 classes, 2 fits, log-likelihood -117.34>
    """

    def __init__(
        self,
        terms: Terms,
        strata: Strata,
        classes: pd.Index,
        *,
        local: dict[Any, StratumFit],
        pooled: dict[Any, StratumFit],
        overall: StratumFit,
        bandwidths: list[tuple[Any, float, str, float]],
        loglik: float,
    ) -> None:
        self.terms, self._bandwidths, self.loglik = terms, bandwidths, loglik
        self._strata, self._classes = strata, classes
        self._local, self._pooled, self._overall = local, pooled, overall
        self.nobs = overall.points
        self.converged = all(
            fit.converged.all() for fit in (*self._fits, *pooled.values(), overall)
        )
        if not self.converged:
            warnings.warn(_NOT_CONVERGED, ConvergenceWarning, stacklevel=3)

    @cached_property
    def bandwidths(self) -> pd.DataFrame:
        """The bandwidth of each cover.

        Returns
        -------
        DataFrame
            ``cover``, ``bandwidth_m``, ``criterion`` and ``score``.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> points = pd.DataFrame({"crop": ["rice", "vine"] * 20, "slope": range(40)})
        >>> LocalLogit("crop ~ slope", points).fit().bandwidths["bandwidth_m"].tolist()
        [inf]
        """
        return pd.DataFrame(
            self._bandwidths, columns=["cover", "bandwidth_m", "criterion", "score"]
        )

    @cached_property
    def params(self) -> pd.DataFrame:
        """The coefficients, in the units of the data.

        Returns
        -------
        DataFrame
            By region, cover and class, with a column for each term. A removed term has zero.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.params.loc["all", "all", "vine"].round(2).to_dict()
        {'Intercept': -0.41, 'slope': 0.18}
        """
        return self._by_term(
            [fit.coefficients @ self.terms.to_user.T for fit in self._fits], self._index
        )

    @cached_property
    def std_errors(self) -> pd.DataFrame:
        """The robust standard errors of the coefficients.

        Returns
        -------
        DataFrame
            Shaped like `params`. NaN for a removed term.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.std_errors.loc["all", "all", "vine"].round(2).to_dict()
        {'Intercept': 0.29, 'slope': 0.05}
        """
        variances = (self._covariance(fit).diagonal(axis1=1, axis2=2) for fit in self._fits)
        errors = [np.sqrt(np.where(each > 0, each, np.nan)) for each in variances]
        return self._by_term(errors, self._index)

    @cached_property
    def fits(self) -> pd.DataFrame:
        """How each fit ended.

        Returns
        -------
        DataFrame
            Indexed like `params`. ``points`` and ``occurrences`` count the points with any weight.
            ``level`` says which points gave the slopes, ``reason`` why the fit is not a plain one,
            and ``redundant`` which terms were constant or collinear.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.fits.loc[("all", "all", "vine"), "level"]
        'region and cover'
        """
        names = np.array(self.terms.names)
        count, fits = len(self._classes), self._fits
        columns = {"points": np.repeat([fit.points for fit in fits], count)}
        for name in "occurrences", "level", "reason":
            columns[name] = np.ravel([getattr(fit, name) for fit in fits])
        redundant = np.array([", ".join(names[fit.redundant]) for fit in fits], dtype=object)
        return pd.DataFrame(columns | {"redundant": redundant.repeat(count)}, self._index)

    @cached_property
    def notes(self) -> Notes:
        """How many fits borrowed their slopes, were shrunk, or left out terms.

        Returns
        -------
        Notes
            Each has a ``level`` and a ``text``. The summary lists them too.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> points = pd.DataFrame({"crop": ["rice"] * 20 + ["vine"] * 20, "slope": range(40)})
        >>> LocalLogit("crop ~ slope", points).fit().notes[0].text
        'Fits whose slopes are shrunk because of separation: 2.'
        """
        fits, notes = self.fits, Notes()
        if not self.converged:
            notes.warn(STAGE, _NOT_CONVERGED)
        levels = fits["level"].value_counts()
        if borrowed := len(fits) - levels.get("region and cover", 0):
            notes.info(
                STAGE,
                f"{borrowed:,} of {len(fits):,} local fits have under {FEWEST_OCCURRENCES} points "
                f"with the class, or without it. {levels.get('cover', 0):,} take their slopes from "
                f"the whole cover, {levels.get('everything', 0):,} from all points, and "
                f"{levels.get('frequency', 0):,} have none.",
            )
        if separated := (fits["reason"] == "separation").sum():
            notes.info(STAGE, f"Fits whose slopes are shrunk because of separation: {separated:,}.")
        if redundant := sum(fit.redundant.any() for fit in self._fits):
            notes.info(
                STAGE,
                f"Pairs of region and cover that omit constant or collinear terms: {redundant:,}.",
            )
        return notes

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values for the hypothesis that a coefficient is zero.

        They ignore that the terms were chosen on the same points.

        Returns
        -------
        DataFrame
            Shaped like `params`. NaN for a removed term.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.pvalues.loc["all", "all", "vine"].round(2).to_dict()
        {'Intercept': 0.16, 'slope': 0.0}
        """
        return p_values(self.params / self.std_errors)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, from the normal distribution.

        Parameters
        ----------
        alpha : float
            The probability that an interval misses the true value.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by region, cover, class and term. NaN for a removed term.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.conf_int().loc["all", "all", "vine", "slope"].round(2).to_dict()
        {'lower': 0.09, 'upper': 0.27}
        """
        params, errors = (
            pd.Series(table.to_numpy().ravel(), self._term_index)
            for table in (self.params, self.std_errors)
        )
        return intervals(params, errors, alpha)

    def cov_params(
        self, region: Hashable = None, cover: Hashable = None, name: Hashable = None
    ) -> pd.DataFrame:
        """The sandwich covariance of each fit's coefficients, in the units of the data.

        Parameters
        ----------
        region, cover, name : optional
            The region, cover and class of one fit. Give all three, or none for all fits.

        Returns
        -------
        DataFrame
            Terms by terms. Without arguments, the matrices of all fits one below the other, by
            region, cover, class and term. The covariance between two fits is not estimated.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.cov_params("all", "all", "vine").round(3)
                   Intercept  slope
        Intercept      0.083 -0.008
        slope         -0.008  0.002
        >>> result.cov_params().shape
        (4, 2)
        """
        if region is None and cover is None and name is None:
            return self._by_term([self._covariance(fit) for fit in self._fits], self._term_index)
        if region is None or cover is None or name is None:
            raise InputError("Give the region, the cover and the class's name, or none of them.")
        if (region, cover) not in self._local:
            raise InputError(f"Region {region!r} and cover {cover!r} have no fit. See `fits`.")
        if name not in self._classes:
            raise InputError(f"Unknown class '{name}'. {suggestion(name, self._classes)}")
        covariance = self._covariance(self._local[region, cover])[self._classes.get_loc(name)]
        return pd.DataFrame(covariance, self.terms.names, self.terms.names)

    def stratum(self, region: Hashable, cover: Hashable) -> StratumFit:
        """The arrays that predict one region and cover.

        They serve the reconciliation of coefficients, and may change.

        Parameters
        ----------
        region, cover
            Their names. A pair that was not fitted gets the cover's fit, or that of all points.

        Returns
        -------
        StratumFit
            On the standardised terms, with one row for each class.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.stratum("all", "all").coefficients.shape
        (2, 2)
        """
        return self._local.get((region, cover)) or self._pooled.get(cover, self._overall)

    def predict(self, units: pd.DataFrame) -> pd.DataFrame:
        """Predict the share of each class.

        Terms are held within the range of a fit's points. A region that was not fitted gets its
        cover's model, and a cover that was not fitted gets the model of all points.

        Parameters
        ----------
        units : DataFrame
            The variables of the formula, and the model's columns of regions and covers.

        Returns
        -------
        DataFrame
            Units by classes. Each class has its own model, so a row need not add up to one.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.predict(pd.DataFrame({"slope": [0, 10]})).round(2)
        class  rice  vine
        0       0.6   0.4
        1       0.2   0.8
        """
        return self.predict_with_variance(units)[0]

    def predict_with_variance(self, units: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Predict the shares as `predict` does, and their variances by the delta method.

        Parameters
        ----------
        units : DataFrame
            The variables of the formula, and the model's columns of regions and covers.

        Returns
        -------
        shares, variance : DataFrame
            Units by classes.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> shares, variance = result.predict_with_variance(pd.DataFrame({"slope": [0, 10]}))
        >>> variance["vine"].round(4).tolist()
        [0.0048, 0.0032]
        """
        labels, matrix = self._strata.labels(units, "units"), self.terms.matrix(units)
        shares, variance = predict_strata(self.stratum, labels, matrix, len(self._classes))
        return (
            pd.DataFrame(shares, units.index, self._classes, copy=False),
            pd.DataFrame(variance, units.index, self._classes, copy=False),
        )

    def summary(self) -> str:
        """Describe the fits.

        Returns
        -------
        str
            The notes, the bandwidths, how the fits ended, and each class's median coefficients.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.summary().splitlines()[:2]
        ['Local logit: crop ~ slope', '100 points, 2 classes, 2 fits, log-likelihood -117.34']
        """
        bandwidths, outcomes, medians = self._summary_tables()
        tables = [table.to_string(index=False) for table in (bandwidths, outcomes)]
        heading = "\n".join([*self._heading(), *(note.text for note in self.notes)])
        return "\n\n".join([heading, *tables, f"Median coefficients\n{medians.to_string()}"])

    def __repr__(self) -> str:
        return f"<{'; '.join(self._heading())}>"

    def _repr_html_(self) -> str:
        title, *lines = map(escape, [*self._heading(), *(note.text for note in self.notes)])
        facts = "<br>".join(lines)
        bandwidths, outcomes, medians = self._summary_tables()
        tables = "".join(table.to_html(index=False) for table in (bandwidths, outcomes))
        coefficients = medians.to_html(float_format="{:.5g}".format, max_rows=40)
        return f"<p><b>{title}</b><br>{facts}</p>{tables}<p>Median coefficients</p>{coefficients}"

    def _heading(self) -> tuple[str, str]:
        return (
            f"Local {self._overall.link}: {self.terms.formula}",
            f"{self.nobs:,} points, {len(self._classes)} classes, "
            f"{len(self.fits):,} fits, log-likelihood {self.loglik:,.2f}",
        )

    def _summary_tables(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        outcomes = self.fits.groupby(["level", "reason"]).size().rename("fits").reset_index()
        return self.bandwidths, outcomes, self.params.groupby("class", sort=False).median()

    @property
    def _fits(self) -> list[StratumFit]:
        return list(self._local.values())

    @cached_property
    def _index(self) -> pd.MultiIndex:
        labels = [*([pair[k] for pair in self._local] for k in (0, 1)), self._classes.tolist()]
        (region, cover, name), levels = zip(*map(ranked, labels), strict=True)
        codes = [region.repeat(len(name)), cover.repeat(len(name)), np.tile(name, len(region))]
        return pd.MultiIndex(
            levels, codes, names=["region", "cover", "class"], verify_integrity=False
        )

    @cached_property
    def _term_index(self) -> pd.MultiIndex:
        keys = [(*key, term) for key in self._index for term in self.terms.names]
        return pd.MultiIndex.from_tuples(keys, names=[*self._index.names, "term"])

    @cached_property
    def _term_names(self) -> pd.Index:
        return pd.Index(self.terms.names, name="term")

    def _covariance(self, fit: StratumFit) -> np.ndarray:
        return self.terms.to_user @ fit.covariance @ self.terms.to_user.T

    def _by_term(self, blocks: list[np.ndarray], index: pd.MultiIndex) -> pd.DataFrame:
        columns = self._term_names.view()
        return pd.DataFrame(np.reshape(blocks, (-1, len(columns))), index, columns, copy=False)
