"""From a formula and a table to checked arrays: columns, design matrices and derivatives.

Throughout, `what` is the word that messages use for the table's rows, such as "plots".
"""

import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geodisagg.errors import InputError, listing, suggestion

INTERCEPT = "Intercept"

_COLUMN = r"(?:[A-Za-z_]\w*|`[^`~:\\]+`)"
_PLAIN_SUM = re.compile(rf"\s*{_COLUMN}\s*~\s*(?:1|{_COLUMN})(?:\s*\+\s*{_COLUMN})*\s*")

_STEP = 1e-5  # of a finite difference, relative to the value or the column's standard deviation
_NEAR_ZERO = 1e-3  # of the column's median size: smaller values get the step of this one


def split_formula(formula: str) -> tuple[list[str], str]:
    """The columns left of the tilde, and the right side."""
    from formulaic import Formula  # Slow to import, and most runs have no formula.
    from formulaic.errors import FormulaicError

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


def plain_sum(formula: str) -> list[str] | None:
    """The columns of a formula that only adds up different ones, the response first.

    Such a formula needs no parser, which takes longer than a small fit.
    """
    if not _PLAIN_SUM.fullmatch(formula):
        return None
    names = [name.strip("`") for name in re.findall(_COLUMN, formula)]
    return names if len({*names, INTERCEPT}) > len(names) else None


def plain_matrix(table: pd.DataFrame, names: list[str]) -> np.ndarray | None:
    """An intercept and these columns, if all are there and hold plain finite numbers."""
    columns = [table.get(name) for name in names]
    kinds = (getattr(column, "dtype", None) for column in columns)
    if not all(isinstance(kind, np.dtype) and kind.kind in "if" for kind in kinds):
        return None
    matrix = np.array([np.ones(len(table)), *(column.to_numpy() for column in columns)]).T
    return matrix if np.isfinite(matrix).all() else None


class Covariates:
    """The terms of a formula's right side. Categories and transforms are learnt from `table`.

    Attributes
    ----------
    names
        The columns of the matrix. With `drop_intercept`, the intercept is not among them.
    has_intercept
        Whether the formula has one, dropped or not.
    variables
        The columns of the table that they are made from.
    """

    def __init__(
        self, right: str, table: pd.DataFrame, what: str = "data", *, drop_intercept: bool = False
    ) -> None:
        from formulaic import Formula, ModelSpec
        from formulaic.errors import FormulaicError

        self._right, self._dropped = right.strip(), [INTERCEPT] if drop_intercept else []
        try:
            self._spec = ModelSpec.from_spec(Formula(right), na_action="ignore")
        except FormulaicError as error:
            raise InputError(f"The formula '{self._right}' cannot be read: {error}") from error
        self.matrix(table, what)
        self.has_intercept = INTERCEPT in self._spec.column_names
        self.names = [name for name in self._spec.column_names if name not in self._dropped]
        self.variables = [name for name in table if name in self._spec.required_variables]

    def matrix(self, table: pd.DataFrame, what: str = "data") -> np.ndarray:
        """The terms of each row."""
        from formulaic.errors import DataMismatchWarning, FormulaicError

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
        return raw[:, ~matrix.columns.isin(self._dropped)] if self._dropped else raw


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


def derivative(
    function: Callable[[pd.DataFrame], np.ndarray],
    table: pd.DataFrame,
    variable: str,
    within: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
) -> np.ndarray:
    """The derivative of `function` by a column, through any transform or interaction.

    `function` gives a value, or a row of values, for each row of the table. The difference is
    central, but one-sided where a value lies at one of the bounds `within`.
    """
    values = numbers(table, variable, "data")
    typical = np.median(np.abs(values[values != 0])) if values.any() else 1.0
    step = _STEP * np.maximum(np.minimum(np.abs(values), values.std()), _NEAR_ZERO * typical)
    below, above = np.clip([values - step, values + step], *within)
    try:
        low, high = (function(table.assign(**{variable: moved})) for moved in (below, above))
    except InputError as error:
        raise InputError(
            f"The formula has no derivative by '{variable}': it is a category, or at the edge of "
            "a transform's range. Compare predict() for two of its values."
        ) from error
    return ((high - low).T / (above - below)).T


def require_variable(variable: str, variables: list[str]) -> None:
    if variable not in variables:
        raise InputError(f"The model does not use '{variable}'. {suggestion(variable, variables)}")


def require_columns(table: pd.DataFrame, columns: Iterable[str], what: str) -> None:
    """Refuse a table in which one of the columns is absent or has a missing value."""
    for column in columns:
        if column not in table:
            raise InputError(
                f"The {what} have no column '{column}'. {suggestion(column, table.columns)}"
            )
        if (missing := np.asarray(pd.isna(table[column].values))).any():
            raise InputError(
                f"Column '{column}' of the {what} is missing in rows "
                f"{listing(table.index[missing])}. Fill or drop those rows."
            )


def numbers(table: pd.DataFrame, column: str, what: str) -> np.ndarray:
    """A column that must hold finite numbers."""
    if (plain := plain_matrix(table, [column])) is not None:
        return plain[:, 1]
    require_columns(table, [column], what)
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    is_time = table[column].dtype.kind in "mM"
    _refuse_rows(table[column], ~np.isfinite(values) | is_time, what, "Give finite numbers.")
    return values


def amounts(table: pd.DataFrame, column: str, what: str) -> np.ndarray:
    """A column of `numbers` that may not be negative."""
    values = numbers(table, column, what)
    _refuse_rows(table[column], values < 0, what, "Give numbers from zero up.")
    return values


def row_weights(table: pd.DataFrame, column: str | None, what: str) -> np.ndarray:
    """The sample weight of each row: one, if there is no column."""
    if column is None:
        return np.ones(len(table))
    _require_name("sample_weights", column)
    weights = amounts(table, column, what)
    if not weights.any():
        raise InputError(f"The weight '{column}' is zero in every row. Give weights above zero.")
    return weights


def row_clusters(table: pd.DataFrame, column: str | None, what: str) -> np.ndarray | None:
    """The number of each row's cluster, or None if there is no column."""
    if column is None:
        return None
    _require_name("cluster", column)
    require_columns(table, [column], what)
    clusters, names = pd.factorize(table[column])
    if len(names) < 2:
        raise InputError(f"'{column}' makes only one cluster. Name a column that makes many.")
    return clusters


def _require_name(argument: str, column: object) -> None:
    if not isinstance(column, str):
        raise InputError(f"{argument} is a {type(column).__name__}. Give a column's name.")


def _refuse_rows(column: pd.Series, bad: np.ndarray, what: str, remedy: str) -> None:
    if bad.any():
        raise InputError(
            f"Column '{column.name}' of the {what} holds {listing(column[bad].unique(), 3)} in "
            f"rows {listing(column.index[bad])}. {remedy}"
        )
