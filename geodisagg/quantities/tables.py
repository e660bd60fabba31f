"""All of a study's quantities on a year's map, as the tables of a result."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from geodisagg.core.batches import in_slices, positions_by_code
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.io import scratch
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
        self,
        quantities: Quantities,
        units: Units,
        evidence: Evidence,
        prior: pd.DataFrame,
        runner: Runner,
    ) -> None:
        self.units, published = units, quantities.published
        self.area = units.table["area_ha"].to_numpy()
        self.runner = runner.for_tasks(len(in_slices(*prior.shape)))
        self.placers: list[Placer] = []
        if not published:
            return
        zones = [
            figure.units
            for one in published
            for _, figures in (*one.by_year.items(), *one.earlier)
            for figure in figures
        ]
        land = Land(prior, self.area, evidence.totals, quantities.areas, evidence.earlier, zones)
        regions = units.table.groupby("region").indices
        self.placers = [
            Placer(one, learn_yields(one, land, evidence, self.runner), regions, list(prior))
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
        placements, parts = [], defaultdict(list)
        for placer in self.placers:
            placements.append(
                placement := placer.place(year, shares, self.area, notes, self.runner)
            )
            parts[BALANCE].append(placement.balance)
            for table in self._compared(placer.quantity, year, placement, notes):
                parts[VALIDATION].append(table)
        tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
        return self._long(year, placements), tables

    def _long(self, year: int | None, placements: list[Placement]) -> pd.DataFrame:
        """A row for each quantity, unit and class with land."""
        count = sum(
            np.count_nonzero(land) for one in placements for land in scratch.each_column(one.land)
        )
        table = scratch.from_pieces(self._rows(year, placements), int(count))
        table["year"] = pd.arrays.IntegerArray(table["year"], table.pop("undated"))
        table["quantity"] = pd.Categorical.from_codes(table["quantity"], self._names)
        table["class"] = pd.Categorical.from_codes(table["class"], self._classes)
        scratch.release()
        return pd.DataFrame(table, copy=False)

    def _rows(
        self, year: int | None, placements: list[Placement]
    ) -> Iterator[dict[str, np.ndarray]]:
        """The long table's arrays, a batch of units at a time."""
        for number, placement in enumerate(placements):
            name = pd.Categorical.from_codes([number], self._names).codes
            classes = pd.Categorical(placement.land.columns, self._classes).codes
            for rows in in_slices(*placement.land.shape):
                land, per_ha = (one.iloc[rows].to_numpy() for one in placement[:2])
                unit, column = held = np.nonzero(land)
                yield {
                    "unit_id": placement.land.index.to_numpy()[rows][unit],
                    "year": np.full(len(unit), year or 0, np.int16),
                    "undated": np.full(len(unit), not year),
                    "quantity": name.repeat(len(unit)),
                    "class": classes[column],
                    "amount": per_ha[held] * land[held],
                    "per_ha": per_ha[held],
                }

    def _compared(
        self, quantity: Published, year: int | None, placement: Placement, notes: Notes
    ) -> list[pd.DataFrame]:
        """The amounts in each validation zone, beside those of one yield for a whole region."""
        tables = [one for table in quantity.validation if len((one := table.of(year)).table)]
        if not tables:
            return []
        classes, region = list(quantity.lands), pd.factorize(self.units.table["region"])[0]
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
            columns = zip(*map(scratch.each_column, placement[:2]), strict=True)
            sums = np.dstack([fractions @ _estimates(region, *one) for one in columns])
            for number, name in enumerate(["allocated", "by_land"]):
                table[name] = sums[rows, number].sum(axis=1, where=counts)
            compared.append(table.dropna())
        return compared


def _estimates(region: np.ndarray, land: np.ndarray, per_ha: np.ndarray) -> np.ndarray:
    """Each unit's amount of one class, beside that with the mean yield of its region."""
    amounts, in_region = land * per_ha, np.bincount(region, land)
    even = np.bincount(region, np.nan_to_num(amounts)) / np.where(in_region > 0, in_region, 1)
    return np.column_stack([amounts, land * even[region]])


def by_class(amounts: pd.DataFrame) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
    """The long table's ``unit_id``, ``amount`` and ``per_ha`` for each quantity and class.

    The rows are first sorted into a temporary table, or each class would read through all of them.
    """
    quantity, name = (pd.Categorical(amounts[column].array) for column in ("quantity", "class"))
    keys, batches = list(product(quantity.categories, name.categories)), in_slices(len(amounts), 1)

    def key(rows: slice) -> np.ndarray:
        return quantity.codes[rows].astype(np.intp) * len(name.categories) + name.codes[rows]

    counts = np.zeros(len(keys), dtype=np.intp)
    for rows in batches:
        counts += np.bincount(key(rows), minlength=len(keys))
    ends = np.cumsum(counts) - counts
    given = {column: amounts[column].to_numpy() for column in ("unit_id", "amount", "per_ha")}
    ordered = {column: scratch.zeros(len(own), own.dtype) for column, own in given.items()}
    for rows in batches:
        for number, own in enumerate(positions_by_code(key(rows))):
            for column, values in ordered.items():
                values[ends[number] : ends[number] + len(own)] = given[column][rows][own]
            ends[number] += len(own)
        scratch.release()
    for pair, start, end in zip(keys, ends - counts, ends, strict=True):
        if end > start:
            yield pair, scratch.rows_at(pd.DataFrame(ordered, copy=False), slice(start, end))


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
