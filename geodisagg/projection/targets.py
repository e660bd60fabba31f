"""The table of targets, checked once, and the periods that it spans."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.projection.land import EVERYWHERE
from geodisagg.reconciliation import checks

COLUMNS = ["period", "region", "start", "end", "area"]
_REQUIRED = ["period", "end", "area"]


class Target(NamedTuple):
    """Hectares that go from `start` to `end`. With no start or region, any will do."""

    region: Hashable
    start: Hashable
    end: Hashable
    area: float

    def __str__(self) -> str:
        what = self.end if self.start is None else f"{self.start} to {self.end}"
        return f"{what} in {EVERYWHERE if self.region is None else self.region}"


def targets_by_period(
    table: pd.DataFrame, periods: list[Hashable], uses: pd.Index, region: pd.Series
) -> dict[Hashable, list[Target]]:
    """The known targets of each period, from a table with all its columns."""
    found: dict[Hashable, list[Target]] = {period: [] for period in periods}
    if table["region"].notna().any() and region.eq(EVERYWHERE).all():
        raise InputError("targets has regions. Pass region=, the region of each unit.")
    known = {"period": list(found), "region": list(region.unique()), "start": uses, "end": uses}
    for column, labels in known.items():
        for label in table[column].dropna().unique():
            if label not in labels:
                same_text = str(label) in map(str, labels)
                hint = "Give both the same type." if same_text else suggestion(label, labels)
                raise InputError(f"targets has the unknown {column} '{label}'. {hint}")
    if (repeated := table.duplicated(COLUMNS[:-1])).any():
        raise InputError(
            f"Rows {listing(table.index[repeated])} of targets repeat an earlier row's period, "
            "region and uses. Keep one of each."
        )
    area = checks.numbers("The area of targets", table["area"])
    if (bad := (area < 0) | np.isinf(area)).any():
        raise InputError(
            f"Rows {listing(table.index[bad])} of targets have an area such as {area[bad][0]:g}. "
            "Give finite hectares of zero or more, or leave it empty for a free one."
        )
    labels = table[COLUMNS[:-1]].astype(object).where(table.notna(), None)
    for (period, zone, start, end), hectares in zip(labels.to_numpy(), area, strict=True):
        if not np.isnan(hectares):
            found[period].append(Target(zone, start, end, hectares))
    return found


def with_all_columns(table: pd.DataFrame | None) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame(columns=COLUMNS)
    checks.check_type("targets", table, pd.DataFrame)
    checks.check_unique("targets", table.columns, "columns")
    for column in table:
        if column not in COLUMNS:
            raise InputError(
                f"targets has the unknown column '{column}'. {suggestion(column, COLUMNS)}"
            )
    if absent := [column for column in _REQUIRED if column not in table]:
        raise InputError(f"targets lacks the columns {listing(absent)}. Add them.")
    if (blank := table[["period", "end"]].isna().any(axis="columns")).any():
        raise InputError(f"Rows {listing(table.index[blank])} of targets need a period and an end.")
    return table.reindex(columns=COLUMNS)


def ordered_periods(table: pd.DataFrame, periods: Iterable[Hashable] | None) -> list[Hashable]:
    if periods is None:
        named = table["period"].drop_duplicates()
        if len(named) > 1 and any(isinstance(period, str) for period in named):
            raise InputError(
                f"The periods {listing(named)} are text. Pass periods= in their order."
            )
        periods = sorted(named)
    if not pd.api.types.is_list_like(periods):
        raise InputError(f"periods is {periods!r}. Give a list, such as [2030, 2040].")
    if not (listed := list(periods)):
        raise InputError("There is no period to project. Give targets, or periods=.")
    checks.check_unique("periods", pd.Index(listed), "periods")
    return listed
