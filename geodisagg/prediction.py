"""Predict a study's prior from its inputs."""

from pathlib import Path
from typing import cast

from geodisagg.inputs import Inputs
from geodisagg.io.presets import cover_preset
from geodisagg.notes import Notes
from geodisagg.priors.earlier import Earlier, ResultSettings
from geodisagg.priors.evidence import Evidence, Prior
from geodisagg.priors.predict import Background, gather_evidence, predict_prior
from geodisagg.result import load
from geodisagg.runner import Runner
from geodisagg.study import Study


def predict(study: Study, inputs: Inputs, runner: Runner, notes: Notes) -> tuple[Evidence, Prior]:
    units = inputs.units
    categorical = [name for name, layer in study.layers.items() if layer.categorical]
    evidence = gather_evidence(units, inputs.survey, inputs.classes, inputs.excluded, categorical)
    preset = cover_preset(study.cover.preset) if study.cover.preset else None
    earlier = study.prior.path if isinstance(study.prior, ResultSettings) else None
    if isinstance(earlier, Path):
        earlier = load(earlier)
    background = Background(
        units.footprints, study.units.tile, preset, cast(Earlier | None, earlier)
    )
    return evidence, predict_prior(
        evidence, study.prior, units.table.index, background, runner, notes
    )
