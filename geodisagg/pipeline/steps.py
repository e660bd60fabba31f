"""The steps of a run, for use on their own."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes, dated_notes
from geodisagg.core.runner import SERIAL, Runner, open_runner
from geodisagg.errors import InputError, counted, listing
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.pipeline.reader import Reader
from geodisagg.priors.kempen import KempenModel
from geodisagg.reconciliation import checks, constrain, solve
from geodisagg.reconciliation.coefficients import note_remainders, solve_coefficients
from geodisagg.study import Study, StudyLike, as_study
from geodisagg.units.build import Units
from geodisagg.validation.compare import Comparison, Validation, comparable
from geodisagg.validation.regional import regional_r2, survey_shares


@dataclass(frozen=True)
class Check:
    """What `check` found in a study. It is true if the study can run.

    Attributes
    ----------
    problems : list of str
        The faults that stop a run, each with its cause and remedy.
    notes : list
        What a run would drop, fill or relax, each with ``level``, ``stage`` and ``text``.
    summary : str
        The size of the study, or the number of its problems.

    Examples
    --------
    >>> import geodisagg as gd
    >>> found = gd.check("missing.toml")
    >>> bool(found), len(found.problems)
    (False, 1)
    """

    problems: list[str]
    notes: Notes
    summary: str

    def __bool__(self) -> bool:
        return not self.problems

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """What a notebook shows."""
        notes = (f"{note.level}: {note.text}" for note in self.notes)
        printer.text("\n".join([self.summary, *self.problems, *notes]))


def check(study: StudyLike, *, workers: int | None = None) -> Check:
    """Read and cross-check every input of a study. Nothing is fitted or written.

    Parameters
    ----------
    study : Study or path
        A study, or the path of a study file.
    workers : int, optional
        How many of this machine's cores to use. By default, all.

    Returns
    -------
    Check
        The problems and the notes. A fault in the study raises no error.

    Examples
    --------
    >>> import geodisagg as gd
    >>> gd.check("sample_data/study.toml").problems
    []
    """
    with open_runner(workers, None) as runner:
        return check_with(study, runner)


def check_with(study: StudyLike, runner: Runner) -> Check:
    notes = Notes()
    try:
        study = as_study(study)
        inputs = read_inputs(study, runner, notes)
    except InputError as error:
        problems = list(error.args)
        return Check(problems, notes, f"The study has {counted(len(problems), 'problem')}.")
    units, classes = inputs.units, inputs.evidence.classes
    for year in inputs.years:
        for figures in year.validation:
            comparable(figures, units, classes, year.notes)
        for quantity in inputs.quantities.published:
            for table in quantity.validation:
                comparable(table.of(year.year), units, list(quantity.lands), year.notes)
    notes += dated_notes({year.year: year.notes for year in inputs.years})
    totals = counted(sum(len(year.constraints.totals) for year in inputs.years), "total")
    summary = (
        f"{study.name} can run: {counted(len(units.regions), 'region')}, "
        f"{counted(len(units.table), 'unit')}, {len(classes)} classes, "
        f"{totals}{f' in {len(study.years)} years' if study.years[1:] else ''}."
    )
    return Check([], notes, summary)


def build_units(study: StudyLike) -> gpd.GeoDataFrame:
    """Overlay a study's maps into units. The study needs only ``regions`` and ``cover``.

    Parameters
    ----------
    study : Study or path
        A study, or the path of a study file.

    Returns
    -------
    GeoDataFrame
        Indexed by unit id, as in a run: ``unit_id``, ``region``, ``cover``, ``area_ha`` and one
        column per layer. ``attrs["notes"]`` says what was filled in.

    Examples
    --------
    >>> import geodisagg as gd
    >>> list(gd.build_units("sample_data/study.toml").columns[:4])
    ['unit_id', 'region', 'cover', 'area_ha']
    """
    reader, units = _read_units(as_study(study))
    return _with_notes(units.to_frame(), reader.notes)


def join_points(study: StudyLike) -> gpd.GeoDataFrame:
    """Read a study's survey, and join each point to its unit, cover and layers.

    Parameters
    ----------
    study : Study or path
        A study with ``points``, or the path of its file.

    Returns
    -------
    GeoDataFrame
        Every point that was read. ``dropped`` gives the reason for those that a run leaves out.

    Examples
    --------
    >>> import geodisagg as gd
    >>> points = gd.join_points("sample_data/study.toml")
    >>> len(points), int(points["dropped"].isna().sum())
    (3000, 2984)
    """
    study = as_study(study)
    if study.points is None:
        raise InputError("The study has no points. Add the table [points].")
    reader, units = _read_units(study)
    covers = reader.covers(units)
    survey = reader.survey(reader.points(), units, covers)
    reader.problems.raise_any()
    assert survey is not None
    return _with_notes(survey.to_frame(), reader.notes)


def validate(study: StudyLike, shares: pd.DataFrame) -> Validation:
    """Score any shares against a study's validation table.

    Parameters
    ----------
    study : Study or path
        A study with ``validation``, or the path of its file.
    shares : DataFrame
        Units x classes, indexed by the unit ids that `build_units` gives.

    Returns
    -------
    Validation
        The allocated and observed hectares, and their scores.

    Examples
    --------
    >>> import geodisagg as gd
    >>> shares = gd.run("sample_data/study.toml").shares
    >>> validation = gd.validate("sample_data/study.toml", shares)
    >>> validation.misplaced < validation.misplaced_by_area
    True
    """
    study, notes = as_study(study), Notes()
    if not study.validation:
        raise InputError("The study has nothing to validate on. Add the table [validation].")
    checks.check_type("shares", shares, pd.DataFrame)
    inputs = read_inputs(study, SERIAL, notes, unit_count=len(shares))
    unit_ids = inputs.units.table.index
    if not shares.index.sort_values().equals(unit_ids) or shares.isna().any(axis=None):
        raise InputError(f"shares needs a full row for each of the unit ids 1 to {len(unit_ids)}.")
    left_out = Notes()
    comparison = Comparison(inputs.units, inputs.validation, list(shares.columns), left_out)
    validation = comparison.of(inputs.evidence.seasons.harvested(shares))
    if validation.table.empty:
        raise InputError(
            f"No figure can be compared with the columns {listing(shares.columns)} of shares. "
            + " ".join(note.text for note in left_out)
        )
    checks.check_fractions("shares", shares)
    return validation


def compare_adjustments(study: StudyLike) -> pd.DataFrame:
    """How well the survey predicts the regions' totals: Table 3 of Kempen et al. (2005).

    The forecasts are the paper's, with only adding up imposed. They use the study's ``[prior]``
    if its model is ``kempen``, and that model's defaults otherwise. The default bandwidth is often
    so wide that the forecasts fall behind the survey; ``bandwidth = "aic"`` keeps them near it.

    Parameters
    ----------
    study : Study or path
        A study with ``points`` and ``totals``, or the path of its file.

    Returns
    -------
    DataFrame
        For each class, the number of ``regions`` with a total and a point, and the R² across them
        of the points' raw shares (``survey``), of adjusted ``shares`` and of adjusted
        ``coefficients``. R² is missing where the totals do not vary. ``attrs["notes"]`` says what
        was dropped or fell back.

    Examples
    --------
    >>> import geodisagg as gd
    >>> list(gd.compare_adjustments("sample_data/study.toml").columns)
    ['regions', 'survey', 'shares', 'coefficients']
    """
    study, notes = as_study(study), Notes()
    for table, given in ("points", study.points), ("totals", study.totals):
        if not given:
            raise InputError(f"The study has no {table} to compare. Add the table [{table}].")
    model = study.prior if study.prior.has_strata else KempenModel()
    inputs = read_inputs(study.model_copy(update={"prior": model}), SERIAL, notes)
    notes += inputs.years[-1].notes
    area, classes, bounds = (
        inputs.constraints.area,
        inputs.evidence.classes,
        inputs.constraints.bounds,
    )
    prior = model.predict(inputs.evidence, SERIAL, notes).on_all(area.index)
    if not prior.strata:
        raise InputError("No point lies on a cover that may hold crops. Check [points].")
    upper = pd.DataFrame(bounds.upper[bounds.row], area.index, classes)
    adding_up = constrain(area, classes, [], upper=upper)
    adjusted = solve_coefficients(prior, adding_up, SERIAL)
    note_remainders([adjusted.remainder], notes)
    forecasts = {
        "survey": survey_shares(inputs.evidence, area.index),
        "shares": solve(prior.shares, adding_up, variance=prior.variance, method="shares").shares,
        "coefficients": adjusted.shares,
    }
    return _with_notes(regional_r2(forecasts, inputs.units.table, inputs.constraints.totals), notes)


def _read_units(study: Study) -> tuple[Reader, Units]:
    """The units alone. Of the totals, only those whose `zones` may cut units are read."""
    reader = Reader(study, SERIAL, Notes())
    tables = reader.matched([table for table in study.totals if table.zones])
    series = reader.earlier()
    reader.problems.raise_any()
    reader.notes[:] = [note for note in reader.notes if note.stage == "units"]
    units = reader.units(tables, series)
    reader.problems.raise_any()
    return reader, units


def _with_notes(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    table.attrs["notes"] = notes
    return table
