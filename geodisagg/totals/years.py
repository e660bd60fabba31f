"""Give each year of a series its figures, and fill its gaps from the years around it."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from statistics import fmean

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, counted, listing
from geodisagg.totals.earlier import Earlier, as_number
from geodisagg.totals.figures import Figures, read_figures, read_years, spelt_like, years_of
from geodisagg.totals.placement import Total, zones_of
from geodisagg.totals.statistics import Statistics

STAGE = "years"
BORROWED = "other years"
"""The source of a total that fills a gap."""

_Key = tuple[int, frozenset[str]]  # the id of a zone's units, and the classes counted


@dataclass(frozen=True)
class Dated:
    """A table's figures by year. Those of the year None hold for every year."""

    by_year: dict[int | None, Figures]

    def of(self, year: int | None) -> Figures:
        """That year's figures. The table is empty if there are none."""
        found = self.by_year.get(year, self.by_year.get(None))
        first = next(iter(self.by_year.values()))
        return replace(first, table=first.table[:0]) if found is None else found

    @property
    def together(self) -> Figures:
        """The rows of all years in one table, which tells the zones and the classes."""
        first, *others = self.by_year.values()
        if not others:
            return first
        groups = {name: own for one in self.by_year.values() for name, own in one.groups.items()}
        rows = pd.concat([one.table for one in self.by_year.values()], ignore_index=True)
        return replace(first, table=rows, groups=groups)

    def spelt_like(self, classes: Collection[str], notes: Notes) -> "Dated":
        own = Notes()
        by_year = {year: spelt_like(one, classes, own) for year, one in self.by_year.items()}
        notes.extend(dict.fromkeys(own))
        return Dated(by_year)


def read_dated(
    settings: Statistics,
    years: Sequence[int],
    notes: Notes,
    regions: Collection[str] = (),
    totals: Sequence[Statistics] = (),
) -> Dated:
    """Read a table for a study of these `years`, with the nearest year beyond each of their ends.

    In a study without years, it is the table's one year.
    """
    held = {as_number(label): label for label in years_of(settings)} if years else {}
    dates = sorted(year for year in held if year is not None)
    if not dates:
        figures = read_figures(settings, notes, regions, totals)
        if years:
            notes.info(STAGE, f"{figures.source} tells no year, so it holds for every year.")
        return Dated({None: figures})
    before, after = [y for y in dates if y < years[0]], [y for y in dates if y > years[-1]]
    wanted = [year for year in dates if year not in (*before[:-1], *after[1:])]
    own = Notes()
    read = read_years(settings, [held[year] for year in wanted], own, regions, totals)
    notes.extend(dict.fromkeys(own))
    return Dated(dict(zip(wanted, read, strict=True)))


@contextmanager
def in_year(year: int | None) -> Iterator[None]:
    """Start each fault that is raised with its year."""
    try:
        yield
    except InputError as error:
        if year is not None:
            error.args = tuple(f"{year}: {fault}" for fault in error.args)
        raise


@dataclass(frozen=True)
class Placed:
    """One year's totals and `slack` from `place_totals`, and the finer figures of other years."""

    year: int | None
    totals: list[Total]
    slack: dict[str, float]
    earlier: Sequence[Earlier] = ()
    aged_to: int | None = None
    notes: Notes = field(default_factory=Notes)


def complete_years(
    placed: Mapping[int | None, Placed], years: Sequence[int], earlier: Sequence[Earlier]
) -> tuple[list[Total], list[Placed]]:
    """The totals' means over the years, and each of `years` with what the others lend it."""
    series = _YearlyTotals({year: one.totals for year, one in placed.items() if year is not None})
    series.check(years)
    completed: list[Placed] = []
    for year in years:
        notes = Notes()
        totals, finer = series.completed(year, notes)
        records = [*earlier, *(Earlier(other, own) for other, own in sorted(finer.items()))]
        aged_to = year
        if len({record.year for record in records}) == 1:
            # Nothing shows that the land has changed since a year with the same totals.
            figures = _figures(totals)
            aged_to = (
                next((one.year for one in completed if _figures(one.totals) == figures), year)
                or year
            )
        completed.append(Placed(year, totals, placed[year].slack, records, aged_to, notes))
    return series.means(), completed


class _YearlyTotals:
    """The totals of several years, on one set of units."""

    def __init__(self, by_year: Mapping[int, Sequence[Total]]) -> None:
        # Zones of the same land share one array across the years, which then tells them apart.
        arrays: dict[bytes, np.ndarray] = {}
        shared = {
            key: arrays.setdefault(units.tobytes(), units)
            for totals in by_year.values()
            for key, units in zones_of(totals).items()
        }
        self.published = {
            year: [replace(total, units=shared[id(total.units)]) for total in totals]
            for year, totals in sorted(by_year.items())
        }
        self._series: dict[_Key, dict[int, Total]] = defaultdict(dict)
        for year, totals in self.published.items():
            for total in totals:
                self._series[_key(total)][year] = total
        self._wider = _wider_zones(list(arrays.values()))

    def check(self, years: Sequence[int]) -> None:
        if self._series and not any(self.published.get(year) for year in years):
            held = [year for year, totals in self.published.items() if totals]
            raise InputError(
                f"The totals have nothing for the years {listing(years)}. "
                f"The nearest that they have are {listing(held)}. Change `years`."
            )

    def means(self) -> list[Total]:
        """Each figure's mean over the years that have it."""
        return [
            replace(next(iter(own.values())), area_ha=fmean(t.area_ha for t in own.values()))
            for own in self._series.values()
        ]

    def completed(self, year: int, notes: Notes) -> tuple[list[Total], dict[int, list[Total]]]:
        """The year's totals with those borrowed for its gaps, and other years' finer totals.

        A figure that the year lacks is finer if the year has one for a wider zone, and is not
        needed if it has figures for zones or classes within.
        """
        totals, finer = list(self.published.get(year, [])), defaultdict(list)
        told: dict[int, list[frozenset[str]]] = defaultdict(list)
        within: dict[int, set[str]] = defaultdict(set)
        for total in totals:
            told[id(total.units)].append(frozenset(total.classes))
            for zone in self._wider[id(total.units)]:
                within[zone].update(total.classes)
        lacking = [own for own in self._series.values() if year not in own]
        for own in sorted(lacking, key=_widest_first):
            sample = next(iter(own.values()))
            zone, classes = _key(sample)
            if any(classes <= wide for each in self._wider[zone] for wide in told[each]):
                for other, total in own.items():
                    finer[other].append(total)
            elif not classes & within[zone] and not any(part < classes for part in told[zone]):
                hectares = np.interp(year, list(own), [total.area_ha for total in own.values()])
                totals.append(replace(sample, area_ha=hectares, source=BORROWED, stand_in=True))
                told[zone].append(classes)
        if borrowed := [total for total in totals if total.source == BORROWED]:
            names = listing((f"{total.name} in {total.zone}" for total in borrowed), most=4)
            notes.warn(
                STAGE,
                f"The nearest years stand in for {counted(len(borrowed), 'missing total')}, of "
                f"{sum(total.area_ha for total in borrowed):,.0f} ha: {names}. "
                "`balance` marks them as `estimated`.",
            )
        return totals, dict(finer)


def _figures(totals: Sequence[Total]) -> dict[_Key, float]:
    return {_key(total): total.area_ha for total in totals}


def _key(total: Total) -> _Key:
    return id(total.units), frozenset(total.classes)


def _widest_first(own: Mapping[int, Total]) -> tuple[int, int]:
    total = next(iter(own.values()))
    return -len(total.units), len(total.classes)


def _wider_zones(zones: list[np.ndarray]) -> dict[int, list[int]]:
    """By the id of each zone's units, the ids of the larger zones that hold them all."""
    starting: dict[int, list[np.ndarray]] = defaultdict(list)
    for units in zones:
        starting[units[0]].append(units)
    firsts = np.array(list(starting), dtype=np.intp)
    wider: dict[int, list[int]] = {id(units): [] for units in zones}
    for wide in zones:
        for first in firsts[_among(firsts, wide)]:
            for units in starting[first]:
                if len(units) < len(wide) and _among(units, wide).all():
                    wider[id(units)].append(id(wide))
    return wider


def _among(values: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return ascending[np.searchsorted(ascending, values).clip(max=len(ascending) - 1)] == values
