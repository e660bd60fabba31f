"""The QGIS project's maps of yields and densities, and legends that hold for all years."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from geodisagg.export.colours import class_labels
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.series import AMOUNTS
from geodisagg.export.geopackage.views import VIEWS
from geodisagg.export.qgis.document import (
    Group,
    Layer,
    StoredTable,
    attribute,
    map_tip,
)
from geodisagg.export.qgis.legends import SD_RAMP, SHARE_RAMP, column_ranges
from geodisagg.export.qgis.styles import Range, amount_ranges, filled
from geodisagg.export.yields import Quantity, amounts_by_class
from geodisagg.io import scratch

_MOST_ROWS = 50_000


class AllYears(NamedTuple):
    """What the legends must cover, so that a colour means the same in every year.

    ``ranges`` are by column of the units, and ``amounts`` by quantity and class.
    """

    ranges: dict[str, list[Range]]
    dominant: set[object]
    amounts: dict[Quantity, dict[str, list[Callable[[], pd.DataFrame]]]]


def gather(contents: Contents) -> AllYears:
    """Each year of a large series gives another part of its rows, so memory does not grow."""
    count = max(len(contents.years), 1)

    def part(length: int, number: int) -> slice:
        return slice(number, None, count) if count * length > _MOST_ROWS else slice(None)

    columns = ["area_ha", *(f"share_{name}" for name in contents.classes.index)]
    units, dominant, shelf = len(contents._units), set(), scratch.Shelf()
    length = sum(len(range(units)[part(units, number)]) for number in range(count))
    shares = scratch.Filling(pd.RangeIndex(length if count > 1 else 0), columns)
    amounts: dict[Quantity, dict] = defaultdict(lambda: defaultdict(list))
    for number, one in enumerate(contents._each_year()):
        for column, name in enumerate(columns if count > 1 else ()):
            values = one._units[name].to_numpy()
            shares.values[number::count, column] = values[part(units, number)]
            scratch.release()
        dominant |= set(one._units["dominant"].unique())
        for quantity, name, rows in amounts_by_class(one):
            own = rows[["per_ha", "land_ha"]].iloc[part(len(rows), number)]
            amounts[quantity][name].append(shelf.put(own))
    every = shares.table if count > 1 else contents._units
    ranges = {
        f"{kind}_{name}": column_ranges(table, f"{kind}_{name}", ramp)
        for kind, table, ramp in (("share", every, SHARE_RAMP), ("sd", contents._units, SD_RAMP))
        for name in contents.classes.index
    }
    return AllYears(ranges, dominant, amounts)


def yield_maps(
    contents: Contents, years: AllYears, units: StoredTable, unit_tip: dict[str, str]
) -> list[Group]:
    """For each quantity and class, the amount on a hectare of the land that it lies on."""
    labels = class_labels(contents.classes)
    view = units.view(VIEWS[AMOUNTS], dated=contents.series is not None)

    def layer(quantity: Quantity, name: str, parts: list[Callable[[], pd.DataFrame]]) -> Layer:
        rows = pd.concat([take() for take in parts])
        ranges = amount_ranges(rows["per_ha"], rows["land_ha"], quantity.per_hectare)
        tip = {
            quantity.title: f"format_number({attribute('amount')}, 1)",
            quantity.per_hectare: f"format_number({attribute('per_ha')}, 2)",
        }
        return view.layer(
            name if name == quantity.name else f"{labels.get(name, name)}: {quantity.name}",
            "Polygon",
            f"quantity = {_text(quantity.name)} AND class = {_text(name)}",
            style=[filled("per_ha", ranges)],
            tip=map_tip(tip | unit_tip),
        )

    groups = []
    for quantity, classes in years.amounts.items():
        layers = [layer(quantity, name, parts) for name, parts in classes.items()]
        layers.sort(key=lambda layer: layer.name.casefold())
        groups.append(Group(f"{quantity.name} ({quantity.per_hectare})", layers, exclusive=True))
    return groups


def _text(name: str) -> str:
    """Text in SQL. Any but a plain word is written as bytes, which no layer's source misreads."""
    return f"'{name}'" if name.isidentifier() else f"CAST(X'{name.encode().hex()}' AS TEXT)"
