"""The error of a map with a second season, which has the land that permanent classes leave."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.settings import OTHER
from geodisagg.reconciliation.blocks import Block
from geodisagg.totals.cropping import Seasons
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields
from geodisagg.uncertainty.intervals import intervals
from geodisagg.uncertainty.spread import Spread, Uncertainty, spreads, standard_deviations
from geodisagg.uncertainty.sums import MapError, Sums


class SeasonMaps:
    """A map as one for each season, with its ``shares`` and ``conditions``."""

    def __init__(
        self,
        shares: pd.DataFrame,
        area: pd.Series,
        conditions: Conditions,
        seasons: Seasons,
        blocks: list[Block] | None = None,
    ) -> None:
        """`blocks` are the main season's, if the solver has made them already."""
        self.area, self.seasons, self._blocks = area, seasons, [blocks, None]
        self.shares, self.conditions = seasons.split(shares), [conditions]
        if seasons.second:
            later = conditions.total_classes @ np.isin(conditions.classes, seasons.second)
            main = _part(conditions, seasons.each[0], ~later)
            second = _part(conditions, seasons.each[1], later)
            lower, upper = second.lower[second.bounds_row], second.upper[second.bounds_row]
            taken = np.minimum(seasons.taken(shares), self.shares[1][OTHER])
            lower[:, -1], upper[:, -1] = taken.loc[conditions.unit_ids], 1
            rows = np.arange(len(lower))
            self.conditions = [main, replace(second, bounds_row=rows, lower=lower, upper=upper)]

    @cached_property
    def spreads(self) -> list[list[Spread]]:
        each = zip(self.shares, self.conditions, self._blocks, strict=False)
        return [list(spreads(own, self.area, c, blocks)) for own, c, blocks in each]

    def sd(
        self, prior: pd.DataFrame, variance: pd.DataFrame, settings: Uncertainty
    ) -> pd.DataFrame:
        priors, variances = self.seasons.split(prior), self.seasons.split_variance(variance)
        each = zip(self.shares, self.conditions, priors, variances, self.spreads, strict=True)
        return self.seasons.join(
            [standard_deviations(own, self.area, c, p, v, settings, s) for own, c, p, v, s in each]
        )

    def with_sd(
        self, sd: pd.DataFrame
    ) -> Iterator[tuple[pd.DataFrame, pd.Series, Conditions, pd.DataFrame]]:
        idle: pd.Series | float = 0.0
        if self.seasons.second:
            idle = np.sqrt(np.square(sd[self.seasons.second]).sum(axis="columns")).clip(upper=0.5)
        each = zip(self.shares, self.conditions, self.seasons.split_with(sd, idle), strict=True)
        return ((shares, self.area, conditions, own) for shares, conditions, own in each)

    def intervals(self, sd: pd.DataFrame, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        lower, upper = zip(*(intervals(*one, level) for one in self.with_sd(sd)), strict=True)
        return self.seasons.join(lower), self.seasons.join(upper)


def _part(conditions: Conditions, names: list[str], kept: np.ndarray) -> Conditions:
    """The conditions on some classes, with the totals that are `kept`."""
    columns = pd.Index(conditions.classes).get_indexer(names)
    return replace(
        conditions,
        classes=conditions.classes[columns],
        lower=conditions.lower[:, columns],
        upper=conditions.upper[:, columns],
        total_zone=conditions.total_zone[kept],
        total_classes=conditions.total_classes[np.ix_(kept, columns)],
        total_sd=conditions.total_sd[kept],
    )


class SeasonErrors:
    """The `MapError` of ``each`` season, which answer together for all classes."""

    def __init__(
        self, maps: SeasonMaps, sd: pd.DataFrame, fields: Fields, classes: np.ndarray
    ) -> None:
        """`classes` are the columns of the fields' variance."""
        self.seasons, self.classes = maps.seasons, pd.Index(maps.seasons.classes)
        variance = pd.DataFrame(fields.variance, columns=classes)
        self.each = [
            MapError(*one, replace(fields, variance=variance[one[2].classes].to_numpy()), own)
            for one, own in zip(maps.with_sd(sd), maps.spreads, strict=True)
        ]
        self.area, self.unit_ids = self.each[0].area, self.each[0].unit_ids

    def widened_sd(self) -> pd.DataFrame:
        return self.seasons.join([error.widened_sd() for error in self.each])

    def sums(self, fractions: sparse.csr_array, settings: Uncertainty) -> Sums:
        def joined(*arrays: np.ndarray) -> np.ndarray:
            each = zip(arrays, self.each, strict=True)
            table = self.seasons.join([pd.DataFrame(own, columns=e.classes) for own, e in each])
            return table[self.classes].to_numpy()

        return Sums(*map(joined, *(error.sums(fractions, settings) for error in self.each)))
