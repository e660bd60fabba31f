"""The data of a result, without the methods that export it."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing
from geodisagg.export.deferred import OnUse, UnitTable, with_columns
from geodisagg.export.years import YearStore, rows_of
from geodisagg.quantities.tables import AMOUNT_TYPES
from geodisagg.totals.cropping import Seasons
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import SHARED_ERROR, Fields, Places
from geodisagg.uncertainty.zones import StudyError, StudyMap
from geodisagg.units.footprints import Footprints


class _NoSuchYearError(InputError, KeyError):
    pass


@dataclass(kw_only=True, eq=False, repr=False)
class Contents:
    """The tables of a result, which every export reads. `geodisagg.Result` describes each.

    Those that grow with the units or points may be given as a `Deferred`. Reading ``units`` builds
    every polygon, so the exports read `_units`.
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
    year: int | None = None
    series: YearStore | None = None
    year_amounts: pd.DataFrame | None = None

    @property
    def years(self) -> list[int]:
        """The years that are mapped. Each is a result of its own, such as ``result[2016]``.

        Returns
        -------
        list of int
            In ascending order. It is empty if the study has no ``years``.

        Examples
        --------
        >>> import geodisagg as gd
        >>> gd.run("sample_data/study.toml").years
        []
        """
        return list(self.series or ([] if self.year is None else [self.year]))

    def __getitem__(self, year: int) -> Self:
        if year not in self.years:
            known = f"Its years are {listing(map(str, self.years), 30)}."
            raise _NoSuchYearError(
                f"The result has no year {year!r}. "
                + (known if self.years else "Its study has no `years`.")
            )
        if self.series is None:
            return self
        one = copy(self)
        if year != self.year:
            columns, one.conditions, one.year_amounts = self.series[year]
            one.units = with_columns(self._units, columns)
        one.balance, one.validation = rows_of(self.balance, year), rows_of(self.validation, year)
        one.tables = {name: rows_of(table, year) for name, table in self.tables.items()}
        one.year, one.series = int(year), None
        return one

    def __iter__(self) -> Iterator[int]:
        return iter(self.years)

    @property
    def _units(self) -> pd.DataFrame | UnitTable:
        """For taking columns. Once the whole table is built, a user may have changed it."""
        units = vars(self)["units"]
        return units.get() if isinstance(units, UnitTable) and units.made else units

    @property
    def _has_polygons(self) -> bool:
        units = self._units
        return (
            bool(units.crs) if isinstance(units, UnitTable) else isinstance(units, gpd.GeoDataFrame)
        )

    def _each_year(self) -> Iterator[Self]:
        """One year's result at a time, or the result itself if it has no years."""
        return map(self.__getitem__, self.years) if self.years else iter([self])

    @property
    def _last(self) -> Self:
        """The result of the year that `units` holds, without the other years' rows."""
        return self if self.year is None else self[self.year]

    @property
    def shares(self) -> pd.DataFrame:
        """Each class's fraction of each unit, after reconciliation with the totals.

        Returns
        -------
        pandas.DataFrame
            Units x classes. Each row adds up to one, without the classes of a second season.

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

    @property
    def amounts(self) -> pd.DataFrame:
        """The study's quantities, such as production or livestock, in all its years.

        Returns
        -------
        pandas.DataFrame
            ``unit_id``, ``year`` (missing without ``years``), ``quantity``, ``class``, ``amount``
            and ``per_ha``, the amount on a hectare of the land that it lies on. A unit without such
            land has no row, and an unknown amount is NaN.
            ``tables["quantities"]`` gives each quantity's ``unit``.

        Examples
        --------
        >>> import geodisagg as gd
        >>> list(gd.run("sample_data/study.toml").amounts)
        ['unit_id', 'year', 'quantity', 'class', 'amount', 'per_ha']
        """
        if self.year_amounts is None:
            return pd.DataFrame(columns=list(AMOUNT_TYPES)).astype(AMOUNT_TYPES)
        if self.series is None:
            return self.year_amounts
        return pd.concat([self[year].year_amounts for year in self.years], ignore_index=True)

    def _checked_conditions(self) -> Conditions:
        if self.conditions is None:
            raise InputError(
                "This result lacks the record of its totals and bounds (the table "
                "geodisagg_conditions), which intervals and draws need. Run the study again."
            )
        if len(changed := self._units.index.symmetric_difference(self.conditions.unit_ids)):
            raise InputError(
                f"The units {listing(changed)} were removed or added after the run. Take intervals "
                "and draws from the whole result, and select units from those."
            )
        return self.conditions

    @property
    def _seasons(self) -> Seasons:
        return Seasons.from_table(self.classes)

    def _study_map(self) -> StudyMap:
        conditions, units = self._checked_conditions(), self._units[["region", "area_ha"]]
        return StudyMap(self.shares, self.sd, units, conditions, self._seasons)

    def _map_error(self, notes: Notes) -> StudyError:
        conditions, area = self._checked_conditions(), self._units["area_ha"]
        places = Places.of_units(self.footprints, self._units["cover"].loc[conditions.unit_ids])
        if SHARED_ERROR in (tables := self._last.tables):
            fields = Fields.from_table(places, tables[SHARED_ERROR], conditions.classes)
        else:
            fields = Fields.by_default(places, area.sum(), len(conditions.classes))
            notes.warn(
                "uncertainty",
                f"This result has no table {SHARED_ERROR}, so the error that neighbouring units "
                "share has its default size. Run the study again to measure it.",
            )
        return StudyError(self._study_map(), fields)

    def _by_class(self, prefix: str) -> pd.DataFrame:
        columns = [f"{prefix}_{name}" for name in self.classes.index]
        return pd.DataFrame(self._units[columns]).set_axis(self.classes.index, axis="columns")

    @property
    def _span(self) -> str:
        """The years, to end a list of sizes with."""
        if len(years := self.years) > 1:
            return f", {len(years)} years from {years[0]} to {years[-1]}"
        return f", in {years[0]}" if years else ""

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r}: {len(self._units):,} units, "
            f"{len(self.classes):,} classes, {len(self.regions):,} regions{self._span}>"
        )


for _name in "units", "footprints", "points", "tables", "conditions", "year_amounts":
    setattr(Contents, _name, OnUse(_name))
