"""Read a study's inputs and check them against each other. Nothing is fitted here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.pipeline.cache import NO_CACHE, Cache
from geodisagg.pipeline.reader import Reader
from geodisagg.priors.interface import Evidence
from geodisagg.quantities.tables import Quantities
from geodisagg.reconciliation import Constraints
from geodisagg.reconciliation.seasons import together
from geodisagg.study import Study
from geodisagg.survey.join import Survey
from geodisagg.totals.earlier import Earlier
from geodisagg.totals.figures import Figures
from geodisagg.totals.years import Dated
from geodisagg.units.build import Units


@dataclass(frozen=True)
class Year:
    """The figures for one year, which is None in a study without `years`.

    ``earlier`` are those for finer zones in other years, and ``aged_to`` is the year that they are
    carried to. ``constraints`` tell the totals and bounds of all classes, in hectares of land.
    The solver is given those ``by_season``.
    """

    year: int | None
    constraints: Constraints
    by_season: list[Constraints]
    validation: list[Figures]
    earlier: Sequence[Earlier]
    aged_to: int | None
    notes: Notes


@dataclass(frozen=True)
class Inputs:
    """The loaded inputs of a study. ``covers`` tells which covers hold only ``OTHER``.

    ``evidence`` is that of all years together, with each total's mean.
    """

    units: Units
    covers: pd.DataFrame
    survey: Survey
    evidence: Evidence
    years: list[Year]
    quantities: Quantities

    @property
    def constraints(self) -> Constraints:
        """Those of the last year, as for ``validation``."""
        return self.years[-1].constraints

    @property
    def validation(self) -> list[Figures]:
        return self.years[-1].validation

    def evidence_of(self, year: Year) -> Evidence:
        totals = year.constraints.totals
        return replace(self.evidence, totals=totals, earlier=year.earlier, year=year.aged_to)


def read_inputs(
    study: Study,
    runner: Runner,
    notes: Notes,
    cache: Cache = NO_CACHE,
    unit_count: int | None = None,
) -> Inputs:
    """Read everything, and raise one `InputError` with all the faults that can be seen."""
    reader = Reader(study, runner, notes, cache)
    reader.unit_count = unit_count
    with reader.points_meanwhile() as points:
        tables = reader.totals()
        series = reader.earlier()
        amounts = reader.quantities()
        observed_tables = reader.figures(study.validation)
        mapped_classes = reader.classes_of_prior()
        units = reader.units(tables, series, amounts)

    placed = reader.placed(tables, units)
    covers = reader.covers(units)
    survey = reader.survey(points(), units, covers)
    every_total = [total for year in placed.values() for total in year.totals]
    classes, survey = reader.classes(survey, every_total, mapped_classes)
    seasons = reader.seasons(classes)
    earlier, latest = reader.placed_earlier(series, units, covers, seasons)
    totals, to_map = reader.completed(placed, earlier, latest)
    bounds = reader.bounds_by_year(units, covers, classes)
    constraints = [
        reader.constraints(units, seasons, bounds(one.year or one.aged_to), one) for one in to_map
    ]
    quantities = reader.placed_quantities(amounts, units, classes, [*placed.values(), *to_map])

    reader.problems.raise_any()
    assert survey is not None
    observed = [table.spelt_like(classes, notes) for _, table in observed_tables]
    years = [
        Year(
            one.year,
            together(seasons, fitted),
            fitted,
            _held_in(one.year, observed),
            one.earlier,
            one.aged_to,
            one.notes,
        )
        for one, fitted in zip(to_map, constraints, strict=True)
        if fitted is not None
    ]
    evidence = reader.evidence(units, covers, survey, classes)
    evidence = replace(
        evidence, totals=totals, earlier=earlier, year=years[-1].aged_to, cropping=seasons
    )
    return Inputs(units, covers, survey, evidence, years, quantities)


def _held_in(year: int | None, tables: Sequence[Dated]) -> list[Figures]:
    return [figures for table in tables if len((figures := table.of(year)).table)]
