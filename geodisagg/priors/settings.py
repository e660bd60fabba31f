"""The ``[prior]`` table of a study file: one class of settings for each model."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from geodisagg.priors.kempen import KempenSettings
from geodisagg.settings import Settings


class AutoSettings(Settings):
    """The default model, which chooses its own settings."""

    model: Literal["auto"] = "auto"


def _with_default_model(given: object) -> object:
    return {"model": "auto"} | given if isinstance(given, dict) else given


PriorSettings = Annotated[
    AutoSettings | KempenSettings,
    Field(discriminator="model"),
    BeforeValidator(_with_default_model),
]
