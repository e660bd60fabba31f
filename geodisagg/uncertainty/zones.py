"""The error of a large map's shares and of any zones' hectares, a batch at a time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.batches import in_batches, positions_by_code
from geodisagg.core.runner import Runner
from geodisagg.io import scratch
from geodisagg.reconciliation.groups import linked_groups
from geodisagg.totals.cropping import Seasons
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields
from geodisagg.uncertainty.intervals import check_level
from geodisagg.uncertainty.seasons import SeasonErrors, SeasonMaps
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.uncertainty.sums import Sums, loading


@dataclass(frozen=True)
class StudyMap:
    """A map with its spread. ``units`` has each one's ``region`` and ``area_ha``.

    Rows are counted in the order of the conditions, which the tables need not have.
    """

    shares: pd.DataFrame
    sd: pd.DataFrame
    units: pd.DataFrame
    conditions: Conditions
    seasons: Seasons

    def groups(self) -> np.ndarray:
        region = self.units["region"].loc[self.conditions.unit_ids]
        return linked_groups(region, self.conditions.zones)

    def batches(self) -> list[np.ndarray]:
        return positions_by_code(in_batches(self.groups(), len(self.seasons.classes)))

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where these rows stand in the tables."""
        return self.units.index.get_indexer(self.conditions.unit_ids[rows])

    def at(self, rows: np.ndarray) -> Self:
        """The map of some whole groups."""
        positions = self.positions(rows)
        shares, sd = (scratch.rows_at(table, positions) for table in (self.shares, self.sd))
        units, conditions = self.units.iloc[positions], self.conditions.at(rows)
        return replace(self, shares=shares, sd=sd, units=units, conditions=conditions)

    def by_season(self) -> SeasonMaps:
        return SeasonMaps(self.shares, self.units["area_ha"], self.conditions, self.seasons)

    def intervals(self, level: float, runner: Runner) -> tuple[pd.DataFrame, pd.DataFrame]:
        check_level("level", level)
        batches = self.batches()
        tasks = map(self.at, batches)
        found = runner.for_tasks(len(batches)).in_order(partial(_intervals, level), tasks)
        lower, upper = (scratch.Filling(*self.shares.axes) for _ in range(2))
        for positions, ends in zip(map(self.positions, batches), found, strict=True):
            lower[positions], upper[positions] = ends
        return lower.table, upper.table


def _intervals(level: float, batch: StudyMap) -> tuple[pd.DataFrame, pd.DataFrame]:
    return batch.by_season().intervals(batch.sd, level)


class StudyError(NamedTuple):
    """A map with the error that its neighbouring units share."""

    map: StudyMap
    fields: Fields

    def at(self, rows: np.ndarray) -> "StudyError":
        return StudyError(self.map.at(rows), self.fields.at(rows))

    def by_season(self) -> SeasonErrors:
        own = self.map
        return SeasonErrors(own.by_season(), own.sd, self.fields, own.conditions.classes)

    def sums(self, fractions: sparse.csr_array, settings: Uncertainty) -> Sums:
        """Zones x classes, from the fraction of each unit (columns) in each zone (rows).

        A zone is judged together with all the regions that it touches, so cutting changes nothing.
        """
        group, count = self.map.groups(), len(self.map.seasons.classes)
        touched = fractions @ loading(group, np.ones((len(group), 1)), group.max() + 1).T
        first_unit = np.unique(group, return_index=True)[1]
        batch = in_batches(group, count)[first_unit][touched.argmax(axis=1).ravel()]
        sums = np.zeros((len(Sums._fields), fractions.shape[0], count))
        for zones in positions_by_code(batch):
            if len(rows := np.flatnonzero(np.isin(group, touched[zones].tocsr().indices))):
                sums[:, zones] = self.at(rows).by_season().sums(fractions[zones][:, rows], settings)
        return Sums(*sums)
