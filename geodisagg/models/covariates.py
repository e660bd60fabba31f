"""From the right side of a formula and a table to a design matrix."""

import warnings

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from geodisagg.errors import InputError, listing
from geodisagg.models.arguments import require_columns


def split_formula(formula: str) -> tuple[list[str], str]:
    """The columns left of the tilde, and the right side."""
    left, tilde, right = formula.partition("~")
    if not tilde or not left.strip():
        raise InputError(f"The formula '{formula}' has no '~'. Write it as 'crop ~ slope'.")
    try:
        terms = Formula(f"0 + {left}", _ordering="none")
    except FormulaicError as error:
        raise InputError(f"The formula '{formula}' cannot be read: {error}") from error
    return [str(term.factors[0].expr) for term in terms], right


def one_response(formula: str) -> tuple[str, str]:
    """The column left of the tilde, and the right side."""
    left, right = split_formula(formula)
    if len(left) != 1:
        raise InputError(f"The formula '{formula}' needs exactly one column left of the '~'.")
    return left[0], right


class Covariates:
    """The terms of a formula's right side. Categories and transforms are learnt from `table`.

    Attributes
    ----------
    names
        The columns of the matrix.
    variables
        The columns of the table that they are made from.
    """

    def __init__(self, right: str, table: pd.DataFrame, what: str = "data") -> None:
        self._right = right.strip()
        try:
            self._spec = ModelSpec.from_spec(Formula(right), na_action="ignore")
        except FormulaicError as error:
            raise InputError(f"The formula '{self._right}' cannot be read: {error}") from error
        self.matrix(table, what)
        self.names = list(self._spec.column_names)
        self.variables = [name for name in table if name in self._spec.required_variables]

    def matrix(self, table: pd.DataFrame, what: str = "data") -> np.ndarray:
        """The terms of each row. `what` is how messages call the rows."""
        variables = sorted(map(str, self._spec.required_variables))
        require_columns(table, [name for name in variables if name in table], what)
        try:
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                matrix = self._spec.get_model_matrix(pd.DataFrame(table).reset_index(drop=True))
        except (FormulaicError, DataMismatchWarning) as error:
            require_columns(table, variables, what)
            raise InputError(f"'{self._right}' does not suit the {what}: {error}") from error
        self._spec = matrix.model_spec
        raw = matrix.to_numpy(dtype=float)
        if (bad := ~np.isfinite(raw)).any():
            raise InputError(
                f"{listing(matrix.columns[bad.any(axis=0)])} is not finite in rows "
                f"{listing(table.index[bad.any(axis=1)])} of the {what}. Correct or drop them."
            )
        return raw


def refuse_collinear(matrix: np.ndarray, names: list[str]) -> None:
    """Name the terms that earlier ones already determine."""
    lengths = np.linalg.norm(matrix, axis=0)
    remaining = np.zeros(len(names))
    diagonal = np.diagonal(np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r"))
    remaining[: len(diagonal)] = np.abs(diagonal)
    if (redundant := remaining < 1e-9).any():
        raise InputError(
            f"{listing(np.array(names)[redundant])}: constant, or a combination of earlier terms, "
            "so no coefficient can be estimated. Remove it from the formula."
        )
