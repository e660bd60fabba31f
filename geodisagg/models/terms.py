"""From a formula and a table to a standardised design matrix, and back to the user's units."""

import numpy as np
import pandas as pd

from geodisagg.errors import InputError
from geodisagg.models.arguments import (
    require_columns,
)
from geodisagg.models.covariates import Covariates, one_response


class Terms:
    """The terms of a formula such as ``"crop ~ slope + rain"``, as learnt from the points.

    Attributes
    ----------
    response
        The column left of the tilde.
    names
        The terms, with the intercept first.
    to_user
        The matrix that turns standardised coefficients into the user's units.
    """

    def __init__(self, formula: str, points: pd.DataFrame) -> None:
        self.formula = formula
        self.response, right = one_response(formula)
        require_columns(points, [self.response], "points")
        self._covariates = Covariates(right, points, "points")
        self.names, raw = self._covariates.names, self._covariates.matrix(points)
        if self.names[:1] != ["Intercept"]:
            raise InputError(f"The formula '{formula}' needs its intercept. Remove '0' or '- 1'.")

        # Indicators keep their scale, or a rare category would escape the ridge.
        self._centre, self._scale = np.zeros(len(self.names)), np.ones(len(self.names))
        for term in np.flatnonzero(~((raw == 0) | (raw == 1)).all(axis=0)):
            self._centre[term] = raw[:, term].mean()
            self._scale[term] = raw[:, term].std() if np.ptp(raw[:, term]) else 1.0
        self.to_user = np.diag(1 / self._scale)
        self.to_user[0] -= self._centre / self._scale

    def matrix(self, table: pd.DataFrame, what: str = "units") -> np.ndarray:
        """The standardised terms of each row."""
        return (self._covariates.matrix(table, what) - self._centre) / self._scale
