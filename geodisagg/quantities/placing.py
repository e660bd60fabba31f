"""Place one year's amounts on that year's map."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import counted, listing
from geodisagg.quantities.raking import Cells, rake, remainders, rows_of
from geodisagg.quantities.reading import STAGE, Figure, Published
from geodisagg.quantities.yields import NO_LAND_HA, Yields

_MET = 1e-6
_SUSPECT = 10  # times the usual yield
_MUCH_LAND_HA = 500  # on less, an amount may well be rounded to nothing


class Range(NamedTuple):
    """How many times its zone's yield, and the highest of any zone, a unit may have."""

    of_zone: float
    of_highest: float


YIELD_RANGE, DENSITY_RANGE = Range(2, 1.25), Range(5, 3)


class Placement(NamedTuple):
    """``land`` in hectares and ``per_ha`` are units x the quantity's classes."""

    land: np.ndarray
    per_ha: np.ndarray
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

    def place(self, year: int | None, hectares: pd.DataFrame, notes: Notes) -> Placement:
        """`hectares` is the year's map, units x the study's classes."""
        quantity, cells, expected = self.quantity, self.cells, self.yields.expected
        land = np.array(
            [sum(hectares[n].to_numpy() for n in own) for own in quantity.lands.values()]
        ).T
        cell_land = cells.summed(land)
        land *= (cell_land > NO_LAND_HA)[cells.atom]
        cell_land, start = cells.summed(land).ravel(), cells.summed(land * expected).ravel()
        mapped = self._grounds.summed(hectares.to_numpy()).ravel()

        figures = quantity.of(year)
        matrix = cells.matrix(figures)
        sums = remainders(matrix, np.array([figure.amount for figure in figures]))
        settled = sums.innermost @ matrix > 0
        borrowed, amounts, lent = self._borrow(year, start, mapped, settled)
        amounts = rake(amounts, sums)

        unknown = (matrix.sum(axis=0) == 0) & ~lent & (cell_land > 0)
        guessed = [
            figure
            for figure, lacking in zip(
                self._regions, cells.matrix(self._regions) @ unknown, strict=True
            )
            if lacking
        ]
        balance = self._balance(figures, [*borrowed, *guessed], amounts, mapped)
        parts = matrix @ (sums.matrix.T @ (1 / np.diff(sums.matrix.indptr).clip(1)))
        self._report(balance, len(borrowed), parts, notes)

        means = np.divide(amounts, cell_land, out=np.zeros_like(amounts), where=cell_land > 0)
        limit = DENSITY_RANGE if quantity.settings.over else YIELD_RANGE
        per_ha = [
            _within_range(expected[:, k], land[:, k], cells.atom, mean, highest, limit)
            for k, (mean, highest) in enumerate(
                zip(means.reshape(cells.shape).T, self.yields.highest, strict=True)
            )
        ]
        return Placement(land, np.array(per_ha).T, balance)

    def _borrow(
        self, year: int | None, start: np.ndarray, mapped: np.ndarray, settled: np.ndarray
    ) -> tuple[list[Figure], np.ndarray, np.ndarray]:
        """The year's gaps, the amounts with their yields from other years, and the cells changed.

        The nearest year goes first, and then the finest zone.
        """
        amounts, free = start.copy(), ~settled & (start > 0)
        borrowed: list[Figure] = []
        if year is None:
            return borrowed, amounts, np.zeros_like(free)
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
        return borrowed, amounts, ~free & ~settled

    def _under(self, figures: list[Figure], mapped: np.ndarray) -> np.ndarray:
        """Each figure's land, from the hectares by atom and class of land."""
        matrix = self._grounds.matrix(list(map(self.quantity.on_land, figures)))
        return matrix @ np.where(mapped > NO_LAND_HA, mapped, 0)

    def _balance(
        self,
        figures: list[Figure],
        estimated: list[Figure],
        amounts: np.ndarray,
        mapped: np.ndarray,
    ) -> pd.DataFrame:
        rows = [*figures, *estimated]
        return pd.DataFrame(
            {
                "quantity": self.quantity.name,
                "zone": [figure.zone for figure in rows],
                "class": [figure.name for figure in rows],
                "target": [figure.amount for figure in figures] + [np.nan] * len(estimated),
                "allocated": self.cells.matrix(rows) @ amounts,
                "land_ha": self._under(rows, mapped),
                "estimated": np.arange(len(rows)) >= len(figures),
            }
        )

    def _report(
        self, balance: pd.DataFrame, borrowed: int, parts: np.ndarray, notes: Notes
    ) -> None:
        """`parts` is the number of rounded figures that each published one is made of."""
        quantity, published = self.quantity, balance[~balance["estimated"]]

        def warn(rows: pd.DataFrame, amounts: pd.Series, text: str) -> None:
            if len(rows):
                names = listing(rows["class"] + " in " + rows["zone"], most=4)
                size = f"{counted(len(rows), 'figure')}, of {quantity.worded(amounts.sum())}"
                notes.warn(STAGE, f"{quantity.name}: {text.format(size)}: {names}.")

        landless = published[(published["land_ha"] == 0) & (published["target"] > 0)]
        warn(landless, landless["target"], "only `quantity_balance` holds {}, for want of land")
        off = (published["allocated"] - published["target"]).abs()
        missed = off > _MET * published["target"] + quantity.step * (parts + 1) / 2 * (parts > 1.5)
        missed &= published["land_ha"] > 0
        warn(published[missed], off[missed], "finer figures, or their lack of land, contradict {}")
        estimated = balance[balance["estimated"]]
        for rows, source in (
            (estimated[:borrowed], "the nearest years"),
            (estimated[borrowed:], "other zones"),
        ):
            warn(rows, rows["allocated"], f"the yields of {source} stand in for {{}}")
        if not quantity.settings.over:
            grown = balance[balance["land_ha"] > 0]
            per_ha = grown["allocated"] / grown["land_ha"]
            usual = per_ha.where(per_ha > 0).groupby(grown["class"]).transform("median")
            meagre = (per_ha < usual / _SUSPECT) & (grown["land_ha"] > _MUCH_LAND_HA)
            odd = grown[(per_ha > _SUSPECT * usual) | meagre]
            warn(
                odd,
                odd["allocated"],
                f"the yield is {_SUSPECT} times above or below the usual for {{}}",
            )


def _within_range(
    expected: np.ndarray,
    land: np.ndarray,
    atom: np.ndarray,
    means: np.ndarray,
    highest: float,
    limit: Range,
) -> np.ndarray:
    """Yields in proportion to `expected` as far as the range allows, with each atom's mean."""
    total = np.bincount(atom, land, len(means))

    def mean_of(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(atom, values * land, len(means))
        return np.divide(sums, total, out=np.ones(len(means)), where=total > 0)

    ceiling = np.divide(highest, means, out=np.full(len(means), np.inf), where=means > 0)
    most = (limit.of_highest * np.maximum(ceiling, 1)).clip(max=limit.of_zone)
    relative = expected / mean_of(expected)[atom]
    # Pull what was cut back toward the mean, which keeps it within the range.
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
