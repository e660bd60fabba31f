"""Multinomial and nested logits of choices, and of changes in land use."""

from geodisagg.models.choice.discrete import DiscreteChoice
from geodisagg.models.choice.transitions import TransitionModel

__all__ = ["DiscreteChoice", "TransitionModel"]
