"""Land-use models that are fitted to a table, and the spatial weights that they take.

Each model has a folder, in which ``model.py`` checks the input and ``result.py`` holds the fit.
"""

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
