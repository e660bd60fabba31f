"""From a long table of cases and alternatives, its formula and its nests to a `Design`."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.choice.nested_logit import Design
from geodisagg.models.formulas import INTERCEPT, Covariates, require_columns

Nests = Mapping[str, Iterable[Hashable]]


def labels(values: pd.Series, name: str) -> pd.Index:
    """The distinct values, sorted."""
    try:
        return pd.Index(sorted(values.unique().tolist()), name=name)
    except TypeError:
        raise InputError(
            f"The values of '{name}' mix text and numbers: "
            f"{listing(map(repr, values.unique().tolist()))}. Give them all one type."
        ) from None


def known_labels(given: object, known: pd.Index, where: str) -> list[Hashable]:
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
    members = {
        name: known_labels(part, known, f"Nest '{name}'") for name, part in (nests or {}).items()
    }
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


class Cases:
    """Where each row of a long table belongs in an array of cases x alternatives."""

    def __init__(self, table: pd.DataFrame, case: str, alternatives: pd.Index) -> None:
        alternative = str(alternatives.name)
        require_columns(table, [case, alternative], "data")
        known_labels(table[alternative].unique().tolist(), alternatives, f"Column '{alternative}'")
        if (twice := table.duplicated([case, alternative]).to_numpy()).any():
            raise InputError(
                f"Cases {listing(table[case][twice].unique())} have an alternative in several "
                f"rows. Give one row for each '{case}' and '{alternative}'."
            )
        self.table, self.ids = table, labels(table[case], case)
        self.cells = self.ids.get_indexer(table[case]), alternatives.get_indexer(table[alternative])
        self._shape = len(self.ids), len(alternatives)
        self.available = self.spread(np.ones(len(table), bool))

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Cases x alternatives, with zero where an alternative is not available."""
        values = np.zeros(self._shape + by_row.shape[1:], by_row.dtype)
        values[self.cells] = by_row
        return values

    def varies(self, by_row: np.ndarray) -> np.ndarray:
        """Whether each row differs from the rest of its case."""
        differs = ~np.isclose(by_row, self._one_each(by_row)[self.cells[0]], rtol=1e-12, atol=0)
        return differs.any(axis=tuple(range(1, differs.ndim)))

    def constant(self, by_row: np.ndarray, what: str) -> np.ndarray:
        """The value of each case, which all its rows must have."""
        if (varies := self.varies(by_row)).any():
            raise InputError(
                f"{what} varies within cases {listing(self.ids[self.cells[0][varies]].unique())}. "
                "It must be the same in all rows of a case."
            )
        return self._one_each(by_row)

    def _one_each(self, by_row: np.ndarray) -> np.ndarray:
        values = np.zeros(self._shape[:1] + by_row.shape[1:], by_row.dtype)
        values[self.cells[0]] = by_row
        return values


class Utilities:
    """The right side of a choice formula, learnt from the table of the fit.

    Attributes
    ----------
    names
        Of the coefficients, in the order of `Design`.
    constants
        Which of them are the alternatives' constants.
    lambdas
        The names of the λ.
    """

    def __init__(
        self,
        right: str,
        table: pd.DataFrame,
        alternatives: pd.Index,
        base: int,
        nests: Nests | None,
    ) -> None:
        first, second = _split_at_bar(right)
        self._attributes, self._base = Covariates(first, table, drop_intercept=True), base
        self._traits = Covariates(second or ("1" if self._attributes.has_intercept else "0"), table)
        members = checked_nests(nests, alternatives)
        if whole := [name for name, part in members.items() if len(part) == len(alternatives)]:
            raise InputError(
                f"Nest '{whole[0]}' holds every alternative, so its λ cannot be estimated. "
                "Leave at least one outside."
            )
        self._nest, self.lambdas = nest_numbers(members, alternatives)

        shared = self._attributes.names
        own = [(term, each) for each in alternatives.delete(base) for term in self._traits.names]
        self.names = shared + [f"{term}[{each}]" for term, each in own]
        self.constants = np.array([False] * len(shared) + [term == INTERCEPT for term, _ in own])
        self.variables = self._attributes.variables + self._traits.variables
        if not self.names:
            raise InputError(f"'{right.strip()}' has no terms to estimate. Add one.")

    def design(self, cases: Cases) -> Design:
        attributes = cases.spread(self._attributes.matrix(cases.table))
        traits = cases.constant(
            self._traits.matrix(cases.table),
            f"A term right of the '|' ({listing(self._traits.variables)})",
        )
        nests = len(self.lambdas)
        return Design(attributes, traits, cases.available, self._base, self._nest, nests)


def _split_at_bar(right: str) -> tuple[str, str]:
    """Left and right of the bar, which inside brackets or quotes belongs to a term."""
    bars, depth, quote = [], 0, ""
    for place, character in enumerate(right):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character == "|" and not depth:
            bars.append(place)
        else:
            depth += (character in "([{") - (character in ")]}")
    if len(bars) > 1:
        raise InputError(f"'{right.strip()}' has more than one '|'. Write it as 'cost | income'.")
    return (right[: bars[0]], right[bars[0] + 1 :].strip()) if bars else (right, "")
