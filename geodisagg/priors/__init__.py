"""From evidence to prior shares. Each model is one module, and one line in `MODELS`."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated

from pydantic import BeforeValidator, Field

from geodisagg.priors.auto import AutoModel
from geodisagg.priors.classifier import ClassifierModel
from geodisagg.priors.cover import CoverModel
from geodisagg.priors.interface import PriorModel
from geodisagg.priors.kempen import KempenModel
from geodisagg.priors.raster import RasterModel
from geodisagg.priors.result import ResultModel
from geodisagg.priors.spatial_logit import SpatialLogitModel

MODELS: dict[str, type[PriorModel]] = {
    "auto": AutoModel,
    "kempen": KempenModel,
    "spatial_logit": SpatialLogitModel,
    "cover": CoverModel,
    "classifier": ClassifierModel,
    "result": ResultModel,
    "raster": RasterModel,
}


def _with_default_model(given: object) -> object:
    if not isinstance(given, dict):
        return given
    model = given.get("model", "classifier" if "classifier" in given else "auto")
    if hasattr(model, "fit"):
        return given | {"model": "classifier", "classifier": model}
    return given | {"model": model}


if TYPE_CHECKING:
    ChosenModel = PriorModel
else:
    ChosenModel = Annotated[
        reduce(or_, MODELS.values()),
        Field(discriminator="model"),
        BeforeValidator(_with_default_model),
    ]
    """The ``[prior]`` table of a study: the settings of the model that it names."""
