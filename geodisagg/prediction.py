"""Predict a study's prior from its inputs."""

from dataclasses import replace

from geodisagg.cache.stages import Cache
from geodisagg.inputs import Inputs
from geodisagg.io.presets import cover_preset
from geodisagg.notes import Notes
from geodisagg.priors.curves import response_curves
from geodisagg.priors.evidence import Evidence, Prior
from geodisagg.priors.predict import Background, gather_evidence, predict_prior
from geodisagg.runner import Runner
from geodisagg.study import Study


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
