"""The multinomial logit whose log-odds spill over between neighbours."""

from geodisagg.models.spatial_logit.model import SpatialMultinomialLogit

__all__ = ["SpatialMultinomialLogit"]
