"""The tables of a result file that grow with the years. They pass through memory year by year."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.arrays import pack_arrays, unpack_arrays
from geodisagg.export.geopackage.dataframes import Description, read_frame, write_frame
from geodisagg.export.geopackage.stored import Source, reading
from geodisagg.export.years import YEAR, YearStore, YearTables
from geodisagg.io import scratch
from geodisagg.uncertainty.conditions import Conditions

SHARES, AMOUNTS, ARRAYS = "shares_by_year", "amounts", "geodisagg_years"
YEARLY_TABLES = (SHARES, AMOUNTS, ARRAYS)


def write_years(contents: Contents, path: Path, runner: Runner) -> dict[str, Description]:
    """Add those of `YEARLY_TABLES` that the result has, and return their descriptions."""
    written: dict[str, Description] = {}

    def add(name: str, rows: pd.DataFrame, runner: Runner = SERIAL) -> None:
        after = written[name]["rows"] if name in written else 0
        rows = rows.reset_index(drop=True)
        written[name] = write_frame(path, name, rows, after=after, runner=runner)

    def add_year(one: Contents) -> None:
        shares, packed = _columns(contents.classes.index)
        rows = pd.DataFrame(one._units[["unit_id", *shares, "dominant"]])
        rows.insert(1, YEAR, one.year)
        add(SHARES, rows, runner)
        if one.year_amounts is not None:
            add(AMOUNTS, one.year_amounts, runner)
        names = ["unit_id", *packed]
        for some in scratch.batches(len(names), len(rows)):
            arrays = {name: one._units[name].to_numpy() for name in names[some]}
            add(ARRAYS, pack_arrays(arrays).assign(**{YEAR: one.year}))
        if one.conditions:
            add(ARRAYS, pack_arrays(vars(one.conditions), runner).assign(**{YEAR: one.year}))

    if contents.series is not None:
        for year in contents.years:
            add_year(contents[year])
    elif contents.year_amounts is not None:
        add(AMOUNTS, contents.year_amounts, runner)
    return written


def read_years(
    source: Source,
    own: dict[str, Description],
    years: list[int],
    classes: pd.Index,
) -> dict[str, Any]:
    """The arguments of `Contents` that `write_years` stored."""

    def rows(name: str, year: int | None) -> pd.DataFrame:
        where = None if year is None else f"{YEAR} = {int(year)}"
        return read_frame(source.path, own[name], where).reset_index(drop=True)

    def amounts(year: int | None) -> pd.DataFrame | None:
        return rows(AMOUNTS, year) if AMOUNTS in own else None

    def tables(year: int) -> YearTables:
        with reading(source.given):
            (shares, packed), arrays = _columns(classes), unpack_arrays(rows(ARRAYS, year))
            columns = pd.DataFrame({name: arrays.pop(name) for name in packed}, arrays["unit_id"])
            stored = rows(SHARES, year).set_index("unit_id")[["dominant", *shares]]
            conditions = Conditions.from_arrays(arrays) if "unit_ids" in arrays else None
            return YearTables(columns.join(stored), conditions, amounts(year))

    last = years[-1] if years else None
    if SHARES not in own:
        return {"year": last, "year_amounts": source.later(partial(amounts, None))}
    if source.is_large:
        store: YearStore = _StoredYears(years, tables)
    else:
        store = YearStore((year, tables(year)) for year in years)
    return {"year": last, "series": store, "year_amounts": source.later(partial(amounts, last))}


class _StoredYears(YearStore):
    """Each year is read when it is first asked for."""

    def __init__(self, years: list[int], read: Callable[[int], YearTables]) -> None:
        super().__init__()
        self._years, self._read = years, read

    def __getitem__(self, year: int) -> YearTables:
        if year in super().__iter__():
            return super().__getitem__(year)
        self[year] = tables = self._read(year)
        return tables

    def __iter__(self) -> Iterator[int]:
        return iter(self._years)


def _columns(classes: pd.Index) -> tuple[list[str], list[str]]:
    """The units' columns that stand in `SHARES`, and the real numbers that are packed."""
    packed = [f"{prefix}_{name}" for prefix in ("prior", "sd") for name in classes]
    return [f"share_{name}" for name in classes], packed
