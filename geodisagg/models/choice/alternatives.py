"""The labels of alternatives, and the nests that group them."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from geodisagg.errors import InputError, listing, suggestion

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
