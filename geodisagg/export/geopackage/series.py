"""The tables of a result file that grow with the years. They pass through memory year by year."""

from pathlib import Path
from typing import Any

import pandas as pd

from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.arrays import pack_arrays, unpack_arrays
from geodisagg.export.geopackage.dataframes import Description, read_frame, write_frame
from geodisagg.export.years import YEAR, YearStore, YearTables
from geodisagg.uncertainty.conditions import Conditions

SHARES, AMOUNTS, ARRAYS = "shares_by_year", "amounts", "geodisagg_years"
YEARLY_TABLES = (SHARES, AMOUNTS, ARRAYS)


def write_years(contents: Contents, path: Path) -> dict[str, Description]:
    """Add those of `YEARLY_TABLES` that the result has, and return their descriptions."""
    written: dict[str, Description] = {}

    def add(name: str, rows: pd.DataFrame) -> None:
        after = written[name]["rows"] if name in written else 0
        written[name] = write_frame(path, name, rows.reset_index(drop=True), after=after)

    if contents.series is None:
        if contents.year_amounts is not None:
            add(AMOUNTS, contents.year_amounts)
        return written
    shares, packed = _columns(contents.classes.index)
    for year in contents.years:
        one = contents[year]
        rows = pd.DataFrame(one._units[["unit_id", *shares, "dominant"]])
        rows.insert(1, YEAR, year)
        add(SHARES, rows)
        if one.year_amounts is not None:
            add(AMOUNTS, one.year_amounts)
        arrays = {name: one._units[name].to_numpy() for name in ["unit_id", *packed]}
        arrays |= vars(one.conditions) if one.conditions else {}
        add(ARRAYS, pack_arrays(arrays).assign(**{YEAR: year}))
    return written


def read_years(
    path: Path,
    own: dict[str, Description],
    years: list[int],
    classes: pd.Index,
) -> dict[str, Any]:
    """The arguments of `Contents` that `write_years` stored."""

    def rows(name: str, year: int | None) -> pd.DataFrame:
        where = None if year is None else f"{YEAR} = {int(year)}"
        return read_frame(path, own[name], where).reset_index(drop=True)

    if SHARES not in own:
        amounts = rows(AMOUNTS, None) if AMOUNTS in own else None
        return {"year": years[-1] if years else None, "year_amounts": amounts}
    store, (shares, packed) = YearStore(), _columns(classes)
    for year in years:
        arrays = unpack_arrays(rows(ARRAYS, year))
        columns = pd.DataFrame({name: arrays[name] for name in packed}, arrays["unit_id"])
        stored = rows(SHARES, year).set_index("unit_id")[["dominant", *shares]]
        columns = columns.join(stored)
        conditions = Conditions.from_arrays(arrays) if "unit_ids" in arrays else None
        amounts = rows(AMOUNTS, year) if AMOUNTS in own else None
        store[year] = YearTables(columns, conditions, amounts)
    return {"year": years[-1], "series": store, "year_amounts": amounts}


def _columns(classes: pd.Index) -> tuple[list[str], list[str]]:
    """The units' columns that stand in `SHARES`, and the real numbers that are packed."""
    packed = [f"{prefix}_{name}" for prefix in ("prior", "sd") for name in classes]
    return [f"share_{name}" for name in classes], packed
