"""Land-use models that are fitted to a table, and the spatial weights that they take.

Each model has a folder, in which ``model.py`` checks the input and ``result.py`` holds the fit.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geodisagg.models.choice.model import DiscreteChoice
    from geodisagg.models.choice.result import ChoiceResult
    from geodisagg.models.estimates import Estimates
    from geodisagg.models.local_logit.model import LocalLogit
    from geodisagg.models.local_logit.result import LocalLogitResult
    from geodisagg.models.location.model import LocationChoice
    from geodisagg.models.location.result import LocationResult
    from geodisagg.models.spatial_logit.model import SpatialMultinomialLogit
    from geodisagg.models.spatial_logit.result import SpatialLogitResult
    from geodisagg.models.tobit.model import PanelTobit
    from geodisagg.models.tobit.result import PanelTobitResult
    from geodisagg.models.transitions.model import TransitionModel
    from geodisagg.models.transitions.result import TransitionResult
    from geodisagg.models.weights import spatial_weights

__all__ = [
    "ChoiceResult",
    "DiscreteChoice",
    "Estimates",
    "LocalLogit",
    "LocalLogitResult",
    "LocationChoice",
    "LocationResult",
    "PanelTobit",
    "PanelTobitResult",
    "SpatialLogitResult",
    "SpatialMultinomialLogit",
    "TransitionModel",
    "TransitionResult",
    "spatial_weights",
]

# Imported on first use, so that a run does not wait for the models that it leaves unused.
_MODULES = {
    "ChoiceResult": "choice.result",
    "DiscreteChoice": "choice.model",
    "Estimates": "estimates",
    "LocalLogit": "local_logit.model",
    "LocalLogitResult": "local_logit.result",
    "LocationChoice": "location.model",
    "LocationResult": "location.result",
    "PanelTobit": "tobit.model",
    "PanelTobitResult": "tobit.result",
    "SpatialLogitResult": "spatial_logit.result",
    "SpatialMultinomialLogit": "spatial_logit.model",
    "TransitionModel": "transitions.model",
    "TransitionResult": "transitions.result",
    "spatial_weights": "weights",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
