"""``[cropping]``: more than one harvest a year.

The classes of the main season and ``OTHER`` share all the land. Those of the second season share
it again, with idle land in the place of ``OTHER``, so each season is a problem of the usual form.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import hypot
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER, Name, Settings
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io import scratch
from geodisagg.totals.placement import Total

STAGE = "cropping"
_ROUNDING = 0.01  # of a group's figure: by so much its members may exceed it


class Cropping(Settings):
    """The classes that follow another crop in the same year, and the harvests a year by class."""

    second_season: tuple[Name, ...] = ()
    intensity: dict[Name, Annotated[float, Field(gt=0, le=12, strict=True)]] = Field(
        default_factory=dict
    )

    @model_validator(mode="after")
    def _only_crops(self) -> Self:
        if OTHER in (*self.second_season, *self.intensity):
            raise ValueError(f"{OTHER} is the rest of the land, and has no harvest. Leave it out.")
        return self

    def check(self, classes: Sequence[str]) -> None:
        crops = [name for name in classes if name != OTHER]
        faults = [
            f"cropping.{key}: '{name}' is not a class. {suggestion(name, crops)}"
            for key in ("second_season", "intensity")
            for name in getattr(self, key)
            if name not in crops
        ]
        if self.second_season and set(crops) <= set(self.second_season):
            faults.append("cropping.second_season lists every class. Leave out the main season's.")
        if faults:
            raise InputError(*faults)


@dataclass(frozen=True)
class Seasons:
    """A study's ``classes`` by season. The land of the ``permanent`` ones has no second."""

    classes: list[str]
    second: list[str] = field(default_factory=list)
    permanent: list[str] = field(default_factory=list)
    intensity: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> Self:
        """From a result's ``classes``, to which `described` has added."""
        if "season" not in table:
            return cls(list(table.index))
        second, permanent = table.index[table["season"] == 2], table.index[table["permanent"]]
        return cls(list(table.index), list(second), list(permanent), dict(table["intensity"]))

    def described(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the classes with their cropping, if the study tells of any."""
        if not (self.second or self.intensity):
            return table
        second = table.index.isin(self.second)
        return table.assign(
            label=table["label"].mask(second, table["label"] + " (second season)"),
            season=1 + second.astype(np.int64),
            intensity=self.harvests,
            permanent=table.index.isin(self.permanent),
        )

    @property
    def each(self) -> list[list[str]]:
        """The classes of each season, with ``OTHER`` last."""
        main = [name for name in self.classes if name not in self.second]
        return [main, [*self.second, OTHER]] if self.second else [main]

    @property
    def harvests(self) -> pd.Series:
        """Each class's harvests a year."""
        return pd.Series({name: float(self.intensity.get(name, 1)) for name in self.classes})

    def harvested(self, shares: pd.DataFrame) -> pd.DataFrame:
        """Shares of the land as hectares harvested for each hectare."""
        if not self.intensity:
            return shares
        times = self.harvests.reindex(shares.columns, fill_value=1.0)
        return scratch.map_rows(lambda part: part * times, shares)

    def taken(self, shares: pd.DataFrame) -> pd.Series:
        """The part of each unit that permanent classes keep from the second season."""
        return shares[self.permanent].sum(axis="columns").clip(upper=1)

    def split(self, shares: pd.DataFrame) -> list[pd.DataFrame]:
        """Each season's shares, which add up to one."""
        if not self.second:
            return [shares]
        idle = (1 - shares[self.second].sum(axis="columns")).clip(lower=0)
        return self.split_with(shares, idle)

    def split_variance(self, variance: pd.DataFrame) -> list[pd.DataFrame]:
        """Idle land errs by what the second season's classes err together."""
        if not self.second:
            return [variance]
        return self.split_with(variance, variance[self.second].sum(axis="columns").clip(upper=0.25))

    def split_with(self, table: pd.DataFrame, idle: pd.Series | float) -> list[pd.DataFrame]:
        """Each season's columns, with these values for the second's idle land."""
        if not self.second:
            return [table]
        return [table[self.each[0]], table[self.second].assign(**{OTHER: idle})]

    def join(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The seasons' columns in one table, without the idle land."""
        if not self.second:
            return tables[0]
        return pd.concat([tables[0], tables[1][self.second]], axis="columns")[self.classes]

    def split_totals(self, totals: Sequence[Total]) -> list[list[Total]]:
        """Each season's totals. They come from `on_land`, so none mixes seasons."""
        return [
            [total for total in totals if (total.classes[0] in self.second) == bool(season)]
            for season in range(len(self.each))
        ]


def on_land(
    totals: Sequence[Total], cropping: Cropping, notes: Notes, binding: bool = True
) -> list[Total]:
    """Harvested areas as hectares of land, each within one season.

    A group whose classes are cropped differently must be parted by its members' own figures. One
    that cannot be is refused if it is `binding`, and is otherwise left out with a warning.
    """
    if cropping == Cropping():
        return list(totals)
    known = {(id(total.units), frozenset(total.classes)): total for total in totals}
    parted, mixed = [], []
    for total in totals:
        alike = defaultdict(list)
        for name in total.classes:
            alike[name in cropping.second_season, cropping.intensity.get(name, 1)].append(name)
        part = total if len(alike) == 1 else _remainder(total, list(alike.values()), known)
        if part is None:
            mixed.append(total)
            continue
        times = cropping.intensity.get(part.classes[0], 1)
        parted.append(replace(part, area_ha=part.area_ha / times, sd_ha=part.sd_ha / times))

    def fault(groups: list[Total]) -> str:
        return (
            f"{listing(dict.fromkeys(total.source for total in groups))}: the figures for "
            f"{listing(f'{total.name} in {total.zone}' for total in groups)} mix classes of "
            "different seasons or intensities, and the members' own figures do not part them."
        )

    if refused := [total for total in mixed if binding and not total.stand_in]:
        raise InputError(
            f"{fault(refused)} Give the classes under [cropping] totals of their own in those "
            "zones, no larger than the group's, or treat the whole group alike."
        )
    if mixed:
        notes.warn(STAGE, f"{fault(mixed)} They are unused.")
    return parted


def _remainder(
    group: Total, parts: list[list[str]], known: Mapping[tuple[int, frozenset[str]], Total]
) -> Total | None:
    """The group's figure for one of its `parts`, if its zone has figures for all the others."""

    def figures(names: list[str]) -> list[Total]:
        for keys in ([frozenset(names)], [frozenset([name]) for name in names]):
            if all((id(group.units), key) in known for key in keys):
                return [known[id(group.units), key] for key in keys]
        return []

    rest, *others = sorted(parts, key=lambda names: (bool(figures(names)), -len(names)))
    if not all(map(figures, others)):
        return None
    told = [total for names in others for total in figures(names)]
    hectares = group.area_ha - sum(total.area_ha for total in told)
    if hectares < -_ROUNDING * group.area_ha:
        return None
    return replace(
        group,
        name=f"{group.name} less {', '.join(total.name for total in told)}",
        classes=tuple(rest),
        area_ha=max(hectares, 0.0),
        sd_ha=hypot(group.sd_ha, *(total.sd_ha for total in told)),
    )
