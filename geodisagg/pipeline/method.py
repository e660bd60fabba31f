"""The whole method, from a study to a result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.pipeline.assembly import gather_years, result_tables
from geodisagg.pipeline.cache import Cache
from geodisagg.pipeline.inputs import Inputs, read_inputs
from geodisagg.pipeline.provenance import Digests, plain
from geodisagg.pipeline.year import Mapper, YearMap
from geodisagg.priors.curves import response_curves
from geodisagg.priors.interface import Evidence, Prior, PriorModel
from geodisagg.priors.seasons import in_each_season
from geodisagg.result import Result
from geodisagg.study import Study


def disaggregate(study: Study, runner: Runner, cache_folder: Path | None) -> Result:
    """The stages of the method, in order."""
    notes, digests = Notes(), Digests()
    cache = Cache.open(cache_folder, study, digests)

    # Overlay the maps into units, join the survey to them, and fit each year's totals to the land.
    with cache.writing_beside(runner):
        inputs = read_inputs(study, runner, notes, cache)

    with cache.writing_beside(runner):
        # Predict each unit's shares from the maps and the survey.
        predict = partial(predict_prior, study.prior, inputs, runner, notes)
        prior = cache.keep("prior", predict, notes, given=inputs.evidence.classes)

        # Learn from the totals what the survey does not show.
        refine = partial(refine_prior, study.prior, runner, notes)
        prior = in_each_season(refine, prior, inputs.evidence)
        mapper = Mapper(study, inputs, prior, runner)

    # Bring that prior to the totals of one year after another.
    maps: Iterator[YearMap] = map(mapper.map, inputs.years)
    if study.years:
        maps = runner.counting(maps, "Mapping years", len(study.years))
    yearly = gather_years(maps, notes)

    cache.report(notes)
    return Result(
        name=study.name,
        settings=plain(study),
        checksums=digests.checksums(study),
        notes=notes,
        **result_tables(inputs, prior, yearly),
    )


def predict_prior(model: PriorModel, inputs: Inputs, runner: Runner, notes: Notes) -> Prior:
    return on_all_units(model.predict(inputs.evidence, runner, notes), inputs.evidence, runner)


def refine_prior(
    model: PriorModel, runner: Runner, notes: Notes, prior: Prior, evidence: Evidence, season: int
) -> Prior:
    refined = model.refine(prior, evidence, runner, own := Notes())
    notes.extend(note for note in own if not (season and note in notes))
    return on_all_units(refined, evidence, runner)


def on_all_units(prior: Prior, evidence: Evidence, runner: Runner) -> Prior:
    """The prior of all units, with response curves in place of the fitted model."""
    if "curves" in prior.tables:
        return prior
    assert evidence.land is not None
    with runner.beside(partial(prior.on_all, evidence.land.table.index)) as padded:
        tables = prior.tables | {"curves": response_curves(evidence, prior)}
        return replace(padded(), tables=tables, predict=None)
