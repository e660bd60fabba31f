"""Published hectares together with the polygons that they refer to."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import listing
from geodisagg.io.cells import as_text, key
from geodisagg.io.presets import read_preset
from geodisagg.io.vectors import read_vectors
from geodisagg.survey.classes import respellings
from geodisagg.totals import nuts
from geodisagg.totals.eurostat import EurostatPreset, eurostat_years, read_eurostat, size_of_figures
from geodisagg.totals.recoding import groups_among
from geodisagg.totals.statistics import Statistics, read_statistics, statistics_years
from geodisagg.units.settings import Zones
from geodisagg.units.zones import read_zones


@dataclass(frozen=True)
class Figures:
    """A table of hectares, and its zones unless they are the regions.

    ``table`` has ``zone``, ``class``, ``area_ha`` (NaN if unknown) and ``sd_ha`` (zero if exact).
    A preset adds ``stand_in``, as in `Total`.
    A ``class`` that is a key of ``groups`` stands for the sum of the classes listed there.
    ``step_ha`` is what the figures seem rounded to: 100 for tenths of a thousand hectares.
    """

    source: str
    table: pd.DataFrame
    zones: gpd.GeoSeries | None
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    step_ha: float = 0.0

    @property
    def classes(self) -> list[str]:
        """The classes that it names, alone or in a group."""
        names = self.table["class"].unique()
        return sorted({member for name in names for member in self.groups.get(name, [name])})


def read_figures(
    settings: Statistics,
    notes: Notes,
    regions: Collection[str] = (),
    totals: Sequence[Statistics] = (),
) -> Figures:
    """Read a table and its zones. A preset keeps to their countries, and spells codes as they do.

    A group that one of the study's `totals` declares holds here too, unless this table has its own.
    """
    return read_years(settings, [settings.year], notes, regions, totals)[0]


def years_of(settings: Statistics) -> Sequence[int | str | None]:
    """The year that a table's settings choose, or else all that it holds, or else None."""
    if settings.year is not None:
        return [settings.year]
    return (eurostat_years if settings.preset else statistics_years)(settings) or [None]


def read_years(
    settings: Statistics,
    years: Sequence[int | str | None],
    notes: Notes,
    regions: Collection[str] = (),
    totals: Sequence[Statistics] = (),
) -> list[Figures]:
    """What `read_figures` gives for each of these years. They share their zones."""
    where = settings.zones
    mapped = all_codes(where) if where and settings.preset else ()
    series = [
        _read(settings.model_copy(update={"year": year}), notes, totals, regions, mapped)
        for year in years
    ]
    if where is None:
        return series
    listed = {zone for figures in series for zone in figures.table["zone"].unique()}
    zones = read_zones(
        where.path,
        where.id,
        layer=where.layer,
        where=where.where,
        crs=where.crs,
        encoding=where.encoding,
        notes=notes,
        only=listed.union(*map(nuts.members, listed)),
    )
    zones = nuts.with_joined(zones, listed)
    return [replace(figures, zones=zones) for figures in series]


def all_codes(where: Zones) -> set[str]:
    """The codes of all the zones in a file."""
    features = read_vectors(
        where.path,
        layer=where.layer,
        where=where.where,
        crs=where.crs,
        encoding=where.encoding,
        fields=[where.id],
    )
    return set(as_text(features[where.id]).dropna())


def _read(
    settings: Statistics,
    notes: Notes,
    totals: Sequence[Statistics],
    regions: Collection[str],
    zones: Collection[str],
) -> Figures:
    """One year's figures without polygons."""
    source = describe(settings.path)
    if settings.preset:
        preset = read_preset(settings.preset, EurostatPreset)
        table, parents = read_eurostat(settings, preset, notes, regions, zones)
        unit = size_of_figures(settings, preset)
    else:
        table, parents = read_statistics(settings, notes), {}
        unit = table.attrs.pop("unit_ha")
    names = sorted(set(table["class"]) - set(parents))
    undeclared = set(map(key, names)) - set(map(key, settings.groups))
    declared = _groups_elsewhere(undeclared, totals) | dict(settings.groups)
    groups = parents | groups_among(names, declared, source, notes)
    return Figures(source, table, None, groups, _rounding_step(table["area_ha"], unit))


def spelt_like(figures: Figures, classes: Collection[str], notes: Notes) -> Figures:
    """The figures with each class spelt as in `classes`, if only its letter case differs."""
    respelt = respellings(figures.classes, classes)
    respelt = {name: new for name, new in respelt.items() if new not in figures.classes}
    if not respelt:
        return figures
    pairs = listing((f"{name} as {new}" for name, new in respelt.items()), most=3)
    notes.info("statistics", f"{figures.source}: to match the totals, read {pairs}.")
    groups = {
        respelt.get(name, name): tuple(respelt.get(member, member) for member in members)
        for name, members in figures.groups.items()
    }
    return replace(figures, table=figures.table.replace({"class": respelt}), groups=groups)


def _groups_elsewhere(keys: set[str], tables: Sequence[Statistics]) -> dict[str, tuple[str, ...]]:
    return {
        name: members
        for table in tables
        for name, members in table.groups.items()
        if key(name) in keys
    }


def _rounding_step(area_ha: pd.Series, unit_ha: float | None) -> float:
    """The last decimal place that any figure uses, in hectares, or 0 if they are not rounded."""
    for places in range(4):
        step = (unit_ha or 1.0) / 10**places
        steps = area_ha.dropna() / step
        if np.allclose(steps, steps.round(), rtol=0, atol=1e-6):
            return step
    return 0.0
