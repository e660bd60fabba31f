"""The misplaced share to expect of a map, found without any validation figure."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.settings import OTHER
from geodisagg.models.multilevel.lattice import square_numbers
from geodisagg.totals.cropping import Seasons
from geodisagg.uncertainty.sums import Sums, summing
from geodisagg.units.build import Units
from geodisagg.units.ground import SQUARE_METRES_PER_HECTARE
from geodisagg.units.tiles import cut_into_parts, default_tile
from geodisagg.validation.compare import Comparison

EXPECTED_ERROR = "expected_error"
SQUARES, VALIDATION = "squares", "validation"

_SIDES = (2, 5, 10)  # in default tiles
_MOST_PARTS = 100_000  # of units, for one size: a larger study is judged on evenly spread squares


Squares = dict[float, sparse.csr_array]


class Forecast:
    """The error of squares and of validation zones, from that of each batch of units.

    The parts of a zone in different batches are taken to err independently. Of the validation,
    only the zones and the names of the classes are used.
    """

    def __init__(
        self, squares: Squares, units: Units, comparison: Comparison, seasons: Seasons
    ) -> None:
        self._sides, self._comparison, self._seasons = list(squares), comparison, seasons
        fractions = list(squares.values())
        if len(comparison.figures):
            fractions.append(units.fractions_in(comparison.zones, comparison.runner))
            self._zone_ha = (fractions[-1] @ units.table["area_ha"].to_numpy()).mean()
        self._starts = np.cumsum([0, *(each.shape[0] for each in fractions)])
        self._fractions = sparse.vstack(fractions, format="csc")

    def fractions_at(self, rows: np.ndarray) -> sparse.csr_array:
        """Of these units (columns), in each zone that holds any of them."""
        return sparse.csr_array(self._fractions[:, rows])[self._zones_at(rows)]

    def _zones_at(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(self._fractions[:, rows].indices)

    def to_table(self, batches: Iterable[tuple[np.ndarray, Sums]]) -> pd.DataFrame:
        """A row for squares of each size, and one for the validation's zones and classes.

        Each batch gives its rows, and the sums over its `fractions_at`.
        ``side_km`` is, for zones, the side of a square of their mean area.
        """
        comparison, classes, starts = (
            self._comparison,
            pd.Index(self._seasons.classes),
            self._starts,
        )
        times = self._seasons.harvests.to_numpy()  # the score counts hectares harvested
        sums = np.zeros((len(Sums._fields), starts[-1], len(classes)))
        for units, own in batches:
            sums[:, self._zones_at(units)] += own
        sums *= np.array([times, times**2, times, times])[:, None]
        rows = [
            (SQUARES, side / 1000, _misplaced(Sums(*sums[:, start:stop, classes != OTHER])))
            for side, start, stop in zip(self._sides, starts, starts[1:], strict=False)
        ]
        if len(compared := comparison.figures[comparison.figures["class"] != OTHER]):
            zone = starts[-2] + comparison.zones.index.get_indexer(compared["zone"])
            code, names = pd.factorize(compared["class"])
            counted = np.array([classes.isin(comparison.groups.get(n, [n])) for n in names])
            side = np.sqrt(self._zone_ha * SQUARE_METRES_PER_HECTARE)
            figures = Sums(*(sums @ counted.T)[:, zone, code])
            rows.append((VALIDATION, side / 1000, _misplaced(figures)))
        return pd.DataFrame(rows, columns=["zones", "side_km", "misplaced"])


def _misplaced(sums: Sums) -> float:
    hectares = sums.mean.sum()
    return sums.expected_miss().sum() / (2 * hectares) if hectares > 0 else np.nan


def squares(units: Units) -> Squares:
    """Each side in metres, with the fraction of each unit (columns) in each square (rows)."""
    area = units.table["area_ha"]
    tile = default_tile(area.sum(), units.footprints.grid.cell_metres)
    parts = cut_into_parts(units.footprints, area, tile)
    unit = area.index.get_indexer(parts.index)
    fraction = parts["area_ha"].to_numpy() / area.to_numpy()[unit]
    step = 1 + len(parts) // _MOST_PARTS
    xy, found = parts[["x", "y"]].to_numpy(), {}
    for side in tile * np.array(_SIDES):
        square = square_numbers(xy, side)
        kept = square % step == 0
        shape = square.max() // step + 1, len(area)
        found[side] = summing(square[kept] // step, unit[kept], fraction[kept], shape)
    return found
