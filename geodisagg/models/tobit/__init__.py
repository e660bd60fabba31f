"""A system of two-limit Tobit equations with random effects and spatial errors."""

from geodisagg.models.tobit.model import PanelTobit

__all__ = ["PanelTobit"]
