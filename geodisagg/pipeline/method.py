"""The whole method, from a study to a result."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner, open_runner
from geodisagg.pipeline.assembly import other_tables, unit_table
from geodisagg.pipeline.cache import NO_CACHE, Cache
from geodisagg.pipeline.inputs import Inputs, read_inputs
from geodisagg.pipeline.provenance import Digests, plain
from geodisagg.priors.curves import response_curves
from geodisagg.priors.earlier import with_earlier
from geodisagg.priors.interface import Prior, PriorModel
from geodisagg.reconciliation import Constraints, Reconciled, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.reconciliation.unknown import in_line_with_totals, with_unknown_totals
from geodisagg.result import Result
from geodisagg.study import Reconcile, Study, StudyLike, as_study
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.expected import EXPECTED_ERROR, expected_error
from geodisagg.uncertainty.fields import SHARED_ERROR, Places
from geodisagg.uncertainty.measure import measure_fields
from geodisagg.uncertainty.spread import Uncertainty, standard_deviations
from geodisagg.uncertainty.sums import MapError
from geodisagg.units.build import Units
from geodisagg.validation.compare import Validation, compare_all

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: StudyLike,
    *,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    cache: bool = True,
) -> Result:
    """Disaggregate a study's totals to its units.

    Parameters
    ----------
    study : Study or path
        A study, or the path of a study file.
    workers : int, optional
        How many of this machine's cores to use. By default, all.
    scheduler : str or dask.distributed.Client, optional
        A Dask cluster, or its address, to run the windows, fits and solves on.
    cache : bool
        Whether to reuse the units and the prior of an earlier run with the same inputs, and to
        keep this run's. The environment variable ``GEODISAGG_CACHE`` names the folder, or ``off``.

    Returns
    -------
    Result
        The units with their shares, and the tables that explain them.

    Raises
    ------
    InputError
        If an input cannot be used, or the totals do not fit the land.

    Examples
    --------
    >>> import geodisagg as gd
    >>> result = gd.run("sample_data/study.toml")
    >>> list(result.shares.columns[:3])
    ['SWHE', 'BARL', 'MAIZ']
    """
    study = as_study(study)
    with open_runner(workers, scheduler) as runner:
        return disaggregate(study, runner, cache)


def disaggregate(study: Study, runner: Runner, use_cache: bool) -> Result:
    """The stages of the method, in order."""
    notes, digests = Notes(), Digests()
    cache = Cache.open(study, digests) if use_cache else NO_CACHE

    # Overlay the maps into units, join the survey to them, and fit the totals to the land.
    inputs = read_inputs(study, runner, notes, cache)

    # Predict each unit's shares from the maps and the survey.
    predict = partial(predict_prior, study.prior, inputs, runner, notes)
    prior = cache.keep("prior", predict, notes, given=inputs.evidence.classes)

    # Learn from the totals what the survey does not show.
    prior = on_all_units(study.prior.refine(prior, inputs.evidence, runner, notes), inputs)
    prior = in_line_with_totals(prior, inputs.evidence, inputs.constraints, runner)

    # Move the prior toward what finer zones held in other years.
    prior = with_earlier(prior, inputs.evidence, inputs.constraints.totals, inputs.allowed, notes)

    # Move the shares as little as possible to meet the totals.
    reconciled = reconcile_prior(prior, inputs.constraints, study.reconcile, runner, notes)
    shares = reconciled.shares
    balance = with_unknown_totals(reconciled, inputs.constraints.totals, inputs.units.table, notes)

    # Say how far the truth may lie from them, and compare them with finer statistics.
    conditions = Conditions.of(inputs.constraints, study.uncertainty.field_ha)
    validation = compare_all(inputs.units, shares, inputs.validation, notes)
    sd, errors = judge(shares, prior, inputs, conditions, validation, study.uncertainty, notes)
    prior = replace(prior, tables=prior.tables | errors)

    polygons = trace_units(inputs.units, cache)
    cache.report(notes)
    return Result(
        name=study.name,
        settings=plain(study),
        checksums=digests.checksums(study),
        units=unit_table(inputs.units, polygons, shares, prior.shares, sd),
        balance=balance,
        conditions=conditions,
        notes=notes,
        **other_tables(inputs, prior, *validation),
    )


def predict_prior(model: PriorModel, inputs: Inputs, runner: Runner, notes: Notes) -> Prior:
    return on_all_units(model.predict(inputs.evidence, runner, notes), inputs)


def on_all_units(prior: Prior, inputs: Inputs) -> Prior:
    """The prior of all units, with response curves in place of the fitted model."""
    if "curves" in prior.tables:
        return prior
    tables = prior.tables | {"curves": response_curves(inputs.evidence, prior)}
    return replace(prior, tables=tables, predict=None).on_all(inputs.units.table.index)


def reconcile_prior(
    prior: Prior, constraints: Constraints, settings: Reconcile, runner: Runner, notes: Notes
) -> Reconciled:
    method = settings.method
    if method == "coefficients":
        if prior.strata:
            return solve_coefficients(prior, constraints, runner, notes)
        notes.warn("reconcile", "No logit was fitted, so shares are adjusted, not coefficients.")
        method = "shares"
    method = "entropy" if method == "auto" else method
    return solve(prior.shares, constraints, variance=prior.variance, method=method, runner=runner)


def judge(
    shares: pd.DataFrame,
    prior: Prior,
    inputs: Inputs,
    conditions: Conditions,
    validation: tuple[Validation, gpd.GeoSeries],
    settings: Uncertainty,
    notes: Notes,
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Each share's sd, and the tables of the shared error and of the misplaced share to expect.

    Of the validation, only the zones and the names of the classes are used.
    """
    units, area = inputs.units, inputs.constraints.area
    sd = standard_deviations(shares, area, conditions, prior.shares, prior.variance, settings)
    places = Places.of_units(units.footprints, units.table["cover"])
    fields = measure_fields(prior, inputs.constraints, places, notes)
    error = MapError(shares, area, conditions, sd, fields)
    compared, zones = validation[0].table[["zone", "class"]], validation[1]
    groups = {name: own for figures in inputs.validation for name, own in figures.groups.items()}
    return error.widened_sd(), {
        SHARED_ERROR: fields.to_table(conditions.classes),
        EXPECTED_ERROR: expected_error(error, units, settings, compared, zones, groups),
    }


def trace_units(units: Units, cache: Cache) -> gpd.GeoSeries | None:
    """The units' polygons, unless the study wants none."""
    return cache.keep("polygons", units.polygons, Notes()) if units.with_polygons else None
