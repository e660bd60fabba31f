"""The attributes of places: a formula's terms, without the intercept that all places share."""

from contextlib import suppress

import numpy as np
import pandas as pd

from geodisagg.errors import InputError
from geodisagg.models.covariates import Covariates

_STEP = 1e-6


class Attributes:
    """The terms of a formula's right side, as learnt from `places`."""

    def __init__(self, right: str, places: pd.DataFrame) -> None:
        self._covariates = Covariates(right, places, "places")
        self._kept = np.array(self._covariates.names, dtype=object) != "Intercept"
        self.names = [name for name in self._covariates.names if name != "Intercept"]

    def matrix(self, places: pd.DataFrame) -> np.ndarray:
        return self._covariates.matrix(places, "places")[:, self._kept]

    def slopes(self, places: pd.DataFrame, beta: np.ndarray) -> pd.DataFrame:
        """The derivative of ``X β`` by each numeric column, through any transform or interaction.

        It is NaN where there is none: at a jump, or for numbers that stand for categories.
        """
        table = pd.DataFrame(places[self._covariates.variables])
        terms = self.matrix(table)
        slopes = pd.DataFrame(np.nan, table.index, table.select_dtypes("number").columns)
        for name in slopes:
            values = table[name].to_numpy(float)
            size = np.abs(values).mean()
            step = _STEP * np.where(values == 0, size, np.abs(values))
            with suppress(InputError), np.errstate(all="ignore"):
                above, below = (
                    (self.matrix(table.assign(**{name: values + h})) - terms) @ beta / h
                    for h in (step, -step)
                )
                smooth = np.isclose(above, below, 0.01, 1e-3 * (terms @ beta).std() / size)
                slopes[name] = np.where(smooth, (above + below) / 2, np.nan)
        return slopes
