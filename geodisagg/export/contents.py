"""Everything that a run produces, as plain tables."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.units.footprints import Footprints


@dataclass(kw_only=True, eq=False, repr=False)
class Contents:
    """The tables of a result, which every export reads.

    Attributes
    ----------
    name : str
        The study's name.
    units : GeoDataFrame
        Indexed by unit id: ``unit_id``, ``region``, ``cover``, ``area_ha``, one column per layer,
        ``dominant``, and per class ``share_X``, ``prior_X`` and ``sd_X``. A plain DataFrame if
        the units were not turned into polygons.
    footprints : Footprints
        The grid cells of each unit.
    classes : DataFrame
        Indexed by class: ``label``, ``group`` and ``colour``.
    layers : list of str
        The columns of ``units`` that come from layers.
    balance : DataFrame
        ``zone``, ``class``, ``target_ha`` and ``allocated_ha`` of each total.
    regions, points : GeoDataFrame
        The regions and the survey points.
    coefficients : DataFrame
        The fitted coefficients of the prior.
    validation : DataFrame
        ``zone``, ``class``, ``observed_ha``, ``allocated_ha`` and ``by_area_ha``.
    tables : dict of DataFrame
        Any further tables, by name.
    notes : Notes
        What the run dropped, filled, relaxed or fell back on.
    settings : dict
        The study's settings, as JSON values.
    checksums : dict of str
        The checksum of each input.
    conditions : Conditions or None
        The bounds and the reach of each total, which intervals and draws keep to.
    """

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
        """Each class's fraction of each unit after reconciliation, units x classes."""
        return self._by_class("share")

    @property
    def prior(self) -> pd.DataFrame:
        """Each class's fraction of each unit before reconciliation, units x classes."""
        return self._by_class("prior")

    @property
    def sd(self) -> pd.DataFrame:
        """The standard deviation of each share, units x classes."""
        return self._by_class("sd")

    def _by_class(self, prefix: str) -> pd.DataFrame:
        columns = [f"{prefix}_{name}" for name in self.classes.index]
        return pd.DataFrame(self.units[columns]).set_axis(self.classes.index, axis="columns")

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r}: {len(self.units):,} units, "
            f"{len(self.classes):,} classes, {len(self.regions):,} regions>"
        )
