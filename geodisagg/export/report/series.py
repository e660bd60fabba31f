"""The report's figures by year: the classes' change, yields and densities, and validation."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.export.colours import class_labels
from geodisagg.export.contents import Contents
from geodisagg.export.years import YEAR
from geodisagg.export.yields import Quantity, amounts_by_class
from geodisagg.io import scratch
from geodisagg.quantities.tables import BALANCE, VALIDATION, as_validation
from geodisagg.validation.compare import Validation


class Series(NamedTuple):
    """Tables of classes x years. A result without years has the one column 0.

    Attributes
    ----------
    gross_ha
        The `gross_change` from the first year to the last.
    """

    hectares: pd.DataFrame
    gross_ha: pd.Series
    amounts: dict[Quantity, pd.DataFrame]
    per_ha: dict[Quantity, pd.DataFrame]


def sum_years(contents: Contents) -> Series:
    area = contents._units["area_ha"]
    hectares: dict[int, pd.Series] = {}
    amounts: dict[Quantity, dict] = defaultdict(lambda: defaultdict(dict))
    land: dict[Quantity, dict] = defaultdict(lambda: defaultdict(dict))
    gross = pd.Series(dtype=float)
    for one in contents._each_year():
        year = one.year or 0
        if not hectares:
            gross = gross_change(contents, one)
        hectares[year] = pd.concat([area @ part for part in scratch.by_columns(one.shares)])
        for quantity, name, rows in amounts_by_class(one):
            amounts[quantity][year][name] = rows["amount"].sum()
            land[quantity][year][name] = rows["land_ha"].sum()
    tables = {key: pd.DataFrame(sums, columns=list(hectares)) for key, sums in amounts.items()}
    per_ha = {key: table / pd.DataFrame(land[key]) for key, table in tables.items()}
    return Series(pd.DataFrame(hectares), gross, tables, per_ha)


def gross_change(last: Contents, first: Contents) -> pd.Series:
    """For each class, the hectares that units gained plus those that they lost."""
    if first is last:
        return pd.Series(0.0, last.classes.index)
    area = last._units["area_ha"]
    pairs = zip(scratch.by_columns(last.shares), scratch.by_columns(first.shares), strict=True)
    return pd.concat([area @ (after - before).abs() for after, before in pairs])


def changes(series: Series, classes: pd.DataFrame) -> pd.DataFrame:
    """The rows of `classes` with each year's hectares, and their change from first to last."""
    hectares = series.hectares.loc[classes.index]
    first, last = hectares.iloc[:, 0], hectares.iloc[:, -1]
    first_or_none = first.where(first > 0)
    return classes.assign(
        by_year=hectares.to_numpy().tolist(),
        net=(last - first) / first_or_none,
        moved=(series.gross_ha - (last - first).abs()) / 2 / first_or_none,
    )


def yields(contents: Contents, series: Series) -> dict[Quantity, pd.DataFrame]:
    """For each quantity, its classes with the last ``amount`` and the yields ``by_year``."""
    labels, tables = class_labels(contents.classes), {}
    for quantity, amounts in series.amounts.items():
        table = pd.DataFrame({"amount": amounts.iloc[:, -1]})
        table["label"] = [labels.get(name, name) for name in table.index]
        table["by_year"] = series.per_ha[quantity].reindex_like(amounts).to_numpy().tolist()
        tables[quantity] = table.sort_values("amount", ascending=False)
    return tables


def validation_by_year(contents: Contents) -> pd.DataFrame:
    """The misplaced share of the hectares and of each quantity, in each year that has figures."""
    compared = [("Hectares", contents.validation)] if contents.series else []
    if VALIDATION in contents.tables:
        each = contents.tables[VALIDATION].groupby("quantity", sort=False)
        compared += [(name, as_validation(rows).table) for name, rows in each]
    found = [
        (name, year, rows["zone"].nunique(), scores.misplaced, scores.misplaced_by_area)
        for name, table in compared
        for year, rows in (table.groupby(YEAR) if YEAR in table else [(contents.year, table)])
        for scores in [Validation(rows)]
    ]
    return pd.DataFrame(found, columns=["name", YEAR, "zones", "misplaced", "baseline"])


def estimated_totals(contents: Contents) -> pd.DataFrame:
    """The totals of all years that were not published: hectares first, and the largest first."""
    balance = contents.balance
    basis = np.where(balance["target_ha"].notna(), "other years", "the prior")
    parts = [balance.assign(quantity="", allocated=balance["allocated_ha"], basis=basis)]
    parts += [contents.tables[BALANCE]] if BALANCE in contents.tables else []
    parts = [part[part["estimated"]] for part in parts if "estimated" in part]
    if not (parts := [part for part in parts if len(part)]):
        return pd.DataFrame()
    table, labels = pd.concat(parts, ignore_index=True), class_labels(contents.classes)
    table["label"] = [labels.get(name, name) for name in table["class"]]
    return table.dropna(subset="allocated").sort_values(
        ["quantity", "allocated"], ascending=[True, False]
    )
