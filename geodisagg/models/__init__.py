"""Estimators that know nothing of studies or files."""

from geodisagg.models.choice import DiscreteChoice, TransitionModel
from geodisagg.models.local_logit.model import LocalLogit
from geodisagg.models.location import LocationChoice
from geodisagg.models.spatial_logit import SpatialMultinomialLogit
from geodisagg.models.tobit import PanelTobit
from geodisagg.models.weights import spatial_weights

__all__ = [
    "DiscreteChoice",
    "LocalLogit",
    "LocationChoice",
    "PanelTobit",
    "SpatialMultinomialLogit",
    "TransitionModel",
    "spatial_weights",
]
