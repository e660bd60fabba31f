"""Read each of a study's inputs, so that a fault in one does not hide those in the others."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import cache as once
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import pandas as pd

from geodisagg.bounds.known import KnownLand, cut_by_known
from geodisagg.bounds.restrictions import cut_by_restrictions, lower_bounds, upper_bounds
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, Problems, listing
from geodisagg.pipeline.cache import NO_CACHE, Cache
from geodisagg.priors.interface import Evidence, gather_evidence
from geodisagg.priors.mapped import match_classes
from geodisagg.priors.neighbours import last_unit_id, with_lags
from geodisagg.priors.seasons import seasons_of
from geodisagg.quantities.reading import QuantityReader
from geodisagg.quantities.tables import Quantities
from geodisagg.reconciliation import Constraints
from geodisagg.reconciliation.seasons import constrain_seasons
from geodisagg.result import load_result
from geodisagg.study import Study
from geodisagg.survey.classes import choose_classes
from geodisagg.survey.join import Survey, join_to_units
from geodisagg.survey.points import read_surveys
from geodisagg.totals.cropping import Seasons, on_land
from geodisagg.totals.earlier import (
    Earlier,
    Series,
    earlier_cuts,
    note_crowding,
    place_earlier,
    read_series,
    year_of,
)
from geodisagg.totals.matching import Matched, match_zones, report_matches
from geodisagg.totals.placement import Total, place_totals, zone_cuts
from geodisagg.totals.statistics import Statistics
from geodisagg.totals.years import Dated, Placed, complete_years, in_year, read_dated
from geodisagg.units import ground
from geodisagg.units.build import COVER, Units, overlay_site
from geodisagg.units.cover import CoverMap
from geodisagg.units.dates import as_in, covers_by_date, cut_by_dates, nearest_date
from geodisagg.units.footprints import Footprints
from geodisagg.units.own import OwnPolygons
from geodisagg.units.settings import TileShape
from geodisagg.units.site import Site, open_site
from geodisagg.units.sources import open_regions
from geodisagg.units.tiles import default_tile
from geodisagg.units.zonal import describe_polygons

_TEXT = (".csv", ".tsv", ".txt")


class DatedMatch(NamedTuple):
    """A table of totals by year, and where the zones of all its years lie."""

    figures: Dated
    zones: Matched

    def of(self, year: int | None) -> Matched:
        return replace(self.zones, figures=self.figures.of(year))


class Reader:
    """Opens a study's maps, and then reads one input with each method.

    A fault goes to ``problems``, and the method returns what could be read, so that one fault does
    not hide the next. After a fault in the maps, ``complete`` is false, and ``regions`` and
    ``site`` hold what could be opened.
    """

    def __init__(self, study: Study, runner: Runner, notes: Notes, cache: Cache = NO_CACHE) -> None:
        self.study, self.runner, self.notes, self.cache = study, runner, notes, cache
        self.problems = Problems()
        self.regions: gpd.GeoSeries | None = None
        self.site: Site | None = None
        self.known: KnownLand | None = None
        self.other_covers: dict[int, CoverMap] = {}
        self.complete = False
        self.unit_count: int | None = None  # of the caller's own table of units, if it has one
        self._load_result = once(_load_shares)
        with self.problems:
            self._open_maps()
        if not self.complete:
            self._open_what_can_be()

    @property
    def own(self) -> OwnPolygons | None:
        return self.site.own if self.site else None

    def _open_maps(self) -> None:
        study, faults = self.study, Problems()
        site = open_site(study.regions, study.cover, study.layers, study.units, self.notes)
        with faults:
            site = cut_by_restrictions(site, study.restrictions)
        with faults:
            if study.known:
                site, self.known = cut_by_known(site, study.known, study.cropping.second_season)
        with faults:
            if study.cover:
                site, self.other_covers = cut_by_dates(site, study.cover)
        faults.raise_any()
        self.regions, self.site, self.complete = site.regions, site, True

    def _open_what_can_be(self) -> None:
        with suppress(InputError):
            self.regions = open_regions(self.study.regions)
            self.site = open_site(self.study.regions, self.study.cover, {}, self.study.units)
            self.regions = self.site.regions

    def points(self) -> gpd.GeoDataFrame:
        """The survey's records, in the grid's CRS."""
        columns = {"point_id": str, "code": str, "class": str, "weight": float, "dropped": object}
        table = pd.DataFrame(columns=list(columns)).astype(columns)
        none = gpd.GeoDataFrame(table, geometry=[], crs=self.site.grid.crs if self.site else 4326)
        settings, crs = self.study.points, none.crs.to_wkt()
        dated = bool(self.study.years)
        read = partial(read_surveys, settings, crs, self.notes, dated) if settings else lambda: none
        with self.problems:
            return self.cache.keep("points", read, self.notes, given=(crs, dated))
        return none

    @contextmanager
    def points_meanwhile(self) -> Iterator[Callable[[], gpd.GeoDataFrame]]:
        """Read the `points` beside the block. Their notes and faults come first, as if in turn."""
        settings = self.study.points
        surveys = (settings, *settings.other_years) if settings else ()
        # The readers of other formats swap the warning filters, which threads must not do at once.
        sources = [source for one in surveys for source in one.path]
        is_text = all(isinstance(one, Path) and one.suffix.lower() in _TEXT for one in sources)
        if self.runner.threads == 1 or not is_text:
            points = self.points()
            yield lambda: points
            return
        aside, place = copy(self), len(self.notes)
        aside.notes, self.problems = Notes(), Problems()
        with ThreadPoolExecutor(1) as thread:
            reading = thread.submit(aside.points)
            with (fatal := Problems()):
                yield reading.result
            reading.result()
        self.notes[place:place] = aside.notes
        with aside.problems:
            (fatal or self.problems).raise_any()
        self.problems = aside.problems
        if fatal:
            raise self.problems.joined()

    def figures(self, tables: Sequence[Statistics]) -> list[tuple[Statistics, Dated]]:
        """The tables of statistics that can be read."""
        read, names = [], () if self.regions is None else self.regions.index
        for table in tables:
            with self.problems:
                dated = read_dated(table, self.study.years, self.notes, names, self.study.totals)
                read.append((table, dated))
        return read

    def matched(self, tables: Sequence[Statistics]) -> list[DatedMatch]:
        """Tables of statistics with their zones found on the map, and their classes spelt alike."""
        read = self.figures(tables)
        if self.regions is None:
            return []
        matched: list[DatedMatch] = []
        for table, dated in read:
            before = {name for match in matched for name in match.zones.figures.classes}
            dated = dated.spelt_like(before, self.notes)
            zones = match_zones(
                dated.together, table.zones, self.study.regions, self.regions, self.own
            )
            matched.append(DatedMatch(dated, zones))
        return matched

    def totals(self) -> list[DatedMatch]:
        """The tables of totals, with an account of the figures and regions that find no match."""
        tables = self.matched(self.study.totals)
        regions = [] if self.regions is None else list(self.regions.index)
        bare = sorted(set(regions).difference(*(table.zones.regions for table in tables)))
        for table in tables:
            with self.problems:
                report_matches(table.zones, regions, bare, self.notes)
        if tables and bare and not self.problems:
            text = f"The regions {listing(bare)} have no totals, and follow the prior."
            self.notes.warn("totals", text)
        return tables

    def placed(self, tables: Sequence[DatedMatch], units: Units) -> dict[int | None, Placed]:
        """The totals on their units, for the study's years and for those read beside them."""
        years = {*self.study.years, *(year for one in tables for year in one.figures.by_year)}
        placed: dict[int | None, Placed] = {}
        own, place = Notes(), partial(place_totals, distinct={})
        for year in sorted(filter(None, years)) if self.study.years else (None,):
            totals, slack = place([table.of(year) for table in tables], units, own)
            placed[year] = Placed(year, self._on_land(totals, year, own), slack)
        self.notes.extend(dict.fromkeys(own))
        return placed

    def _on_land(self, totals: list[Total], year: int | None, notes: Notes) -> list[Total]:
        with self.problems, in_year(year):
            return on_land(totals, self.study.cropping, notes)
        return on_land(totals, self.study.cropping, Notes(), binding=False)

    def completed(
        self, placed: dict[int | None, Placed], earlier: list[Earlier], latest: int | None
    ) -> tuple[list[Total], list[Placed]]:
        """The totals' means over the years, and each year to map with its other evidence."""
        if not self.study.years:
            return placed[None].totals, [replace(placed[None], earlier=earlier, aged_to=latest)]
        with self.problems:
            return complete_years(placed, self.study.years, earlier)
        return [], []

    def earlier(self) -> list[Series]:
        """The tables of other years that can be read, with their zones found on the map."""
        study, series = self.study, []
        if self.regions is not None:
            for table in study.earlier:
                with self.problems:
                    series.append(
                        read_series(
                            table, study.regions, self.regions, study.totals, self.notes, self.own
                        )
                    )
        return series

    def placed_earlier(
        self, series: Sequence[Series], units: Units, covers: pd.DataFrame, seasons: Seasons
    ) -> tuple[list[Earlier], int | None]:
        """The figures of other years on their units, and the year that they are to inform."""
        if series and len(seasons.classes) > 1:
            with self.problems:
                usable = partial(
                    on_land, cropping=self.study.cropping, notes=self.notes, binding=False
                )
                read = place_earlier(series, units, seasons.classes, self.notes)
                placed = [Earlier(one.year, own) for one in read if (own := usable(one.totals))]
                land = units.table["area_ha"] * ~units.excluded(covers)
                note_crowding(placed, land.to_numpy(), seasons, self.notes)
                return placed, year_of(self.study.totals)
        has_dates = any(one and one.other_years for one in (self.study.cover, self.study.points))
        with suppress(InputError):  # reported where the totals are read
            return [], year_of(self.study.totals) if has_dates else None
        return [], None

    def quantities(self) -> list[QuantityReader]:
        """The quantities whose tables can be read, with their zones found on the map."""
        study, read = self.study, []
        if self.regions is not None:
            given = study.years, study.regions, self.regions, study.totals, self.notes
            for name, settings in study.quantities.items():
                with self.problems:
                    read.append(QuantityReader(name, settings, *given, self.own))
        return read

    def placed_quantities(
        self, read: Sequence[QuantityReader], units: Units, classes: list[str], years: list[Placed]
    ) -> Quantities:
        published = []
        if len(classes) > 1:
            for one in read:
                with self.problems:
                    published.append(one.on_units(units, classes))
        return Quantities(published, {one.year: one.totals for one in years})

    def classes_of_prior(self) -> list[str] | None:
        with self.problems:
            return self.study.prior.mapped_classes(self._load_result)
        return None

    def units(
        self,
        tables: Sequence[DatedMatch],
        series: Sequence[Series] = (),
        quantities: Sequence[QuantityReader] = (),
    ) -> Units:
        """The units, cut by the tables' zones. Nothing more can be checked without them."""
        cuts = zone_cuts([table.zones for table in tables]) | earlier_cuts(series)
        for quantity in quantities:
            cuts |= quantity.cuts
        if self.site:
            with self.problems:
                return self._overlay(self.site, cuts, self.notes)
            self.site = replace(self.site, layers={}, layer_settings={}, masks={})
            self.complete = False
            with suppress(InputError):
                return self._overlay(self.site, cuts, Notes())
        raise self.problems.joined()

    def _overlay(self, site: Site, cuts: dict[str, gpd.GeoSeries], notes: Notes) -> Units:
        tile = self.study.units.tile
        if tile is None and not site.own and self.study.prior.wants_tiles:
            tile = default_tile(ground.hectares(site.regions).sum(), site.grid.cell_metres)
            notes.info(
                "units", f"Units are cut by tiles of {tile:,.0f} m. Set `tile` to change that."
            )
        chosen = self.study.units.tile_shape
        shape = chosen or self.study.prior.tile_shape
        count = self._unit_count() if tile and not chosen else None
        overlay = partial(overlay_site, site, tile, cuts=cuts, runner=self.runner)
        build = partial(_in_either_shape, overlay, shape, count, notes)
        if site.own:
            build = partial(describe_polygons, site, cuts, notes)
        if not self.complete:
            return build()
        given = tile, shape, count, cuts
        return self.cache.keep(
            "units", lambda: with_lags(build(), self.study.lags, notes), notes, given
        )

    def _unit_count(self) -> int | None:
        """How many units the inputs that refer to units were made for."""
        with suppress(InputError):  # reported where they are used
            of_lags = (last_unit_id(lag.weights) for lag in self.study.lags.values())
            counts = self.unit_count, *of_lags, self.study.prior.unit_count(self._load_result)
            return next(filter(None, counts), None)
        return None

    def dated_covers(self, units: Units) -> dict[int, pd.Series]:
        """The units' covers at each date, if there are several maps."""
        cover = self.study.cover
        return covers_by_date(units, cover, self.other_covers) if cover and self.complete else {}

    def covers(self, units: Units) -> pd.DataFrame:
        """The covers on the map, with their labels and whether they are ``excluded``."""
        assert self.site is not None
        exclude = self.study.cover.exclude if self.study.cover else None
        area = units.cover_hectares()
        for date in (dated := self.dated_covers(units)):
            then = as_in(units, dated, self.other_covers, date).mix(COVER)["value"].unique()
            area = area.reindex(area.index.union(then), fill_value=0.0)
        if exclude is None and self.site.cover.preset:
            exclude = self.study.prior.default_exclude
        with self.problems:
            covers = self.site.cover.describe(area, exclude, self.notes)
            if covers["excluded"].all():
                raise InputError(
                    "Every cover in the regions is excluded. Shorten `exclude` under [cover]."
                )
            return covers
        return pd.DataFrame({"label": "", "excluded": False}, area.index)

    def survey(self, points: gpd.GeoDataFrame, units: Units, covers: pd.DataFrame) -> Survey | None:
        """The points, joined to the units."""
        assert self.site is not None
        border, excluded = (
            self.study.points.border if self.study.points else 0,
            units.excluded(covers),
        )
        join = partial(
            join_to_units, points, self.site, units, excluded, border, self.notes, self.runner
        )
        with self.problems:
            return self.cache.keep("joined survey", join, self.notes, given=excluded)
        return None

    def classes(
        self, survey: Survey | None, totals: Sequence[Total], mapped: list[str] | None
    ) -> tuple[list[str], Survey | None]:
        """The classes to allocate, and the survey in those classes."""
        with_total = {name for total in totals for name in total.classes}
        classes = [*sorted(with_total - {OTHER}), OTHER]
        with self.problems:
            if survey and (with_total or not self.problems):
                classes, survey = choose_classes(survey, with_total, self.notes)
        with self.problems:
            if mapped and len(classes) > 1:
                match_classes(mapped, classes, "The prior", Notes())
        return classes, survey

    def seasons(self, classes: list[str]) -> Seasons:
        """The classes by season, as far as [cropping] can be understood."""
        if len(classes) > 1:
            with self.problems:
                self.study.cropping.check(classes)
                return seasons_of(self.study.cropping, classes, self.notes)
        return Seasons(classes)

    def constraints(
        self,
        units: Units,
        seasons: Seasons,
        bounds: tuple[pd.DataFrame | None, pd.DataFrame],
        year: Placed,
    ) -> list[Constraints] | None:
        """The nearest totals that fit within the bounds. Each change is noted in the year."""
        with self.problems, in_year(year.year):
            area, conflicts = units.table["area_ha"], self.study.reconcile.conflicts
            fitted = constrain_seasons(area, seasons, year.totals, *bounds, conflicts, year.slack)
            year.notes.extend(note for season in fitted for note in season.notes)
            if year.year in self.study.years[:-1]:  # they would add up, and a batch makes its own
                return [replace(season, blocks=[]) for season in fitted]
            return fitted
        return None

    def bounds_by_year(
        self, units: Units, covers: pd.DataFrame, classes: list[str]
    ) -> Callable[[int | None], tuple[pd.DataFrame | None, pd.DataFrame]]:
        """The `bounds` on the cover map nearest to a year."""
        dated = self.dated_covers(units)
        at_date = lru_cache(1)(
            lambda date: self.bounds(as_in(units, dated, self.other_covers, date), covers, classes)
        )
        return lambda year: at_date(nearest_date(dated, year))

    def bounds(
        self, units: Units, covers: pd.DataFrame, classes: list[str]
    ) -> tuple[pd.DataFrame | None, pd.DataFrame]:
        """The least and the largest share of each class in each unit."""
        restrictions, upper = self.study.restrictions if self.complete else (), None
        with self.problems:
            upper = upper_bounds(restrictions, units, covers, classes, self.notes)
        if upper is None:
            upper = upper_bounds((), units, covers, classes, self.notes)
        lower = lower_bounds(units, covers, classes)
        if self.known and self.complete:
            with self.problems:
                return self.known.bounds(units, lower, upper, self.notes)
        return lower, upper

    def evidence(
        self, units: Units, covers: pd.DataFrame, survey: Survey, classes: list[str]
    ) -> Evidence:
        assert self.site is not None
        categorical = [name for name, layer in self.study.layers.items() if layer.categorical]
        return replace(
            gather_evidence(units, survey, classes, units.excluded(covers), categorical),
            tile=self.study.units.tile,
            preset=self.site.cover.preset,
            load_result=self._load_result,
            dated_covers=self.dated_covers(units),
            cover_labels=covers["label"],
        )


def _in_either_shape(
    overlay: Callable[..., Units], shape: TileShape, count: int | None, notes: Notes
) -> Units:
    """Units with tiles of this shape, unless only the other shape gives `count` of them.

    Unit ids depend on the shape, and weights, shares and results do not say which they had.
    """
    other: TileShape = "square" if shape == "land" else "land"
    units = overlay(shape, notes=(remarks := Notes()))
    if count and count != len(units.table):
        instead = overlay(other, notes=(other_remarks := Notes()))
        if count == len(instead.table):
            units, remarks = instead, other_remarks
            remarks.info(
                "units",
                f'An input was made for the {count:,} units of `tile_shape = "{other}"`, '
                "so that shape is used. Set `tile_shape` to change that.",
            )
    notes += remarks
    return units


class _Shares(NamedTuple):
    """All that a prior needs of a result file, so that the rest does not stay in memory."""

    footprints: Footprints
    shares: pd.DataFrame


def _load_shares(path: Path) -> _Shares:
    result = load_result(path)
    return _Shares(result.footprints, result.shares)
