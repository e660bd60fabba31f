"""The conditional logit of location choice, with spillovers from neighbouring places."""

from geodisagg.models.location.model import LocationChoice

__all__ = ["LocationChoice"]
