"""The data of a result, without the methods that export it."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import SHARED_ERROR, Fields, Places
from geodisagg.uncertainty.sums import MapError
from geodisagg.units.footprints import Footprints


@dataclass(kw_only=True, eq=False, repr=False)
class Contents:
    """The tables of a result, which every export reads. `geodisagg.Result` describes each."""

    name: str
    units: gpd.GeoDataFrame | pd.DataFrame
    footprints: Footprints
    classes: pd.DataFrame
    layers: list[str]
    balance: pd.DataFrame
    regions: gpd.GeoDataFrame
    points: gpd.GeoDataFrame
    coefficients: pd.DataFrame
    validation: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    settings: dict[str, Any] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)
    conditions: Conditions | None = None

    @property
    def shares(self) -> pd.DataFrame:
        """Each class's fraction of each unit, after reconciliation with the totals.

        Returns
        -------
        pandas.DataFrame
            Units x classes. Each row adds up to one.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> print(result.shares.sum(axis="columns").round(6).unique())
        [1.]
        >>> hectares = result.shares.mul(result.units["area_ha"], axis="index")
        >>> round(hectares["OLIV"].sum())  # as in region_totals.csv
        31740
        """
        return self._by_class("share")

    @property
    def prior(self) -> pd.DataFrame:
        """Each class's fraction of each unit, before reconciliation with the totals.

        Returns
        -------
        pandas.DataFrame
            Units x classes.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> change = result.shares - result.prior  # what the totals added or took away
        >>> list(change.columns[:3])
        ['SWHE', 'BARL', 'MAIZ']
        """
        return self._by_class("prior")

    @property
    def sd(self) -> pd.DataFrame:
        """The standard deviation of each reconciled share.

        Returns
        -------
        pandas.DataFrame
            Units x classes, as fractions of the unit.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> sd_ha = result.sd.mul(result.units["area_ha"], axis="index")
        >>> sd_ha.shape == result.shares.shape
        True
        """
        return self._by_class("sd")

    def _checked_conditions(self) -> Conditions:
        if self.conditions is None:
            raise InputError(
                "This result lacks the record of its totals and bounds (the table "
                "geodisagg_conditions), which intervals and draws need. Run the study again."
            )
        if len(changed := self.units.index.symmetric_difference(self.conditions.unit_ids)):
            raise InputError(
                f"The units {listing(changed)} were removed or added after the run. Take intervals "
                "and draws from the whole result, and select units from those."
            )
        return self.conditions

    def _map_error(self, notes: Notes) -> MapError:
        conditions, area = self._checked_conditions(), self.units["area_ha"]
        places = Places.of_units(self.footprints, self.units["cover"].loc[conditions.unit_ids])
        if SHARED_ERROR in self.tables:
            fields = Fields.from_table(places, self.tables[SHARED_ERROR], conditions.classes)
        else:
            fields = Fields.by_default(places, area.sum(), len(conditions.classes))
            notes.warn(
                "uncertainty",
                f"This result has no table {SHARED_ERROR}, so the error that neighbouring units "
                "share has its default size. Run the study again to measure it.",
            )
        return MapError(self.shares, area, conditions, self.sd, fields)

    def _by_class(self, prefix: str) -> pd.DataFrame:
        columns = [f"{prefix}_{name}" for name in self.classes.index]
        return pd.DataFrame(self.units[columns]).set_axis(self.classes.index, axis="columns")

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r}: {len(self.units):,} units, "
            f"{len(self.classes):,} classes, {len(self.regions):,} regions>"
        )
