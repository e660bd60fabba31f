"""Read what a study's prior needs besides its units and points."""

from pathlib import Path
from typing import cast

from geodisagg.io.presets import cover_preset
from geodisagg.priors.earlier import Earlier, ResultSettings
from geodisagg.priors.predict import Background
from geodisagg.result import load
from geodisagg.study import Study
from geodisagg.units.build import Units


def read_background(study: Study, units: Units) -> Background:
    preset = cover_preset(study.cover.preset) if study.cover.preset else None
    earlier = study.prior.path if isinstance(study.prior, ResultSettings) else None
    if isinstance(earlier, Path):
        earlier = load(earlier)
    return Background(units.footprints, preset, cast(Earlier | None, earlier))
