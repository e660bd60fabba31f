"""Read the figures of other years, and place them on the units of their zones."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing
from geodisagg.totals.cropping import Seasons
from geodisagg.totals.figures import Figures, read_years, spelt_like, years_of
from geodisagg.totals.matching import Matched, match_zones, report_matches
from geodisagg.totals.placement import Total, zone_cuts, zone_members
from geodisagg.totals.statistics import Statistics
from geodisagg.units.build import Units
from geodisagg.units.own import OwnPolygons
from geodisagg.units.settings import Regions

STAGE = "earlier"


@dataclass(frozen=True)
class Earlier:
    """The known figures of one table in one year, which it may not tell.

    Zones of the same land share one array of units, across years and tables.
    """

    year: int | None
    totals: list[Total]


@dataclass(frozen=True)
class Series:
    """A table's figures in each of its years, and where the zones of them all lie."""

    years: list[tuple[int | None, Figures]]
    matched: Matched


def read_series(
    settings: Statistics,
    where: Regions,
    regions: gpd.GeoSeries,
    totals: Sequence[Statistics],
    notes: Notes,
    polygons: OwnPolygons | None = None,
) -> Series:
    """Read the table's `year`, or else all its years."""
    years, own = years_of(settings), Notes()
    read = read_years(settings, years, own, regions.index, totals)
    together = replace(read[0], table=pd.concat(figures.table for figures in read))
    matched = match_zones(together, settings.zones, where, regions, polygons)
    report_matches(matched, list(regions.index), [], own)
    notes.extend(note._replace(stage=STAGE) for note in dict.fromkeys(own))
    return Series(list(zip(map(as_number, years), read, strict=True)), matched)


def year_of(totals: Sequence[Statistics]) -> int | None:
    """The latest year that the tables of totals tell."""
    years = [as_number(year) for table in totals for year in years_of(table)]
    return max(filter(None, years), default=None)


def earlier_cuts(series: Sequence[Series]) -> dict[str, gpd.GeoSeries]:
    """The sets of polygons that no unit may cross."""
    return zone_cuts([one.matched for one in series], STAGE)


def place_earlier(
    series: Sequence[Series], units: Units, classes: list[str], notes: Notes
) -> list[Earlier]:
    """Each year's figures for the study's classes, on units cut by `earlier_cuts`."""
    placed, own = [], Notes()
    distinct: dict[bytes, np.ndarray] = {}
    for number, one in enumerate(series):
        source = one.matched.figures.source
        members = zone_members(number, one.matched, units, STAGE)
        if tiny := [zone for zone, rows in members.items() if not len(rows)]:
            what = "cell" if units.given is None else "polygon"
            own.info(
                STAGE, f"{source}: {listing(tiny)} hold no {what}, so their figures are unused."
            )
        members = {
            zone: distinct.setdefault(rows.tobytes(), rows)
            for zone, rows in members.items()
            if len(rows)
        }
        years = [
            Earlier(year, _totals(spelt_like(figures, classes, own), members, classes, own))
            for year, figures in one.years
        ]
        if not any(year.totals for year in years):
            raise InputError(
                f"{source} has no figure for the study's classes {listing(classes[:-1])} in a zone "
                f"with land. It names {listing(one.matched.figures.classes)}. Use `recode`."
            )
        placed += [year for year in years if year.totals]
    notes.extend(dict.fromkeys(own))
    return placed


def note_crowding(
    records: Sequence[Earlier], land: np.ndarray, seasons: Seasons, notes: Notes
) -> None:
    """Warn of zones where a season's figures exceed the units' `land` that may hold crops."""
    crowded = set()
    for totals in (own for one in records for own in seasons.split_totals(one.totals)):
        room: dict[str, float] = {}
        for total in totals:
            if total.zone not in room:
                room[total.zone] = land[total.units].sum()
            if len(total.classes) == 1:
                room[total.zone] -= total.area_ha
        crowded |= {zone for zone, left in room.items() if left < -1}
    if crowded:
        notes.warn(
            STAGE,
            f"The earlier figures of {listing(sorted(crowded))} exceed the land that may hold "
            "crops there. The rest goes to other zones. Check `unit`, and `exclude` under [cover].",
        )


def _totals(
    figures: Figures, members: dict[str, np.ndarray], classes: list[str], notes: Notes
) -> list[Total]:
    known = figures.table[figures.table["zone"].isin(members)].dropna(subset="area_ha")
    parts = {name: figures.groups.get(name, (name,)) for name in known["class"].unique()}
    crops = set(classes) - {OTHER}
    if foreign := [name for name in parts if not crops.issuperset(parts[name])]:
        notes.info(
            STAGE,
            f"{figures.source}: {listing(sorted(foreign))} are unused, since the study "
            "does not map them, or not all of their classes.",
        )
    rows = known.loc[~known["class"].isin(foreign), ["zone", "class", "area_ha", "sd_ha"]]
    return [
        Total(zone, name, parts[name], members[zone], ha, sd, figures.source)
        for zone, name, ha, sd in rows.to_numpy()
    ]


def as_number(year: int | str | None) -> int | None:
    """A season such as 2010/11 counts as its first year."""
    found = re.search(r"\d{4}", str(year))
    return int(found[0]) if found else None
