"""Place one year's amounts on that year's map."""

from collections.abc import Mapping
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.io import scratch
from geodisagg.quantities.balance import (
    OTHER_YEARS,
    OTHER_ZONES,
    PUBLISHED,
    WIDER_FIGURE,
    report_balance,
)
from geodisagg.quantities.raking import Cells, rake, remainders, rows_of
from geodisagg.quantities.reading import Figure, Published
from geodisagg.quantities.yields import NO_LAND_HA, Yields


class Range(NamedTuple):
    """How many times its zone's yield, and the highest of any zone, a unit may have."""

    of_zone: float
    of_highest: float


YIELD_RANGE, DENSITY_RANGE = Range(2, 1.25), Range(5, 3)


class Placement(NamedTuple):
    """``land`` in hectares and ``per_ha`` are units x the quantity's classes."""

    land: pd.DataFrame
    per_ha: pd.DataFrame
    balance: pd.DataFrame


class Placer:
    """Places a quantity in any year, each by itself. `regions` gives their units' positions."""

    def __init__(
        self,
        quantity: Published,
        yields: Yields,
        regions: Mapping[str, np.ndarray],
        classes: list[str],
    ) -> None:
        self.quantity, self.yields = quantity, yields
        zones = [figure.units for figures in quantity.by_year.values() for figure in figures]
        self.cells = Cells(len(yields.expected), [*regions.values(), *zones], quantity.lands)
        self._grounds = Cells(len(yields.expected), [*regions.values(), *zones], classes)
        self._regions = [
            Figure(region, name, (name,), units, np.nan)
            for region, units in regions.items()
            for name in quantity.lands
        ]
        dated = yields.observed[yields.observed["binding"] & yields.observed["year"].notna()]
        self._series: dict[tuple[int, str], tuple[Figure, dict[int, float]]] = {}
        for figure, year, per_ha in dated[["figure", "year", "per_ha"]].to_numpy():
            key = id(figure.units), figure.name
            self._series.setdefault(key, (figure, {}))[1][int(year)] = per_ha

    def place(
        self, year: int | None, shares: pd.DataFrame, area: np.ndarray, notes: Notes, runner: Runner
    ) -> Placement:
        """`shares` is the year's map, units x the study's classes."""
        quantity, cells, yields, each = self.quantity, self.cells, self.yields, scratch.each_column
        hectares = (area * scratch.row_sums(shares, own) for own in quantity.lands.values())
        kept = (own * (np.bincount(cells.atom, own) > NO_LAND_HA)[cells.atom] for own in hectares)
        land = scratch.from_columns(kept, shares.index, list(quantity.lands))
        cell_land = cells.summed(each(land)).ravel()
        start = cells.summed(map(np.multiply, each(land), each(yields.expected))).ravel()
        mapped = self._grounds.summed(area * own for own in each(shares)).ravel()

        # Fill the gaps from other years, and then meet what is published.
        figures = quantity.of(year)
        matrix = cells.matrix(figures)
        sums = remainders(matrix, np.array([figure.amount for figure in figures]))
        open_ = (sums.innermost @ matrix == 0) & (cell_land > 0)
        borrowed, amounts, left = self._borrow(year, start, mapped, open_)
        amounts = rake(amounts, sums)
        unbound = left & (matrix.sum(axis=0) == 0)
        amounts[unbound & np.tile(np.isinf(yields.highest), cells.shape[0])] = np.nan

        published = {(figure.zone, figure.name) for figure in figures}
        regions = [one for one in self._regions if (one.zone, one.name) not in published]
        in_regions = cells.matrix(regions)
        guessed, rest = in_regions @ unbound > 0, in_regions @ left > 0
        by_basis = {
            PUBLISHED: figures,
            OTHER_YEARS: borrowed,
            OTHER_ZONES: list(compress(regions, guessed)),
            WIDER_FIGURE: list(compress(regions, rest & ~guessed)),
        }
        balance = self._balance(by_basis, amounts, mapped)
        report_balance(quantity, year, balance, sums.parts_of(matrix), notes)

        # Share each atom's amount among its units.
        means = np.divide(amounts, cell_land, out=np.zeros_like(amounts), where=cell_land > 0)
        limit = DENSITY_RANGE if quantity.settings.over else YIELD_RANGE
        columns = each(yields.expected), each(land), means.reshape(cells.shape).T, yields.highest
        tasks = zip(*columns, strict=True)
        per_ha = runner.in_order(partial(_within_range, cells.atom, limit), tasks)
        return Placement(land, scratch.from_columns(per_ha, *land.axes), balance)

    def _borrow(
        self, year: int | None, start: np.ndarray, mapped: np.ndarray, open_: np.ndarray
    ) -> tuple[list[Figure], np.ndarray, np.ndarray]:
        """The year's gaps, the amounts with their yields from other years, and the cells left.

        Only cells that are `open_` change. The nearest year goes first, and then the finest zone.
        """
        amounts, free = start.copy(), open_.copy()
        borrowed: list[Figure] = []
        if year is None:
            return borrowed, amounts, free
        gaps = sorted(
            (series for series in self._series.values() if year not in series[1]),
            key=lambda series: (
                min(abs(year - other) for other in series[1]),
                len(series[0].units) * len(series[0].classes),
            ),
        )
        figures = [figure for figure, _ in gaps]
        cells, lands = rows_of(self.cells.matrix(figures)), self._under(figures, mapped)
        for (figure, by_year), own, hectares in zip(gaps, cells, lands, strict=True):
            if free[own].any():
                years = sorted(by_year)
                per_ha = np.interp(year, years, [by_year[other] for other in years])
                amounts[own[free[own]]] *= per_ha * hectares / start[own].sum()
                free[own] = False
                borrowed.append(figure)
        return borrowed, amounts, free

    def _under(self, figures: list[Figure], mapped: np.ndarray) -> np.ndarray:
        """Each figure's land, from the hectares by atom and class of land."""
        matrix = self._grounds.matrix(list(map(self.quantity.on_land, figures)))
        return matrix @ np.where(mapped > NO_LAND_HA, mapped, 0)

    def _balance(
        self, by_basis: dict[str, list[Figure]], amounts: np.ndarray, mapped: np.ndarray
    ) -> pd.DataFrame:
        rows = [figure for figures in by_basis.values() for figure in figures]
        basis = np.repeat(list(by_basis), [len(figures) for figures in by_basis.values()])
        return pd.DataFrame(
            {
                "quantity": self.quantity.name,
                "zone": [figure.zone for figure in rows],
                "class": [figure.name for figure in rows],
                "target": np.where(basis == PUBLISHED, [figure.amount for figure in rows], np.nan),
                "allocated": self.cells.matrix(rows) @ amounts,
                "land_ha": self._under(rows, mapped),
                "estimated": basis != PUBLISHED,
                "basis": basis,
            }
        )


def _within_range(
    atom: np.ndarray, limit: Range, task: tuple[np.ndarray, np.ndarray, np.ndarray, float]
) -> np.ndarray:
    """Yields in proportion to those expected as far as the range allows, with each atom's mean."""
    expected, land, means, highest = task
    total = np.bincount(atom, land, len(means))

    def mean_of(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(atom, values * land, len(means))
        return np.divide(sums, total, out=np.ones(len(means)), where=total > 0)

    ceiling = np.divide(highest, means, out=np.full(len(means), np.inf), where=means > 0)
    most = (limit.of_highest * np.maximum(ceiling, 1)).clip(max=limit.of_zone)
    relative = expected / mean_of(expected)[atom]
    # Cutting unbalances the two sides of the mean, so the heavier is drawn in to match.
    above, below = (
        (np.minimum(relative, most[atom]) - 1).clip(0),
        1 - relative.clip(1 / limit.of_zone, 1),
    )
    gain, loss = mean_of(above), mean_of(below)
    both = np.minimum(gain, loss)
    up, down = (
        np.divide(both, side, out=np.zeros(len(both)), where=side > 0) for side in (gain, loss)
    )
    return means[atom] * (1 + up[atom] * above - down[atom] * below)
