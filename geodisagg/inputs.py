"""Read a study's inputs and check them against each other. Nothing is fitted here."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.errors import InputError, Problems
from geodisagg.io.figures import Figures, read_figures
from geodisagg.io.statistics import Statistics
from geodisagg.notes import Notes
from geodisagg.priors.kempen import KempenSettings
from geodisagg.reconciliation import Total, feasible_totals
from geodisagg.reconciliation.placement import place_totals
from geodisagg.runner import Runner
from geodisagg.settings import OTHER
from geodisagg.study import Study
from geodisagg.survey.classes import choose_classes
from geodisagg.survey.join import Survey, join_to_units
from geodisagg.survey.points import read_points
from geodisagg.units import ground
from geodisagg.units.build import Units, overlay_site
from geodisagg.units.site import Site, open_site
from geodisagg.units.tiles import default_tile


@dataclass(frozen=True)
class Inputs:
    """A study, read. ``excluded`` marks the units that hold only ``OTHER``."""

    units: Units
    covers: pd.DataFrame
    excluded: pd.Series
    survey: Survey
    classes: list[str]
    totals: list[Total]
    upper: pd.DataFrame
    land_slack: dict[str, float]
    validation: list[Figures]


def read_inputs(study: Study, runner: Runner, notes: Notes) -> Inputs:
    """Read everything, and raise one `InputError` with all the faults that can be seen."""
    problems = Problems()
    site = points = None
    with problems:
        site = open_site(study.regions, study.cover, study.layers, study.units)
    with problems:
        points = read_survey(study, site, notes)
    published = _read_all(study.totals, problems, notes)
    validation = _read_all(study.validation, problems, notes)
    problems.raise_any()
    assert site is not None and points is not None

    units = overlay_site(site, _tile(study, site, notes), {}, notes, runner)
    covers, excluded = describe_covers(study, site, units, notes)
    totals: list[Total] = []
    for figures in published:
        with problems:
            totals += place_totals(figures.table, units.table["region"], figures.source, notes)
    with problems:
        border = study.points.border if study.points else 0
        survey = join_to_units(points, site, units, excluded, border, notes)
    problems.raise_any()

    with_total = {name for total in totals for name in total.classes}
    classes, survey = choose_classes(survey, with_total, notes)
    upper = pd.DataFrame(np.outer(~excluded, np.ones(len(classes))), excluded.index, classes)
    upper[OTHER] = 1.0
    area = units.table["area_ha"]
    missed = ground.hectares(units.regions) - area.groupby(units.table["region"]).sum()
    slack = missed.clip(lower=0).to_dict()
    conflicts = study.reconcile.conflicts
    feasible_totals(
        area, classes, totals, upper=upper, conflicts=conflicts, land_slack=slack, notes=Notes()
    )
    return Inputs(units, covers, excluded, survey, classes, totals, upper, slack, validation)


def build_site(study: Study, runner: Runner, notes: Notes) -> tuple[Site, Units]:
    """The maps and the units alone."""
    site = open_site(study.regions, study.cover, study.layers, study.units)
    return site, overlay_site(site, _tile(study, site, notes), {}, notes, runner)


def _tile(study: Study, site: Site, notes: Notes) -> float | None:
    """The user's tile, or else one that lets the model's local differences show."""
    if study.units.tile is not None or study.prior.model in ("kempen", "cover"):
        return study.units.tile
    tile = default_tile(ground.hectares(site.regions).sum(), site.grid.cell_metres)
    notes.info("units", f"Units are cut by tiles of {tile:,.0f} m. Set `tile` to change that.")
    return tile


def read_survey(study: Study, site: Site | None, notes: Notes) -> gpd.GeoDataFrame:
    crs = site.grid.crs if site else "EPSG:4326"
    if study.points:
        return read_points(study.points, crs, notes)
    columns = {"point_id": str, "code": str, "class": str, "weight": float, "dropped": object}
    return gpd.GeoDataFrame(
        pd.DataFrame(columns=list(columns)).astype(columns), geometry=[], crs=crs
    )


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


def _read_all(tables: tuple[Statistics, ...], problems: Problems, notes: Notes) -> list[Figures]:
    read = []
    for settings in tables:
        with problems:
            read.append(read_figures(settings, notes))
    return read
