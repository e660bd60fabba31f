"""The error of any zones' hectares in a large map, a few groups of linked regions at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.batches import in_batches, positions_by_code
from geodisagg.io import scratch
from geodisagg.reconciliation.groups import linked_groups
from geodisagg.totals.cropping import Seasons
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields
from geodisagg.uncertainty.seasons import SeasonErrors, SeasonMaps
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.uncertainty.sums import Sums, loading


@dataclass(frozen=True)
class StudyError:
    """A whole map with its error. ``units`` has each one's ``region`` and ``area_ha``."""

    shares: pd.DataFrame
    sd: pd.DataFrame
    units: pd.DataFrame
    conditions: Conditions
    seasons: Seasons
    fields: Fields

    @property
    def unit_ids(self) -> np.ndarray:
        return self.conditions.unit_ids

    @property
    def classes(self) -> pd.Index:
        return pd.Index(self.seasons.classes)

    def draws(self, n: int, seed: int) -> Iterator[pd.DataFrame]:
        maps = SeasonMaps(self.shares, self.units["area_ha"], self.conditions, self.seasons)
        return SeasonErrors(maps, self.sd, self.fields, self.conditions.classes).draws(n, seed)

    def sums(self, fractions: sparse.csr_array, settings: Uncertainty) -> Sums:
        """Zones x classes, from the fraction of each of `unit_ids` (columns) in each zone (rows).

        A zone is judged together with all the regions that it touches, so cutting changes nothing.
        """
        group = linked_groups(self.units["region"].loc[self.unit_ids], self.conditions.zones)
        touched = fractions @ loading(group, np.ones((len(group), 1)), group.max() + 1).T
        first_unit = np.unique(group, return_index=True)[1]
        batch = in_batches(group, len(self.classes))[first_unit][touched.argmax(axis=1).ravel()]
        sums = np.zeros((len(Sums._fields), fractions.shape[0], len(self.classes)))
        for zones in positions_by_code(batch):
            if len(rows := np.flatnonzero(np.isin(group, touched[zones].tocsr().indices))):
                sums[:, zones] = self._on(rows).sums(fractions[zones][:, rows], settings)
        return Sums(*sums)

    def _on(self, rows: np.ndarray) -> SeasonErrors:
        conditions = self.conditions.at(rows)
        positions = self.units.index.get_indexer(conditions.unit_ids)
        shares, sd = (scratch.rows_at(table, positions) for table in (self.shares, self.sd))
        maps = SeasonMaps(shares, self.units["area_ha"].iloc[positions], conditions, self.seasons)
        return SeasonErrors(maps, sd, self.fields.at(rows), conditions.classes)
