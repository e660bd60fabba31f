"""The whole method, from a study to a result."""

from dataclasses import replace
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner, open_runner
from geodisagg.pipeline import assembly, provenance
from geodisagg.pipeline.cache import Cache
from geodisagg.pipeline.inputs import Inputs, read_inputs
from geodisagg.pipeline.landscape import traced
from geodisagg.priors.curves import response_curves
from geodisagg.priors.evidence import Evidence, Prior
from geodisagg.priors.predict import Background, gather_evidence, predict_prior
from geodisagg.reconciliation import Reconciled, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.result import Result
from geodisagg.study import Reconcile, Study, StudyLike, as_study
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.spread import standard_deviations
from geodisagg.units.cover import cover_preset
from geodisagg.validation.compare import compare_all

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

    Raises
    ------
    InputError
        If an input cannot be used, or the totals do not fit the land.
    """
    study = as_study(study)
    with open_runner(workers, scheduler) as runner:
        return disaggregate(study, runner, Cache.open(study, cache))


def disaggregate(study: Study, runner: Runner, cache: Cache) -> Result:
    notes = Notes()
    inputs = read_inputs(study, runner, notes, cache)
    units = inputs.units
    prior = find_prior(study, inputs, runner, notes, cache)
    reconciled = allocate(inputs, prior, study.reconcile, runner, notes)
    shares, area, fields = reconciled.shares, units.table["area_ha"], study.uncertainty
    lower, upper = inputs.limits["lower"], inputs.limits["upper"]
    conditions = Conditions.of(
        shares, inputs.totals, lower=lower, upper=upper, field_ha=fields.field_ha
    )
    sd = standard_deviations(shares, area, conditions, prior.shares, prior.variance, fields)

    validation, zones = compare_all(units, shares, inputs.validation, notes)

    tables = {"covers": inputs.covers.reset_index(), **prior.tables}
    if len(validation.table):
        tables["scores"] = validation.scores.reset_index()
        tables["validation_zones"] = gpd.GeoDataFrame({"zone": zones.index}, geometry=zones.array)
    polygons = traced(units, cache)
    cache.report(notes)
    return Result(
        name=study.name,
        units=assembly.unit_table(units, polygons, shares, prior.shares, sd),
        footprints=units.footprints,
        classes=assembly.class_table(inputs.classes),
        layers=list(units.layers),
        balance=reconciled.balance,
        regions=assembly.region_table(inputs),
        points=inputs.survey.to_frame(),
        coefficients=tables.pop(
            "coefficients", pd.DataFrame(columns=["class", "term", "estimate"])
        ),
        validation=validation.table,
        tables=tables,
        notes=notes,
        settings=provenance.plain(study),
        checksums=provenance.checksums(study),
        conditions=conditions,
    )


def find_prior(study: Study, inputs: Inputs, runner: Runner, notes: Notes, cache: Cache) -> Prior:
    """The prior with its response curves among its tables, and without the model behind it."""

    def compute() -> Prior:
        evidence, prior = predict(study, inputs, runner, notes)
        tables = prior.tables | {"curves": response_curves(evidence, prior)}
        return replace(prior, tables=tables, predict=None)

    return cache.keep("prior", compute, notes, given=inputs.classes)


def predict(study: Study, inputs: Inputs, runner: Runner, notes: Notes) -> tuple[Evidence, Prior]:
    units = inputs.units
    categorical = [name for name, layer in study.layers.items() if layer.categorical]
    evidence = gather_evidence(units, inputs.survey, inputs.classes, inputs.excluded, categorical)
    preset = cover_preset(study.cover.preset) if study.cover.preset else None
    background = Background(
        units.footprints, units.polygons, study.units.tile, preset, inputs.earlier
    )
    return evidence, predict_prior(
        evidence, study.prior, units.table.index, background, runner, notes
    )


def allocate(
    inputs: Inputs, prior: Prior, settings: Reconcile, runner: Runner, notes: Notes
) -> Reconciled:
    method = settings.method
    area, totals, limits = inputs.units.table["area_ha"], inputs.totals, inputs.limits
    if method == "coefficients":
        if prior.strata:
            return solve_coefficients(prior, area, totals, **limits, runner=runner, notes=notes)
        notes.warn("reconcile", "No logit was fitted, so shares are adjusted, not coefficients.")
        method = "shares"
    return solve(
        prior.shares,
        area,
        totals,
        variance=prior.variance,
        method="entropy" if method == "auto" else method,
        **limits,
        runner=runner,
        notes=notes,
    )
