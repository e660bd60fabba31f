"""From a formula and a table to a standardised design matrix, and back to the user's units."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from geodisagg.errors import InputError, listing, suggestion


def require_columns(table: pd.DataFrame, columns: Iterable[str], what: str) -> None:
    """Refuse a table in which one of the columns is absent or has a missing value."""
    for column in columns:
        if column not in table:
            raise InputError(
                f"The {what} have no column '{column}'. {suggestion(column, table.columns)}"
            )
        if (missing := table[column].isna().to_numpy()).any():
            raise InputError(
                f"Column '{column}' of the {what} is missing in rows "
                f"{listing(table.index[missing])}. Fill or drop those rows."
            )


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
        response, tilde, right = formula.partition("~")
        if not tilde:
            raise InputError(f"The formula '{formula}' has no '~'. Write it as 'crop ~ slope'.")
        self.formula, self.response = formula, response.strip().strip("`")
        require_columns(points, [self.response], "points")
        try:
            self._spec = ModelSpec.from_spec(Formula(right), na_action="ignore")
        except FormulaicError as error:
            raise InputError(f"The formula '{formula}' cannot be read: {error}") from error
        raw = self._evaluate(points, "points")
        self.names = list(self._spec.column_names)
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
        return (self._evaluate(table, what) - self._centre) / self._scale

    def _evaluate(self, table: pd.DataFrame, what: str) -> np.ndarray:
        variables = sorted(map(str, self._spec.required_variables))
        require_columns(table, [name for name in variables if name in table], what)
        try:
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                matrix = self._spec.get_model_matrix(pd.DataFrame(table).reset_index(drop=True))
        except (FormulaicError, DataMismatchWarning) as error:
            require_columns(table, variables, what)
            raise InputError(f"'{self.formula}' does not suit the {what}: {error}") from error
        self._spec = matrix.model_spec
        raw = matrix.to_numpy(dtype=float)
        if (bad := ~np.isfinite(raw)).any():
            raise InputError(
                f"{listing(matrix.columns[bad.any(axis=0)])} is not finite in rows "
                f"{listing(table.index[bad.any(axis=1)])} of the {what}. Correct or drop them."
            )
        return raw
