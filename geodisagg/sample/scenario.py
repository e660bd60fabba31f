"""Synthetic land use at three dates, and targets for two more.

The latest map is the study's cover, in five uses. The earlier ones undo its change field by field.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from geodisagg.sample import land_use
from geodisagg.sample.land_use import Fields
from geodisagg.sample.landscape import Frame

YEARS = (2000, 2010, 2020)
NO_USE = 0
CROPS, GRASS, FOREST, URBAN, WATER = range(1, 6)
USES = {CROPS: "cropland", GRASS: "grassland", FOREST: "forest", URBAN: "urban", WATER: "water"}
GROWTH = {2030: {URBAN: 1.2, FOREST: 1.06}, 2040: {URBAN: 1.4, FOREST: 1.12}}
"""The targets, as multiples of the latest areas."""

_COVERS = {
    GRASS: [land_use.PASTURE, land_use.HEATH],
    FOREST: [land_use.BROADLEAVES, land_use.CONIFERS],
    URBAN: [land_use.TOWN],
    WATER: [land_use.MARSH, land_use.RIVER],
    NO_USE: [land_use.SEA],
}


def draw_uses(fields: Fields, cover: NDArray, rng: np.random.Generator) -> dict[int, NDArray]:
    """The map of each year. Towns spread, high pasture turns to forest, and low to cropland."""
    kinds = [np.isin(cover, codes) for codes in _COVERS.values()]
    uses = np.select(kinds, list(_COVERS), CROPS).astype("uint8")
    maps, count = {YEARS[-1]: uses}, len(fields.positions)
    height, slope = fields.conditions["elevation"], fields.conditions["slope"]

    def beside(use: int) -> NDArray:
        """The share of that use around each field."""
        near = uniform_filter((uses == use).astype(float), 7)
        cells = np.bincount(fields.of_cell.ravel(), minlength=count).clip(1)
        return np.bincount(fields.of_cell.ravel(), near.ravel(), count) / cells

    for year in reversed(YEARS[:-1]):
        log_odds = {
            (CROPS, URBAN): -3.5 + 5 * beside(CROPS),
            (GRASS, FOREST): -5 + 4 * beside(GRASS) + height / 400 + slope / 20,
            (GRASS, CROPS): -5.5 + 4 * beside(GRASS) + height / 200,
        }
        later, uses = uses, uses.copy()
        for (start, end), odds in log_odds.items():
            uses[(later == end) & (odds > rng.logistic(size=count))[fields.of_cell]] = start
        maps[year] = uses
    return maps


def set_targets(frame: Frame, regions: gpd.GeoDataFrame, latest: NDArray) -> pd.DataFrame:
    """Each region's hectares of the uses that are to grow."""
    regions = regions.set_axis(regions.index + 1)
    region, hectares = frame.burn(regions.geometry), frame.resolution**2 / 1e4
    rows = [
        (period, name, USES[use], round(factor * hectares * cells))
        for period, factors in GROWTH.items()
        for number, name in regions["id"].items()
        for use, factor in factors.items()
        if (cells := np.count_nonzero(latest[region == number] == use))
    ]
    return pd.DataFrame(rows, columns=["period", "region", "use", "area_ha"])
