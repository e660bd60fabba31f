"""Checks of the columns and options that the models are given.

`what` is how a message calls the table's rows, such as "plots".
"""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing, suggestion


def require_option(name: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        raise InputError(f"Unknown {name} '{value}'. {suggestion(value, known)}")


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


def numbers(table: pd.DataFrame, column: str, what: str) -> np.ndarray:
    """A column that must hold finite numbers."""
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
