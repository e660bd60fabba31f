"""The maps and tables of a projection."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Note, Notes
from geodisagg.errors import InputError, suggestion
from geodisagg.projection.geopackage import write_maps


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Projection:
    """Land use at the end of each period.

    Attributes
    ----------
    start : DataFrame
        Hectares, units x uses.
    areas : dict of DataFrame
        The same at the end of each period.
    flows : DataFrame
        Hectares by period, unit and starting use, with a column for each use they end in.
    balance : DataFrame
        For each target: ``period``, ``region``, ``start``, ``end``, ``target_ha``, ``adjusted_ha``
        (the feasible target that was imposed), ``allocated_ha``, and ``unconstrained_ha`` (what
        the model alone expects of the period).
    region : Series
    geometry : GeoSeries or None
    notes : Notes
        Every target that gave way.
    """

    start: pd.DataFrame
    areas: dict[Hashable, pd.DataFrame]
    flows: pd.DataFrame
    balance: pd.DataFrame
    region: pd.Series
    geometry: gpd.GeoSeries | None
    notes: Notes

    @property
    def transitions(self) -> pd.DataFrame:
        """``area_ha`` by ``period``, ``region``, ``start`` and ``end``."""
        period, unit, start = (self.flows.index.get_level_values(level) for level in range(3))
        region = pd.Index(self.region.loc[unit], name="region")
        sums = self.flows.groupby([period, region, start], sort=False, observed=True).sum()
        return sums.rename_axis(columns="end").stack().rename("area_ha").reset_index()

    def map(self, period: Hashable = None) -> pd.DataFrame:
        """The units at the end of a period, or at the start, with their geometry if they have one.

        The columns are ``region``, ``area_ha``, ``dominant``, ``changed_ha`` (the net change since
        the start) and, for each use, ``share_X``.
        """
        if period is not None and period not in self.areas:
            raise InputError(f"There is no period {period!r}. {suggestion(period, self.areas)}")
        areas = self.start if period is None else self.areas[period]
        land = self.start.sum(axis="columns")
        columns = {
            "region": self.region,
            "area_ha": land,
            "dominant": areas.idxmax(axis="columns").astype(str).where(land > 0),
            "changed_ha": np.abs(areas - self.start).sum(axis="columns") / 2,
        }
        shares = {f"share_{use}": areas[use] / land for use in areas}
        table = pd.DataFrame(columns | shares)
        return table if self.geometry is None else gpd.GeoDataFrame(table, geometry=self.geometry)

    def to_geopackage(
        self, path: str | PathLike[str], colours: Mapping[Hashable, str] | None = None
    ) -> None:
        """Write the layers ``map_start`` and ``map_PERIOD``, styled by use, and the tables.

        An earlier file is replaced only when the new one is complete. `colours` are by use.
        """
        uses, colours = self.start.columns, dict(colours or {})
        for use in colours:
            if use not in uses:
                raise InputError(f"colours has the unknown use '{use}'. {suggestion(use, uses)}")
        classes = pd.DataFrame({"colour": [colours.get(use) for use in uses]}, uses.astype(str))
        maps = [(f"map_{'start' if p is None else p}", self.map(p)) for p in (None, *self.areas)]
        tables = {
            "balance": self.balance,
            "transitions": self.transitions,
            "notes": pd.DataFrame(list(self.notes), columns=list(Note._fields)),
        }
        write_maps(Path(path), maps, tables, classes)

    def __repr__(self) -> str:
        units, uses = self.start.shape
        return f"<Projection: {units:,} units, {uses} uses, {len(self.areas)} periods>"

    def _repr_html_(self) -> str:
        maps = [self.start, *self.areas.values()]
        hectares = pd.DataFrame([areas.sum() for areas in maps], ["start", *map(str, self.areas)])
        lines = [f"{repr(self)[1:-1]}. Hectares by use:", *(note.text for note in self.notes[:5])]
        if len(self.notes) > 5:
            lines.append(f"{len(self.notes) - 5:,} more notes are in `notes`.")
        table = hectares.T.astype(float).to_html(float_format="{:,.0f}".format, max_rows=40)
        return f"<p>{escape(lines[0])}</p>{table}<p>{'<br>'.join(map(escape, lines[1:]))}</p>"
