"""The large parts of a result, which are read or built only when they are asked for."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from threading import Lock
from typing import Any, Generic, TypeVar

import geopandas as gpd
import pandas as pd

from geodisagg.io import scratch
from geodisagg.io.wkb import Outlines
from geodisagg.units.tracing import Tracing

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """A value that is made once, on first use. It is pickled and copied as that value."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make, self._lock = make, Lock()
        self.made: list[Value] = []

    def get(self) -> Value:
        with self._lock:
            if not self.made:
                self.made.append(self._make())
        return self.made[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return list.pop, ([self.get()],)


class OnUse:
    """An attribute that may be set to a `Deferred`, and reads as its value."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, holder: object, owner: type) -> Any:
        if holder is None:
            return self
        if isinstance(value := vars(holder)[self._name], Deferred):
            value = vars(holder)[self._name] = value.get()
        return value

    def __set__(self, holder: object, value: object) -> None:
        vars(holder)[self._name] = value


class UnitTable(Deferred[pd.DataFrame]):
    """Units whose columns can be taken, as from a DataFrame, without the whole table.

    ``columns`` lacks the column ``geometry``, of Polygons and MultiPolygons, which the whole table
    has at ``geometry_position``. ``crs`` is None if it has none.
    """

    def __init__(self, columns: pd.Index, crs: str | None) -> None:
        self.columns, self.crs = columns, crs
        self.geometry_position = len(columns)
        self.made, self._lock = [], Lock()
        self._original: pd.DataFrame | None = None

    @cached_property
    def index(self) -> pd.Index:
        return self._select([]).index

    @abstractmethod
    def outlines(self, most: int) -> Outlines:
        """The polygons, at most so many rows at a time."""

    @abstractmethod
    def _select(self, names: list[str]) -> pd.DataFrame: ...

    @abstractmethod
    def _build(self) -> pd.DataFrame: ...

    def by_rows(self) -> Iterator[tuple[slice, pd.DataFrame]]:
        """All columns, a batch of rows at a time."""
        return scratch.by_rows(self._select(list(self.columns)))

    def _column(self, name: str) -> pd.Series:
        return self._select([name])[name]

    def _make(self) -> pd.DataFrame:
        """A copy, since a user's changes to one year's units are not for the other years."""
        if self._original is None:
            self._original = self._build()
        return self._original.copy(deep=False)

    def __getitem__(self, names: str | list[str]) -> Any:
        return self._select(names) if isinstance(names, list) else self._column(names)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.index)


class TracedUnits(UnitTable):
    """The units of a run."""

    def __init__(self, table: pd.DataFrame, tracing: Tracing) -> None:
        super().__init__(table.columns, tracing.footprints.grid.crs)
        self._table, self._tracing = table, tracing

    def outlines(self, most: int) -> Outlines:
        return self._tracing.outlines(most)

    def _select(self, names: list[str]) -> pd.DataFrame:
        return self._table[names]

    def _column(self, name: str) -> pd.Series:
        return self._table[name]

    def _build(self) -> pd.DataFrame:
        polygons = gpd.GeoSeries(self._tracing.shapes(), self.index, crs=self.crs)
        return gpd.GeoDataFrame(self._table.copy(deep=False), geometry=polygons, copy=False)


class _OtherYear(UnitTable):
    def __init__(self, units: UnitTable, changed: pd.DataFrame) -> None:
        super().__init__(units.columns.union(changed.columns, sort=False), units.crs)
        self._units, self._changed = units, changed

    def outlines(self, most: int) -> Outlines:
        return self._units.outlines(most)

    def _select(self, names: list[str]) -> pd.DataFrame:
        same = self._units[[name for name in names if name not in self._changed]]
        changed = self._changed[[name for name in names if name in self._changed]]
        return side_by_side([same, changed], names)

    def _column(self, name: str) -> pd.Series:
        return (self._changed if name in self._changed else self._units)[name]

    def _build(self) -> pd.DataFrame:
        return with_columns(self._units._make(), self._changed)


def with_columns(units: pd.DataFrame | UnitTable, changed: pd.DataFrame) -> Any:
    """The units with another year's columns."""
    if not changed.index.equals(units.index):
        changed = changed.reindex(units.index)
    if isinstance(units, UnitTable):
        return _OtherYear(units, changed)
    units = units.copy(deep=False)
    units[list(changed)] = changed
    return units


def side_by_side(parts: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """These columns of tables that have the same rows."""
    filled = [part for part in parts if part.shape[1]] or parts[:1]
    return (filled[0] if len(filled) == 1 else pd.concat(filled, axis="columns"))[names]
