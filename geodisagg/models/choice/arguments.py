"""Checks of the arguments that both choice models take."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like, is_numeric_dtype

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.covariates import require_columns, split_formula

Nests = Mapping[str, Iterable[Hashable]]


def one_response(formula: str) -> tuple[str, str]:
    """The column left of the tilde, and the right side."""
    left, right = split_formula(formula)
    if len(left) != 1:
        raise InputError(f"The formula '{formula}' needs exactly one column left of the '~'.")
    return left[0], right


def numbers(table: pd.DataFrame, column: str, what: str) -> np.ndarray:
    """A column that must hold finite numbers."""
    require_columns(table, [column], what)
    if not is_numeric_dtype(table[column]):
        raise InputError(
            f"Column '{column}' of the {what} holds {listing(table[column].unique(), 3)}, "
            "where numbers are needed. Convert it, or name another column."
        )
    values = table[column].to_numpy(dtype=float)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"Column '{column}' of the {what} is infinite in rows {listing(table.index[bad])}. "
            "Correct or drop those rows."
        )
    return values


def row_weights(table: pd.DataFrame, column: str | None, what: str) -> np.ndarray:
    """The sample weight of each row: one, if there is no column."""
    if column is None:
        return np.ones(len(table))
    if not isinstance(column, str):
        raise InputError(f"sample_weights is a {type(column).__name__}. Give a column's name.")
    weights = numbers(table, column, what)
    if (negative := weights < 0).any():
        raise InputError(
            f"The weight '{column}' is negative in rows {listing(table.index[negative])}. "
            "Correct or drop those rows."
        )
    if not weights.any():
        raise InputError(f"The weight '{column}' is zero in every row. Name another column.")
    return weights


def row_clusters(
    table: pd.DataFrame, column: str | None, weighted: bool, what: str
) -> np.ndarray | None:
    """The cluster of each row, or None if the errors need not be robust."""
    if column is None:
        return np.arange(len(table)) if weighted else None
    require_columns(table, [column], what)
    clusters, names = pd.factorize(table[column])
    if len(names) < 2:
        raise InputError(f"'{column}' makes only one cluster. Name a column that makes many.")
    return clusters


def labels(values: pd.Series, name: str) -> pd.Index:
    """The distinct values, sorted."""
    try:
        return pd.Index(sorted(values.unique().tolist()), name=name)
    except TypeError:
        raise InputError(
            f"The values of '{name}' mix text and numbers: "
            f"{listing(map(repr, values.unique().tolist()))}. Give them all one type."
        ) from None


def among(given: object, known: pd.Index, where: str) -> list[Hashable]:
    """One label or several as a list, refusing any that is not known."""
    values = list(given) if isinstance(given, Iterable) and is_list_like(given) else [given]
    for value in values:
        if value not in known:
            near = [label for label in known if str(label) == str(value)]
            hint = f"Write it as {near[0]!r}." if near else suggestion(value, known)
            raise InputError(f"{where} names {value!r}, which the data does not have. {hint}")
    return values


def checked_nests(nests: Nests | None, known: pd.Index) -> dict[str, list[Hashable]]:
    """The members of each nest. No alternative may be in two."""
    if not isinstance(nests, Mapping | None):
        raise InputError(
            f"nests is {nests!r}. Name each nest, as in {{'farm': ['crop', 'grass']}}."
        )
    members = {name: among(part, known, f"Nest '{name}'") for name, part in (nests or {}).items()}
    everyone = pd.Index([member for part in members.values() for member in part])
    if everyone.has_duplicates:
        raise InputError(
            f"The nests hold {listing(everyone[everyone.duplicated()])} more than once. "
            "Put each alternative in one nest at most."
        )
    return members


def nest_numbers(
    nests: dict[str, list[Hashable]], alternatives: pd.Index
) -> tuple[np.ndarray, list[str]]:
    """Each alternative's nest as `NestedLogit` takes it, and the names of the λ.

    A nest has no λ if it holds only one of the alternatives, or all of them.
    """
    members = {name: alternatives.isin(part) for name, part in nests.items()}
    proper = {name: inside for name, inside in members.items() if 1 < inside.sum() < len(inside)}
    nest = np.full(len(alternatives), len(proper))
    for number, inside in enumerate(proper.values()):
        nest[inside] = number
    return nest, [f"lambda[{name}]" for name in proper]
