"""The ``[prior]`` table of a study file: one class of settings for each model."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from geodisagg.core.settings import Settings
from geodisagg.priors.classifier import ClassifierSettings
from geodisagg.priors.cover import CoverSettings
from geodisagg.priors.earlier import ResultSettings
from geodisagg.priors.kempen import KempenSettings
from geodisagg.priors.raster import RasterSettings
from geodisagg.priors.spatial_logit import SpatialLogitSettings


class AutoSettings(Settings):
    """The default model, which chooses its own settings."""

    model: Literal["auto"] = "auto"


def _with_default_model(given: object) -> object:
    if not isinstance(given, dict):
        return given
    model = given.get("model", "classifier" if "classifier" in given else "auto")
    if hasattr(model, "fit"):
        return given | {"model": "classifier", "classifier": model}
    return given | {"model": model}


PriorSettings = Annotated[
    AutoSettings
    | KempenSettings
    | SpatialLogitSettings
    | CoverSettings
    | ClassifierSettings
    | ResultSettings
    | RasterSettings,
    Field(discriminator="model"),
    BeforeValidator(_with_default_model),
]
