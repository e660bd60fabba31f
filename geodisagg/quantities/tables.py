"""All of a study's quantities on a year's map, as the tables of a result."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.priors.interface import Evidence
from geodisagg.quantities.land import Land
from geodisagg.quantities.placing import Placement, Placer
from geodisagg.quantities.reading import Published
from geodisagg.quantities.yields import learn_yields
from geodisagg.totals.placement import Total
from geodisagg.units.build import Units
from geodisagg.validation.compare import Validation, comparable

UNITS, BALANCE, VALIDATION = "quantities", "quantity_balance", "quantity_validation"
AMOUNT_TYPES = {"unit_id": int, "year": "Int16", "quantity": "category", "class": "category"}
AMOUNT_TYPES |= {"amount": float, "per_ha": float}


@dataclass(frozen=True)
class Quantities:
    """What is published, and each year's totals of area, which turn amounts into yields."""

    published: Sequence[Published]
    areas: Mapping[int | None, Sequence[Total]]

    def tables(self) -> dict[str, pd.DataFrame]:
        rows = [(one.name, one.settings.unit) for one in self.published]
        return {UNITS: pd.DataFrame(rows, columns=["name", "unit"])} if rows else {}


class AmountMapper:
    """Learns the yields once, on the prior's shares, and then serves any year."""

    def __init__(
        self, quantities: Quantities, units: Units, evidence: Evidence, prior: pd.DataFrame
    ) -> None:
        self.units, published = units, quantities.published
        self.placers: list[Placer] = []
        if not published:
            return
        zones = [
            figure.units
            for one in published
            for _, figures in (*one.by_year.items(), *one.earlier)
            for figure in figures
        ]
        hectares = prior.mul(units.table["area_ha"], axis="index")
        land = Land(hectares, evidence.totals, quantities.areas, evidence.earlier, zones)
        regions = units.table.groupby("region").indices
        self.placers = [
            Placer(one, learn_yields(one, land, evidence), regions, list(prior))
            for one in published
        ]
        self._names = pd.Index([one.name for one in published])
        self._classes = pd.Index([name for one in published for name in one.lands]).unique()

    def map(
        self, year: int | None, shares: pd.DataFrame, notes: Notes
    ) -> tuple[pd.DataFrame | None, dict[str, pd.DataFrame]]:
        """The long table of amounts, if there is a quantity, and the small tables."""
        if not self.placers:
            return None, {}
        hectares = shares.mul(self.units.table["area_ha"], axis="index")
        parts = defaultdict(list)
        for placer in self.placers:
            placement = placer.place(year, hectares, notes)
            parts["amounts"].append(self._long(placer.quantity, year, placement))
            parts[BALANCE].append(placement.balance)
            for table in self._compared(placer.quantity, year, placement, notes):
                parts[VALIDATION].append(table)
        tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
        return tables.pop("amounts"), tables

    def _long(self, quantity: Published, year: int | None, placement: Placement) -> pd.DataFrame:
        unit, column = np.nonzero(placement.land)
        per_ha, count = placement.per_ha[unit, column], len(unit)
        years = pd.arrays.IntegerArray(
            np.full(count, year or 0, np.int16), np.full(count, not year)
        )
        name = np.full(count, self._names.get_loc(quantity.name))
        class_ = self._classes.get_indexer(list(quantity.lands))[column]
        return pd.DataFrame(
            {
                "unit_id": self.units.table.index.to_numpy()[unit],
                "year": years,
                "quantity": pd.Categorical.from_codes(name, self._names),
                "class": pd.Categorical.from_codes(class_, self._classes),
                "amount": per_ha * placement.land[unit, column],
                "per_ha": per_ha,
            }
        )

    def _compared(
        self, quantity: Published, year: int | None, placement: Placement, notes: Notes
    ) -> list[pd.DataFrame]:
        """The amounts in each validation zone, beside those of one yield for a whole region."""
        tables = [one for table in quantity.validation if len((one := table.of(year)).table)]
        if not tables:
            return []
        classes, region = list(quantity.lands), self.units.table["region"].to_numpy()
        land = pd.DataFrame(placement.land, columns=classes)
        amounts = land * placement.per_ha
        even = amounts.groupby(region).transform("sum") / land.groupby(region).transform("sum")
        estimates = {"allocated": amounts, "by_land": (land * even).fillna(0)}
        compared = []
        for figures in tables:
            observed, zones = comparable(figures, self.units, classes, notes)
            if observed.empty:
                continue
            fractions, rows = (
                self.units.fractions_in(zones),
                zones.index.get_indexer(observed["zone"]),
            )
            counts = np.array(
                [np.isin(classes, figures.groups.get(name, [name])) for name in observed["class"]]
            )
            table = observed[["zone", "class"]].assign(observed=observed["area_ha"])
            table.insert(0, "quantity", quantity.name)
            for name, values in estimates.items():
                table[name] = (fractions @ values.to_numpy())[rows].sum(axis=1, where=counts)
            compared.append(table.dropna())
        return compared


def as_validation(rows: pd.DataFrame) -> Validation:
    """Rows of the table `VALIDATION`, to be scored as hectares are."""
    names = {"observed": "observed_ha", "allocated": "allocated_ha", "by_land": "by_area_ha"}
    return Validation(rows.rename(columns=names))


def describe_validation(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """A line for each quantity and year that was compared with finer figures."""
    if VALIDATION not in tables:
        return []
    table, lines = tables[VALIDATION], []
    for keys, rows in table.groupby([key for key in ("quantity", "year") if key in table]):
        if pd.notna((found := as_validation(rows)).misplaced):
            lines.append(
                f"Misplaced share of {' in '.join(map(str, keys))}: {found.misplaced:.3f} "
                f"(with one yield in each region: {found.misplaced_by_area:.3f})."
            )
    return lines
