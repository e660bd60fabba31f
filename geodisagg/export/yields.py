"""A result's quantities as maps show them: one quantity and class at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from geodisagg.export.contents import Contents
from geodisagg.quantities.tables import UNITS, by_class


class Quantity(NamedTuple):
    name: str
    unit: str

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def per_hectare(self) -> str:
        return f"{self.unit}/ha" if self.unit else "per ha"


def _quantities(contents: Contents) -> dict[str, Quantity]:
    table = contents.tables[UNITS].fillna({"unit": ""})
    return {name: Quantity(name, unit) for name, unit in table[["name", "unit"]].to_numpy()}


def amounts_by_class(one: Contents) -> Iterator[tuple[Quantity, str, pd.DataFrame]]:
    """One year's known amounts of each quantity and class, with the ``land_ha`` that has any."""
    if one.year_amounts is None:
        return
    quantities = _quantities(one)
    for (quantity, name), rows in by_class(one.year_amounts):
        if len(rows := rows.dropna(subset="amount")):
            land = (rows["amount"] / rows["per_ha"]).fillna(0)
            yield quantities[quantity], name, rows.assign(land_ha=land)
