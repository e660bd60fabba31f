"""Fitted local logits, by label: coefficients, predictions and what happened to each fit."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, suggestion
from geodisagg.models.arguments import (
    require_columns,
)
from geodisagg.models.local_logit.strata import StratumFit, Terms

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


class LocalLogitResult:
    """What `LocalLogit.fit` returns.

    Attributes
    ----------
    bandwidths
        ``cover``, ``bandwidth_m``, ``criterion`` and ``score``.
    loglik
        The sum over classes and points, each point under its own region's model.

    Notes
    -----
    `terms` and `stratum` serve the reconciliation of coefficients, and may change.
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
        bandwidths: pd.DataFrame,
        loglik: float,
    ) -> None:
        self.terms, self.bandwidths, self.loglik = terms, bandwidths, loglik
        self._strata, self._classes = strata, classes
        self._local, self._pooled, self._overall = local, pooled, overall

    @cached_property
    def params(self) -> pd.DataFrame:
        """Coefficients in the user's units, (region, cover, class) by term. Zero if removed."""
        return self._by_term([fit.coefficients @ self.terms.to_user.T for fit in self._fits])

    @cached_property
    def std_errors(self) -> pd.DataFrame:
        """Robust standard errors, shaped like `params`. Missing for a removed term."""
        variances = self._by_term(
            [self._covariance(fit).diagonal(axis1=1, axis2=2) for fit in self._fits]
        )
        return variances.where(variances > 0) ** 0.5

    @cached_property
    def fits(self) -> pd.DataFrame:
        """What happened to each fit, indexed like `params`.

        ``points`` and ``occurrences`` count the points with any weight. ``level`` says which
        points gave the slopes, ``reason`` why the fit is not a plain one, and ``redundant`` which
        terms were constant or collinear.
        """
        names = np.array(self.terms.names)
        rows = []
        for fit in self._fits:
            redundant = ", ".join(names[fit.redundant])
            outcomes = zip(fit.occurrences, fit.level, fit.reason, strict=True)
            rows += [(fit.points, *outcome, redundant) for outcome in outcomes]
        columns = ["points", "occurrences", "level", "reason", "redundant"]
        return pd.DataFrame(rows, self._index, columns)

    def cov_params(self, region: Hashable, cover: Hashable, name: Hashable) -> pd.DataFrame:
        """The sandwich covariance of one class's coefficients, in the user's units."""
        if (region, cover) not in self._local:
            raise InputError(f"Region {region!r} and cover {cover!r} have no fit. See `fits`.")
        if name not in self._classes:
            raise InputError(f"Unknown class '{name}'. {suggestion(name, self._classes)}")
        covariance = self._covariance(self._local[region, cover])[self._classes.get_loc(name)]
        return pd.DataFrame(covariance, self.terms.names, self.terms.names)

    def stratum(self, region: Hashable, cover: Hashable) -> StratumFit:
        """The arrays that predict a region and cover: its own, the cover's, or everything's."""
        return self._local.get((region, cover)) or self._pooled.get(cover, self._overall)

    def predict(self, units: pd.DataFrame) -> pd.DataFrame:
        """Shares, units by classes. Each class has its own model, so they need not add to one.

        Terms are held within the range of a fit's points. A region that was not fitted gets its
        cover's model, and a cover that was not fitted gets the model of all points.
        """
        return self.predict_with_variance(units)[0]

    def predict_with_variance(self, units: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The shares of `predict`, and the variance of each."""
        labels, matrix = self._strata.labels(units, "units"), self.terms.matrix(units)
        shares, variance = (np.empty((len(units), len(self._classes))) for _ in range(2))
        for pair, rows in labels.groupby(["region", "cover"]).indices.items():
            for piece in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
                shares[piece], variance[piece] = self.stratum(*pair).predict(matrix[piece])
        return (
            pd.DataFrame(shares, units.index, self._classes, copy=False),
            pd.DataFrame(variance, units.index, self._classes, copy=False),
        )

    def summary(self) -> str:
        """The bandwidths, how the fits ended, and each class's median coefficients."""
        bandwidths, outcomes, medians = self._summary_tables()
        tables = [table.to_string(index=False) for table in (bandwidths, outcomes)]
        heading = "\n".join(self._heading())
        return "\n\n".join([heading, *tables, f"Median coefficients\n{medians.to_string()}"])

    def __repr__(self) -> str:
        return f"<{'; '.join(self._heading())}>"

    def _repr_html_(self) -> str:
        title, facts = map(escape, self._heading())
        bandwidths, outcomes, medians = self._summary_tables()
        tables = "".join(table.to_html(index=False) for table in (bandwidths, outcomes))
        coefficients = medians.to_html(float_format="{:.5g}".format, max_rows=40)
        return f"<p><b>{title}</b><br>{facts}</p>{tables}<p>Median coefficients</p>{coefficients}"

    def _heading(self) -> tuple[str, str]:
        return (
            f"Local {self._overall.link}: {self.terms.formula}",
            f"{self._overall.points:,} points, {len(self._classes)} classes, "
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
        keys = [(*pair, name) for pair in self._local for name in self._classes]
        return pd.MultiIndex.from_tuples(keys, names=["region", "cover", "class"])

    def _covariance(self, fit: StratumFit) -> np.ndarray:
        return self.terms.to_user @ fit.covariance @ self.terms.to_user.T

    def _by_term(self, blocks: list[np.ndarray]) -> pd.DataFrame:
        columns = pd.Index(self.terms.names, name="term")
        return pd.DataFrame(np.reshape(blocks, (-1, len(columns))), self._index, columns)
