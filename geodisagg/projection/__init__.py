"""Project a land-use map through regional targets, period by period."""

from geodisagg.projection.flows import observed_flows, score_flows
from geodisagg.projection.learning import ChangeModel, fit_transitions
from geodisagg.projection.result import Projection
from geodisagg.projection.run import project

__all__ = [
    "ChangeModel",
    "Projection",
    "fit_transitions",
    "observed_flows",
    "project",
    "score_flows",
]
