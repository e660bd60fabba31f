"""Estimators that know nothing of studies or files."""

from geodisagg.models.local_logit import LocalLogit
from geodisagg.models.weights import spatial_weights

__all__ = ["LocalLogit", "spatial_weights"]
