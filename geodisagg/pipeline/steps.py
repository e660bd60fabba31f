"""The steps of a run, for use on their own."""

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.errors import InputError, listing
from geodisagg.pipeline.inputs import build_site, read_inputs, read_survey
from geodisagg.pipeline.landscape import describe_covers
from geodisagg.pipeline.method import predict
from geodisagg.priors.kempen import KempenSettings
from geodisagg.reconciliation import checks, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.study import StudyLike, as_study
from geodisagg.survey.join import join_to_units
from geodisagg.validation.compare import Validation, compare_all
from geodisagg.validation.regional import regional_r2, survey_shares


def build_units(study: StudyLike) -> gpd.GeoDataFrame:
    """Overlay a study's maps into units. The study needs only ``regions`` and ``cover``.

    Returns
    -------
    GeoDataFrame
        Indexed by unit id, as in a run: ``unit_id``, ``region``, ``cover``, ``area_ha`` and one
        column per layer. ``attrs["notes"]`` says what was filled in.
    """
    notes = Notes()
    _, units = build_site(as_study(study), SERIAL, notes)
    return _with_notes(units.to_frame(), notes)


def join_points(study: StudyLike) -> gpd.GeoDataFrame:
    """Read a study's survey, and join each point to its unit, cover and layers.

    Returns
    -------
    GeoDataFrame
        Every point that was read. ``dropped`` gives the reason for those that a run leaves out.
    """
    study, notes = as_study(study), Notes()
    if study.points is None:
        raise InputError("The study has no points. Add the table [points].")
    site, units = build_site(study, SERIAL, notes)
    _, excluded = describe_covers(study, site, units, notes)
    points = read_survey(study, site, notes)
    survey = join_to_units(points, site, units, excluded, study.points.border, notes)
    return _with_notes(survey.to_frame(), notes)


def validate(study: StudyLike, shares: pd.DataFrame) -> Validation:
    """Score any shares against a study's validation table.

    Parameters
    ----------
    study : Study or path
    shares : DataFrame
        Units x classes, indexed by the unit ids that `build_units` gives.
    """
    study, notes = as_study(study), Notes()
    if not study.validation:
        raise InputError("The study has nothing to validate on. Add the table [validation].")
    checks.check_type("shares", shares, pd.DataFrame)
    inputs = read_inputs(study, SERIAL, notes)
    unit_ids = inputs.units.table.index
    if not shares.index.sort_values().equals(unit_ids) or shares.isna().any(axis=None):
        raise InputError(f"shares needs a full row for each of the unit ids 1 to {len(unit_ids)}.")
    left_out = Notes()
    validation, _ = compare_all(inputs.units, shares, inputs.validation, left_out)
    if validation.table.empty:
        raise InputError(
            f"No figure can be compared with the columns {listing(shares.columns)} of shares. "
            + " ".join(note.text for note in left_out)
        )
    checks.check_fractions("shares", shares)
    return validation


def compare_adjustments(study: StudyLike) -> pd.DataFrame:
    """How well the survey foretells the regions' totals: Table 3 of Kempen et al. (2005).

    The forecasts are the paper's, with only adding up imposed. They use the study's ``[prior]``
    if its model is ``kempen``, and that model's defaults otherwise.

    Returns
    -------
    DataFrame
        For each class, the number of ``regions`` with a total and a point, and the R² across them
        of the points' raw shares (``survey``), of adjusted ``shares`` and of adjusted
        ``coefficients``. R² is missing where the totals do not vary. ``attrs["notes"]`` says what
        was dropped or fell back.
    """
    study, notes = as_study(study), Notes()
    for table, given in ("points", study.points), ("totals", study.totals):
        if not given:
            raise InputError(f"The study has no {table} to compare. Add the table [{table}].")
    settings = study.prior if isinstance(study.prior, KempenSettings) else KempenSettings()
    study = study.model_copy(update={"prior": settings})
    inputs = read_inputs(study, SERIAL, notes)
    units, area, upper = inputs.units, inputs.units.table["area_ha"], inputs.limits["upper"]
    evidence, prior = predict(study, inputs, SERIAL, notes)
    if not prior.strata:
        raise InputError("No point lies on a cover that may hold crops. Check [points].")
    by_shares = solve(
        prior.shares, area, [], variance=prior.variance, method="shares", upper=upper, notes=notes
    )
    forecasts = {
        "survey": survey_shares(evidence, area.index),
        "shares": by_shares.shares,
        "coefficients": solve_coefficients(prior, area, [], upper=upper, notes=notes).shares,
    }
    return _with_notes(regional_r2(forecasts, units.table, inputs.totals), notes)


def _with_notes(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    table.attrs["notes"] = notes
    return table
