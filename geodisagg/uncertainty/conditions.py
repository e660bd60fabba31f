"""What every possible map of a study must satisfy, in a form that a result can keep."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from geodisagg.reconciliation import Constraints, checks
from geodisagg.reconciliation.blocks import Block, split
from geodisagg.totals.placement import Total, zones_of


@dataclass(frozen=True, eq=False)
class Conditions:
    """The bounds, and what each total counts. Its hectares follow from the reconciled shares."""

    unit_ids: np.ndarray
    classes: np.ndarray
    bounds_row: np.ndarray  # by unit: its row of `lower` and `upper`
    lower: np.ndarray  # distinct rows x classes
    upper: np.ndarray
    zone_units: np.ndarray  # positions in `unit_ids`, zone after zone
    zone_ends: np.ndarray  # where each zone ends in `zone_units`
    total_zone: np.ndarray
    total_classes: np.ndarray  # totals x classes, true where counted
    total_sd: np.ndarray  # hectares
    field_ha: np.ndarray  # one number

    @classmethod
    def of(cls, constraints: Constraints, field_ha: float) -> Self:
        """From the totals and bounds that the solver was given."""
        bounds, totals = constraints.bounds, constraints.totals
        zones = zones_of(totals)
        number = {key: position for position, key in enumerate(zones)}
        names = list(constraints.classes)
        rows = {own: [name in own for name in names] for own in {total.classes for total in totals}}
        counted = [rows[total.classes] for total in totals]
        return cls(
            unit_ids=constraints.area.index.to_numpy(),
            classes=np.array(names, dtype=str),
            bounds_row=bounds.row.astype(np.int32),
            lower=bounds.lower,
            upper=bounds.upper,
            zone_units=np.concatenate([np.empty(0), *zones.values()]).astype(np.int32),
            zone_ends=np.cumsum([len(units) for units in zones.values()], dtype=np.int64),
            total_zone=np.array([number[id(total.units)] for total in totals], dtype=np.int32),
            total_classes=np.array(counted, dtype=bool).reshape(len(totals), len(names)),
            total_sd=np.array([total.sd_ha for total in totals], dtype=float),
            field_ha=np.array(field_ha, dtype=float),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """From the arrays of a result file, among which may be others."""
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

    @property
    def zones(self) -> list[np.ndarray]:
        return np.split(self.zone_units, self.zone_ends)[:-1]

    def at(self, rows: np.ndarray) -> Self:
        """The conditions on the units at some ascending positions, which hold whole zones."""
        place = np.full(len(self.unit_ids), -1, dtype=np.int32)
        place[rows] = np.arange(len(rows))
        kept = np.array([len(units) and place[units[0]] >= 0 for units in self.zones], dtype=bool)
        sizes, totals = np.diff(self.zone_ends, prepend=0), kept[self.total_zone]
        bounds = checks.Bounds(self.bounds_row, self.lower, self.upper).at(rows)
        return replace(
            self,
            unit_ids=self.unit_ids[rows],
            bounds_row=bounds.row,
            lower=bounds.lower,
            upper=bounds.upper,
            zone_units=place[self.zone_units[kept.repeat(sizes)]],
            zone_ends=sizes[kept].cumsum(),
            total_zone=(kept.cumsum() - 1)[self.total_zone[totals]],
            total_classes=self.total_classes[totals],
            total_sd=self.total_sd[totals],
        )

    def blocks(self, area: np.ndarray) -> list[Block]:
        """The groups of units that share no total."""
        zones, names = self.zones, self.classes.astype(object)
        totals = [
            Total("", "", tuple(names[counted]), zones[zone], 0.0)
            for zone, counted in zip(self.total_zone, self.total_classes, strict=True)
        ]
        bounds = checks.Bounds(self.bounds_row, self.lower, self.upper)
        return split(area, pd.Index(self.classes), totals, bounds)

    def values(self, name: str, table: pd.DataFrame) -> np.ndarray:
        """A table of units x classes as an array in the order of the conditions."""
        return checks.aligned_values(name, table, pd.Index(self.unit_ids), pd.Index(self.classes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Conditions) and all(
            np.array_equal(array, getattr(other, name)) for name, array in vars(self).items()
        )
