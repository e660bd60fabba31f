"""Project a land-use map through regional targets, period by period."""

from geodisagg.projection.result import Projection
from geodisagg.projection.run import project

__all__ = ["Projection", "project"]
