"""The large tables of a series' years, kept on disk so that memory does not grow with them."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from io import SEEK_END
from threading import Lock
from typing import NamedTuple

import pandas as pd

from geodisagg.errors import OutputError
from geodisagg.io.packing import pack, unpack
from geodisagg.uncertainty.conditions import Conditions

YEAR = "year"


class YearTables(NamedTuple):
    """What grows with the units. ``columns`` are those of a result's units that change by year."""

    columns: pd.DataFrame
    conditions: Conditions | None
    amounts: pd.DataFrame | None


class YearStore:
    """Years in a nameless temporary file, which the system removes however the process ends."""

    def __init__(self, years: Iterable[tuple[int, YearTables]] = ()) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (closed with the store)
        weakref.finalize(self, self._file.close)
        self._starts: dict[int, int] = {}
        self._lock = Lock()
        for year, tables in years:
            self[year] = tables

    def __setitem__(self, year: int, tables: YearTables) -> None:
        with self._lock:
            self._starts[year] = self._file.seek(0, SEEK_END)
            try:
                pack(tables, self._file)
                self._file.flush()
            except OSError as error:
                raise OutputError(
                    f"The map of {year} could not be kept in {tempfile.gettempdir()}: "
                    f"{error.strerror}. Make room there, or name another folder in TMPDIR."
                ) from error

    def __getitem__(self, year: int) -> YearTables:
        with self._lock:
            self._file.seek(self._starts[year])
            return unpack(self._file)

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._starts))

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return YearStore, ([(year, self[year]) for year in self],)


def stacked(tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """The years' tables one below the other, with ``year`` as the first column."""
    rows = pd.concat(tables, names=[YEAR]).reset_index(level=YEAR)
    return rows.reset_index(drop=True)


def rows_of(table: pd.DataFrame, year: int) -> pd.DataFrame:
    """The inverse of `stacked`. A table without years holds for all of them."""
    if YEAR not in table:
        return table
    return table[table[YEAR] == year].drop(columns=YEAR).reset_index(drop=True)
