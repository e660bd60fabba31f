"""Read a study's inputs and check them against each other. Nothing is fitted here."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypedDict, cast

import geopandas as gpd
import pandas as pd

from geodisagg.bounds.restrictions import upper_bounds
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, Problems, listing
from geodisagg.pipeline.cache import NO_CACHE, Cache
from geodisagg.pipeline.landscape import describe_covers, open_maps, overlay
from geodisagg.priors.earlier import Earlier, ResultSettings
from geodisagg.priors.mapped import match_classes
from geodisagg.priors.raster import RasterSettings, open_bands
from geodisagg.reconciliation import feasible_totals
from geodisagg.result import load
from geodisagg.study import Study
from geodisagg.survey.classes import choose_classes
from geodisagg.survey.join import Survey, join_to_units
from geodisagg.survey.points import read_points
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.figures import Figures, read_figures, spelt_like
from geodisagg.totals.matching import Matched, match_zones, report_matches
from geodisagg.totals.placement import Total, place_totals
from geodisagg.totals.statistics import Statistics
from geodisagg.units.build import Units
from geodisagg.units.footprints import Footprints
from geodisagg.units.site import Site


class Limits(TypedDict):
    """The solvers' arguments that bound the shares, and say how far a total may move."""

    lower: pd.DataFrame | None
    upper: pd.DataFrame
    conflicts: Conflicts
    land_slack: dict[str, float]


@dataclass(frozen=True)
class Inputs:
    """A study, read.

    ``excluded`` marks the units that hold only ``OTHER``. ``changes`` tells which totals will move.
    ``earlier`` is the result that serves as the prior, if one does.
    """

    units: Units
    covers: pd.DataFrame
    excluded: pd.Series
    survey: Survey
    classes: list[str]
    totals: list[Total]
    limits: Limits
    validation: list[Figures]
    changes: Notes
    earlier: Earlier | None = None


def read_inputs(study: Study, runner: Runner, notes: Notes, cache: Cache = NO_CACHE) -> Inputs:
    """Read everything, and raise one `InputError` with all the faults that can be seen.

    Each check runs on whatever could be read, so that one fault does not hide the next.
    """
    problems = Problems()
    maps = open_maps(study, problems)
    site, regions = maps.site, maps.regions
    points = _no_points(site)
    with problems:
        read = partial(read_survey, study, site, notes)
        points = cache.keep("points", read, notes, given=points.crs.to_wkt())
    tables = _match_totals(study, study.totals, regions, problems, notes)
    if regions is not None:
        _report_totals(tables, list(regions.index), problems, notes)
    observed = _read_all(study, study.validation, regions, problems, notes)
    earlier, mapped_classes = None, None
    with problems:
        earlier = _earlier_result(study)
        mapped_classes = _classes_of_prior(study, earlier)
    units = None
    if site:
        with problems:
            units = overlay(study, maps, tables, runner, notes, cache)
        if units is None and (site.layers or site.masks):
            with suppress(InputError):
                maps = maps.without_layers()
                site, units = maps.site, overlay(study, maps, tables, runner, Notes())
    if site is None or units is None:
        problems.raise_any()
    assert site is not None and units is not None

    totals, slack = place_totals(tables, units, notes)
    with_total = {name for total in totals for name in total.classes}
    classes = [*sorted(with_total - {OTHER}), OTHER]
    excluded = pd.Series(False, units.table.index)
    covers = pd.DataFrame({"label": "", "excluded": False}, units.table["cover"].unique())
    with problems:
        covers, excluded = describe_covers(study, site, units, notes)
    with problems:
        border = study.points.border if study.points else 0
        join = partial(join_to_units, points, site, units, excluded, border, notes)
        survey = cache.keep("joined survey", join, notes, given=excluded)
        if with_total or not problems:
            classes, survey = choose_classes(survey, with_total, notes)
    if mapped_classes and len(classes) > 1:
        with problems:
            match_classes(mapped_classes, classes, "The prior", Notes())

    lower = upper = None
    if maps.whole:
        with problems:
            upper = upper_bounds(study.restrictions, units, covers, classes, notes)
    if upper is None:
        upper = upper_bounds((), units, covers, classes, notes)
    if maps.known:
        with problems:
            lower, upper = maps.known.bounds(units, upper, notes)
    limits = Limits(lower=lower, upper=upper, conflicts=study.reconcile.conflicts, land_slack=slack)
    changes = Notes()
    with problems:
        feasible_totals(units.table["area_ha"], classes, totals, **limits, notes=changes)
    problems.raise_any()
    validation = [spelt_like(figures, classes, notes) for _, figures in observed]
    return Inputs(
        units, covers, excluded, survey, classes, totals, limits, validation, changes, earlier
    )


def build_site(study: Study, runner: Runner, notes: Notes) -> tuple[Site, Units]:
    """The maps and the units alone. Of the totals, only those with `zones` are read."""
    problems = Problems()
    maps = open_maps(study, problems)
    cutting = tuple(settings for settings in study.totals if settings.zones)
    tables = _match_totals(study, cutting, maps.regions, problems, Notes())
    problems.raise_any()
    assert maps.site is not None
    return maps.site, overlay(study, maps, tables, runner, notes)


def read_survey(study: Study, site: Site | None, notes: Notes) -> gpd.GeoDataFrame:
    points = _no_points(site)
    return read_points(study.points, points.crs.to_wkt(), notes) if study.points else points


def _no_points(site: Site | None) -> gpd.GeoDataFrame:
    columns = {"point_id": str, "code": str, "class": str, "weight": float, "dropped": object}
    table = pd.DataFrame(columns=list(columns)).astype(columns)
    return gpd.GeoDataFrame(table, geometry=[], crs=site.grid.crs if site else "EPSG:4326")


def _read_all(
    study: Study,
    tables: tuple[Statistics, ...],
    regions: gpd.GeoSeries | None,
    problems: Problems,
    notes: Notes,
) -> list[tuple[Statistics, Figures]]:
    read, names = [], () if regions is None else regions.index
    for settings in tables:
        with problems:
            read.append((settings, read_figures(settings, notes, names, study.totals)))
    return read


def _match_totals(
    study: Study,
    tables: tuple[Statistics, ...],
    regions: gpd.GeoSeries | None,
    problems: Problems,
    notes: Notes,
) -> list[Matched]:
    read = _read_all(study, tables, regions, problems, notes)
    if regions is None:
        return []
    matched: list[Matched] = []
    for table, figures in read:
        earlier = {name for match in matched for name in match.figures.classes}
        figures = spelt_like(figures, earlier, notes)
        matched.append(match_zones(figures, table.zones, study.regions, regions))
    return matched


def _report_totals(
    tables: list[Matched], regions: list[str], problems: Problems, notes: Notes
) -> None:
    bare = sorted(set(regions).difference(*(table.regions for table in tables)))
    for table in tables:
        with problems:
            report_matches(table, regions, bare, notes)
    if tables and bare and not problems:
        notes.warn("totals", f"The regions {listing(bare)} have no totals, and follow the prior.")


class _Shares(NamedTuple):
    """All that a prior needs of a result file, so that the rest does not stay in memory."""

    footprints: Footprints
    shares: pd.DataFrame


def _earlier_result(study: Study) -> Earlier | None:
    given = study.prior.path if isinstance(study.prior, ResultSettings) else None
    if isinstance(given, Path):
        result = load(given)
        given = _Shares(result.footprints, result.shares)
    return cast(Earlier | None, given)


def _classes_of_prior(study: Study, earlier: Earlier | None) -> list[str] | None:
    """The classes in the prior's own file, if it has one."""
    if isinstance(study.prior, RasterSettings):
        return list(open_bands(study.prior))
    return list(earlier.shares.columns) if earlier else None
