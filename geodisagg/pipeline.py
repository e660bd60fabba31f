"""The whole method, from a study to a result."""

from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from geodisagg import assembly, provenance
from geodisagg.allocation import allocate
from geodisagg.cache.stages import Cache
from geodisagg.inputs import read_inputs
from geodisagg.landscape import traced
from geodisagg.notes import Notes
from geodisagg.prediction import find_prior
from geodisagg.reconciliation.uncertainty.conditions import Conditions
from geodisagg.reconciliation.uncertainty.tables import standard_deviations
from geodisagg.result import Result
from geodisagg.runner import Runner, open_runner
from geodisagg.study import Study, StudyLike, as_study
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
