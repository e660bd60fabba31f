"""The terms of a local logit's formula, on a scale near one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from geodisagg.errors import InputError
from geodisagg.models.formulas import (
    INTERCEPT,
    Covariates,
    one_response,
    plain_matrix,
    plain_sum,
    require_columns,
)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a formula such as ``"crop ~ slope + rain"``, as learnt from the points.

    Attributes
    ----------
    response
        The column left of the tilde.
    names
        The terms, with the intercept first.
    covariates
        None if the terms are plain columns of numbers.
    """

    formula: str
    response: str
    names: list[str]
    covariates: Covariates | None
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def learn(cls, formula: str, points: pd.DataFrame) -> tuple[Self, np.ndarray]:
        """The terms, and the points' `matrix`."""
        columns, covariates = plain_sum(formula), None
        if columns and (raw := plain_matrix(points, columns[1:])) is not None:
            response, names = columns[0], [INTERCEPT, *columns[1:]]
            require_columns(points, [response], "points")
        else:
            response, right = one_response(formula)
            require_columns(points, [response], "points")
            covariates = Covariates(right, points, "points")
            names, raw = covariates.names, covariates.matrix(points, "points")
        if names[:1] != [INTERCEPT]:
            raise InputError(f"The formula '{formula}' needs its intercept. Remove '0' or '- 1'.")

        # Indicators keep their scale, or a rare category would escape the ridge.
        centre, scale = np.zeros(len(names)), np.ones(len(names))
        if (scaled := ~((raw == 0) | (raw == 1)).all(axis=0)).any():
            centre[scaled] = raw.mean(axis=0)[scaled]
            scale[scaled] = np.where(np.ptp(raw, axis=0), raw.std(axis=0), 1.0)[scaled]
        return cls(formula, response, names, covariates, centre, scale), (raw - centre) / scale

    @cached_property
    def to_user(self) -> np.ndarray:
        """The matrix that turns standardised coefficients into the user's units."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.centre / self.scale
        return matrix

    def matrix(self, units: pd.DataFrame) -> np.ndarray:
        """The standardised terms of each row."""
        raw = None if self.covariates else plain_matrix(units, self.names[1:])
        if raw is None:  # the parser converts such columns, or names their fault
            numbers = pd.DataFrame(0.0, [0], self.names[1:])
            covariates = self.covariates or Covariates(one_response(self.formula)[1], numbers)
            raw = covariates.matrix(units, "units")
        return (raw - self.centre) / self.scale
