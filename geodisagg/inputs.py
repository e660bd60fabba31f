"""Read a study's inputs and check them against each other. Nothing is fitted here."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.errors import InputError, Problems, listing
from geodisagg.io.figures import Figures, read_figures
from geodisagg.io.statistics import Statistics
from geodisagg.notes import Notes
from geodisagg.priors.earlier import ResultSettings
from geodisagg.priors.kempen import KempenSettings
from geodisagg.priors.mapped import match_classes
from geodisagg.priors.raster import RasterSettings, open_bands
from geodisagg.reconciliation import Total, feasible_totals
from geodisagg.reconciliation.matching import Matched, match_zones, report_matches
from geodisagg.reconciliation.placement import place_totals, zone_cuts
from geodisagg.result import load
from geodisagg.runner import Runner
from geodisagg.settings import OTHER
from geodisagg.study import Study
from geodisagg.survey.classes import choose_classes
from geodisagg.survey.join import Survey, join_to_units
from geodisagg.survey.points import read_points
from geodisagg.units import ground
from geodisagg.units.build import Units, overlay_site
from geodisagg.units.site import Site, open_site
from geodisagg.units.sources import open_regions
from geodisagg.units.tiles import default_tile


@dataclass(frozen=True)
class Inputs:
    """A study, read.

    ``excluded`` marks the units that hold only ``OTHER``. ``changes`` tells which totals will move.
    """

    units: Units
    covers: pd.DataFrame
    excluded: pd.Series
    survey: Survey
    classes: list[str]
    totals: list[Total]
    upper: pd.DataFrame
    land_slack: dict[str, float]
    validation: list[Figures]
    changes: Notes


def read_inputs(study: Study, runner: Runner, notes: Notes) -> Inputs:
    """Read everything, and raise one `InputError` with all the faults that can be seen.

    Each check runs on whatever could be read, so that one fault does not hide the next.
    """
    problems = Problems()
    site, regions = _open_maps(study, problems)
    points = _no_points(site)
    with problems:
        points = read_survey(study, site, notes)
    tables = _match_totals(study, study.totals, regions, problems, notes)
    if regions is not None:
        _report_totals(tables, list(regions.index), problems, notes)
    validation = [figures for _, figures in _read_all(study.validation, problems, notes)]
    mapped_classes = None
    with problems:
        mapped_classes = _classes_of_prior(study)
    units = None
    if site:
        with problems:
            units = _overlay(study, site, tables, runner, notes)
        if units is None and site.layers:
            with suppress(InputError):
                site = replace(site, layers={}, layer_settings={})
                units = _overlay(study, site, tables, runner, Notes())
    if site is None or units is None:
        problems.raise_any()
    assert site is not None and units is not None

    totals, slack = place_totals(tables, units, notes)
    with_total = {name for total in totals for name in total.classes}
    classes = [*sorted(with_total - {OTHER}), OTHER]
    excluded = pd.Series(False, units.table.index)
    with problems:
        covers, excluded = describe_covers(study, site, units, notes)
    with problems:
        border = study.points.border if study.points else 0
        survey = join_to_units(points, site, units, excluded, border, notes)
        if with_total or not problems:
            classes, survey = choose_classes(survey, with_total, notes)
    if mapped_classes and len(classes) > 1:
        with problems:
            match_classes(mapped_classes, classes, "The prior", Notes())

    upper = pd.DataFrame(np.outer(~excluded, np.ones(len(classes))), excluded.index, classes)
    upper[OTHER] = 1.0
    area, conflicts = units.table["area_ha"], study.reconcile.conflicts
    changes = Notes()
    with problems:
        feasible_totals(
            area, classes, totals, upper=upper, conflicts=conflicts, land_slack=slack, notes=changes
        )
    problems.raise_any()
    return Inputs(
        units, covers, excluded, survey, classes, totals, upper, slack, validation, changes
    )


def build_site(study: Study, runner: Runner, notes: Notes) -> tuple[Site, Units]:
    """The maps and the units alone. Of the totals, only those with `zones` are read."""
    problems = Problems()
    site, regions = _open_maps(study, problems)
    cutting = tuple(settings for settings in study.totals if settings.zones)
    tables = _match_totals(study, cutting, regions, problems, Notes())
    problems.raise_any()
    assert site is not None
    return site, _overlay(study, site, tables, runner, notes)


def _open_maps(study: Study, problems: Problems) -> tuple[Site | None, gpd.GeoSeries | None]:
    """The site and its regions, or after a fault as much of them as can be opened."""
    with problems:
        site = open_site(study.regions, study.cover, study.layers, study.units)
        return site, site.regions
    with suppress(InputError):
        site = open_site(study.regions, study.cover, {}, study.units)
        return site, site.regions
    with suppress(InputError):
        return None, open_regions(study.regions)
    return None, None


def _overlay(
    study: Study, site: Site, tables: list[Matched], runner: Runner, notes: Notes
) -> Units:
    cuts = zone_cuts(tables)
    return overlay_site(site, _tile(study, site, notes), cuts, notes, runner)


def _tile(study: Study, site: Site, notes: Notes) -> float | None:
    """The user's tile, or else one that lets the model's local differences show."""
    if study.units.tile is not None or study.prior.model in ("kempen", "cover"):
        return study.units.tile
    tile = default_tile(ground.hectares(site.regions).sum(), site.grid.cell_metres)
    notes.info("units", f"Units are cut by tiles of {tile:,.0f} m. Set `tile` to change that.")
    return tile


def read_survey(study: Study, site: Site | None, notes: Notes) -> gpd.GeoDataFrame:
    points = _no_points(site)
    return read_points(study.points, points.crs.to_wkt(), notes) if study.points else points


def _no_points(site: Site | None) -> gpd.GeoDataFrame:
    columns = {"point_id": str, "code": str, "class": str, "weight": float, "dropped": object}
    table = pd.DataFrame(columns=list(columns)).astype(columns)
    return gpd.GeoDataFrame(table, geometry=[], crs=site.grid.crs if site else "EPSG:4326")


def describe_covers(
    study: Study, site: Site, units: Units, notes: Notes
) -> tuple[pd.DataFrame, pd.Series]:
    """The covers on the map, and for each unit whether its cover holds no crops."""
    exclude = study.cover.exclude
    if exclude is None and site.cover.preset and isinstance(study.prior, KempenSettings):
        exclude = ["non-agricultural"]  # as Kempen et al. (2005) assume
    covers = site.cover.describe(units.table.groupby("cover")["area_ha"].sum(), exclude, notes)
    if covers["excluded"].all():
        raise InputError("Every cover in the regions is excluded. Shorten `exclude` under [cover].")
    return covers, units.table["cover"].map(covers["excluded"])


def _read_all(
    tables: tuple[Statistics, ...], problems: Problems, notes: Notes
) -> list[tuple[Statistics, Figures]]:
    read = []
    for settings in tables:
        with problems:
            read.append((settings, read_figures(settings, notes)))
    return read


def _match_totals(
    study: Study,
    tables: tuple[Statistics, ...],
    regions: gpd.GeoSeries | None,
    problems: Problems,
    notes: Notes,
) -> list[Matched]:
    read = _read_all(tables, problems, notes)
    if regions is None:
        return []
    return [match_zones(figures, table.zones, study.regions, regions) for table, figures in read]


def _report_totals(
    tables: list[Matched], regions: list[str], problems: Problems, notes: Notes
) -> None:
    bare = sorted(set(regions).difference(*(table.regions for table in tables)))
    for table in tables:
        with problems:
            report_matches(table, regions, bare, notes)
    if tables and bare and not problems:
        notes.warn("totals", f"The regions {listing(bare)} have no totals, and follow the prior.")


def _classes_of_prior(study: Study) -> list[str] | None:
    """The classes in the prior's own file, if it has one."""
    if isinstance(study.prior, RasterSettings):
        return list(open_bands(study.prior))
    if isinstance(study.prior, ResultSettings) and isinstance(study.prior.path, Path):
        return list(load(study.prior.path).shares.columns)
    return None
