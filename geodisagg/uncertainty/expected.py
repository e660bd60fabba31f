"""The misplaced share to expect of a map, found without any validation figure."""

from collections.abc import Iterator, Mapping, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.settings import OTHER
from geodisagg.uncertainty.seasons import SeasonErrors
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.uncertainty.sums import Sums, summing
from geodisagg.units.build import Units
from geodisagg.units.ground import SQUARE_METRES_PER_HECTARE
from geodisagg.units.tiles import cut_into_parts, default_tile

EXPECTED_ERROR = "expected_error"
SQUARES, VALIDATION = "squares", "validation"

_SIDES = (2, 5, 10)  # in default tiles
_MOST_PARTS = 100_000  # of units, for one size: a larger study is judged on evenly spread squares


def expected_error(
    error: SeasonErrors,
    units: Units,
    settings: Uncertainty,
    compared: pd.DataFrame,
    zones: gpd.GeoSeries,
    groups: Mapping[str, Sequence[str]],
) -> pd.DataFrame:
    """A row for squares of each size, and one for the `zones` and classes that are `compared`.

    ``side_km`` is, for zones, the side of a square of their mean area.
    """
    sides, fractions = map(list, zip(*_squares(units), strict=True))
    if len(compared):
        fractions.append(units.fractions_in(zones))
    land = error.sums(sparse.vstack(fractions, format="csr"), settings)
    times = error.seasons.harvests.to_numpy()  # the score counts hectares harvested
    sums = Sums(land.mean * times, land.variance * times**2, land.least * times, land.most * times)
    starts = np.cumsum([0, *(each.shape[0] for each in fractions)])
    crops, rows = error.classes != OTHER, []
    for side, start, stop in zip(sides, starts, starts[1:], strict=False):
        rows.append((SQUARES, side / 1000, _misplaced(Sums(*(a[start:stop, crops] for a in sums)))))
    if len(compared := compared[compared["class"] != OTHER]):
        zone = starts[-2] + zones.index.get_indexer(compared["zone"])
        code, names = pd.factorize(compared["class"])
        counted = np.array([error.classes.isin(groups.get(name, [name])) for name in names])
        figures = Sums(*((each @ counted.T)[zone, code] for each in sums))
        side = np.sqrt((fractions[-1] @ error.area).mean() * SQUARE_METRES_PER_HECTARE)
        rows.append((VALIDATION, side / 1000, _misplaced(figures)))
    return pd.DataFrame(rows, columns=["zones", "side_km", "misplaced"])


def _misplaced(sums: Sums) -> float:
    hectares = sums.mean.sum()
    return sums.expected_miss().sum() / (2 * hectares) if hectares > 0 else np.nan


def _squares(units: Units) -> Iterator[tuple[float, sparse.csr_array]]:
    """Each side in metres, with the fraction of each unit (columns) in each square (rows)."""
    area = units.table["area_ha"]
    tile = default_tile(area.sum(), units.footprints.grid.cell_metres)
    parts = cut_into_parts(units.footprints, area, tile)
    unit = area.index.get_indexer(parts.index)
    fraction = parts["area_ha"].to_numpy() / area.to_numpy()[unit]
    step = 1 + len(parts) // _MOST_PARTS
    for side in tile * np.array(_SIDES):
        square = (parts[["x", "y"]] // side).groupby(["x", "y"]).ngroup().to_numpy()
        kept = square % step == 0
        shape = square.max() // step + 1, len(area)
        yield side, summing(square[kept] // step, unit[kept], fraction[kept], shape)
