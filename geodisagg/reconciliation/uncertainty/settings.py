"""How land use varies within a unit."""

import numpy as np
from pydantic import Field

from geodisagg.settings import Settings


class Uncertainty(Settings):
    """``[uncertainty]``: the size of fields, and how unlike neighbouring fields are.

    The variance of a share falls with a unit's area by the power law of Smith (1938), whose
    exponent is ``heterogeneity``: 1 for independent fields, and 0 for one crop in a whole unit.
    """

    field_ha: float = Field(default=5.0, gt=0, allow_inf_nan=False)
    heterogeneity: float = Field(default=0.5, ge=0, le=1)

    def correlation(self, area: np.ndarray) -> np.ndarray:
        """The correlation in land use between two random places in a unit of each area."""
        return field_count(area, self.field_ha) ** -self.heterogeneity


def field_count(area: np.ndarray, field_ha: float) -> np.ndarray:
    """The number of fields that a unit touches."""
    return 1 + area / field_ha
