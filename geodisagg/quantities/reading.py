"""Read a quantity's tables, and find the units and the classes that each figure lies on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.quantities.settings import Amounts, Quantity
from geodisagg.survey.classes import crop_groups, respellings
from geodisagg.totals.earlier import read_series
from geodisagg.totals.figures import Figures
from geodisagg.totals.matching import Matched, match_zones, report_matches
from geodisagg.totals.placement import zone_cuts, zone_members
from geodisagg.totals.statistics import Statistics
from geodisagg.totals.years import Dated, read_dated
from geodisagg.units.build import Units
from geodisagg.units.own import OwnPolygons
from geodisagg.units.settings import Regions

STAGE = "quantities"


class Figure(NamedTuple):
    """A published amount. ``name`` is the sum of ``classes``, and ``units`` are row positions."""

    zone: str
    name: str
    classes: tuple[str, ...]
    units: np.ndarray
    amount: float


@dataclass(frozen=True)
class Published:
    """All that is published of one quantity. Zones of the same land share one array of units.

    Attributes
    ----------
    lands
        The classes of land that each of its own classes lies on: wheat on wheat, or cattle on
        grass and fodder.
    by_year
        The figures to meet. Those of the year None hold for every year.
    step
        What they seem rounded to.
    """

    name: str
    settings: Quantity
    lands: dict[str, tuple[str, ...]]
    by_year: dict[int | None, list[Figure]]
    step: float
    earlier: list[tuple[int | None, list[Figure]]]
    validation: list[Dated]

    def of(self, year: int | None) -> list[Figure]:
        return self.by_year.get(year, self.by_year.get(None, []))

    def on_land(self, figure: Figure) -> Figure:
        """The figure with the classes of land that it lies on, in place of its own."""
        names = (name for own in figure.classes for name in self.lands[own])
        return figure._replace(classes=tuple(dict.fromkeys(names)))

    def worded(self, amount: float) -> str:
        number = f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"
        return f"{number} {self.settings.unit}".strip()


class QuantityReader:
    """Reads the tables before there are units, since their zones cut the units."""

    def __init__(
        self,
        name: str,
        settings: Quantity,
        years: Sequence[int],
        where: Regions,
        regions: gpd.GeoSeries,
        totals: Sequence[Statistics],
        notes: Notes,
        polygons: OwnPolygons | None,
    ) -> None:
        self.name, self.settings, self.years, self.notes = name, settings, years, notes
        self._key, own = f"quantity {name}", Notes()
        # The study's groups hold for production, whose classes are the study's.
        related = [settings] if settings.over else [*totals, settings]

        def dated(table: Amounts) -> Dated:
            return self._named(read_dated(table, years, own, regions.index, related), table)

        figures = dated(settings)
        matched = match_zones(figures.together, settings.zones, where, regions, polygons)
        report_matches(matched, list(regions.index), [], own)
        self._tables: list[tuple[Dated, Matched]] = [(figures, matched)]
        for table in settings.earlier:
            series = read_series(table, where, regions, related, own, polygons)
            self._tables.append((self._named(Dated(dict(series.years)), table), series.matched))
        self._validation = [dated(table) for table in settings.validation]
        notes.extend(
            note._replace(stage=STAGE, text=f"{name}: {note.text}") for note in dict.fromkeys(own)
        )

    def _named(self, dated: Dated, table: Amounts) -> Dated:
        """The figures of a table without classes go by the quantity's name."""
        if table.has_classes:
            return dated
        return Dated(
            {
                year: replace(one, table=one.table.assign(**{"class": self.name}), groups={})
                for year, one in dated.by_year.items()
            }
        )

    @property
    def cuts(self) -> dict[str, gpd.GeoSeries]:
        """The sets of polygons that no unit may cross."""
        return zone_cuts([matched for _, matched in self._tables], self._key)

    def on_units(self, units: Units, classes: list[str]) -> Published:
        """The figures on units that were cut by `cuts`, for a study of these classes."""
        own = self._tables[0][0]
        own = own if self.settings.over else own.spelt_like(classes, self.notes)
        lands = self._lands(own.together, classes)
        distinct: dict[bytes, np.ndarray] = {}
        placed = []
        for number, (dated, matched) in enumerate(self._tables):
            members = {
                zone: distinct.setdefault(rows.tobytes(), rows)
                for zone, rows in zone_members(number, matched, units, self._key).items()
            }
            by_year = dated.spelt_like(lands, self.notes).by_year
            placed.append({year: _figures(one, members, lands) for year, one in by_year.items()})
            self._report_unused(matched.figures.source, placed[-1], lands, binding=number == 0)
        held = [year for year, figures in placed[0].items() if figures]
        if self.years and not {None, *self.years}.intersection(held):
            self.notes.warn(
                STAGE, f"{self.name} has no figure for the study's years, only for {listing(held)}."
            )
        return Published(
            self.name,
            self.settings,
            lands,
            placed[0],
            max(one.step_ha for one in own.by_year.values()),
            [record for table in placed[1:] for record in table.items()],
            [table.spelt_like(lands, self.notes) for table in self._validation],
        )

    def _lands(self, figures: Figures, classes: list[str]) -> dict[str, tuple[str, ...]]:
        known = replace(figures, table=figures.table.dropna(subset="area_ha"))
        over = self.settings.over
        if over is None:
            named = {*known.classes, *known.table["class"]}
            return {name: (name,) for name in classes if name in named}
        if not isinstance(over, dict):
            return dict.fromkeys(known.classes, self._mapped(over, classes))
        if lacking := [kind for kind in known.classes if kind not in over]:
            raise InputError(
                f"quantities.{self.name}.over does not say where {listing(lacking)} lie. "
                "Add them to it, or to `skip`."
            )
        return {kind: self._mapped(over[kind], classes) for kind in known.classes}

    def _mapped(self, names: Sequence[str], classes: list[str]) -> tuple[str, ...]:
        """The study's classes that these classes and groups stand for."""
        spelling, found = respellings(names, classes), []
        for name in (spelling.get(name, name) for name in names):
            members = [name] if name in classes else crop_groups().get(name, ())
            if not (mapped := [member for member in members if member in classes]):
                raise InputError(
                    f"quantities.{self.name}.over: the study maps no class '{name}'. "
                    + suggestion(name, classes)
                )
            found += mapped
        return tuple(dict.fromkeys(found))

    def _report_unused(
        self,
        source: str,
        by_year: Mapping[int | None, list[Figure]],
        lands: Collection[str],
        binding: bool,
    ) -> None:
        figures = [figure for one in by_year.values() for figure in one]
        foreign = sorted({figure.name for figure in figures if not figure.classes})
        if not any(figure.classes for figure in figures):
            own = describe(self.settings.path)
            wanted = "a class that the study maps" if binding else f"a class of {own}"
            raise InputError(
                f"{self.name}: {source} has no figure for {wanted}. It names {listing(foreign)}. "
                "Use `recode`"
                + (", or list the classes whose land they lie on in `over`." if binding else ".")
            )
        if foreign:
            (self.notes.warn if binding else self.notes.info)(
                STAGE,
                f"{self.name}: {listing(foreign)} in {source} are unused, since they are not "
                f"among {listing(lands)}, or not all of their classes are.",
            )


def _figures(
    figures: Figures, members: dict[str, np.ndarray], lands: Collection[str]
) -> list[Figure]:
    """The known figures. One whose classes are not all mapped has none."""
    known = figures.table[figures.table["zone"].isin(members)].dropna(subset="area_ha")
    parts = {}
    for name in known["class"].unique():
        own = (name,) if name in lands else figures.groups.get(name, (name,))
        parts[name] = own if all(member in lands for member in own) else ()
    return [
        Figure(zone, name, parts[name], members[zone], amount)
        for zone, name, amount in known[["zone", "class", "area_ha"]].to_numpy()
    ]
