"""The sample's figures over several years: hectares, a second season, tonnes and cattle.

Yields and trends are invented. The hectares of the last year are those of the true map.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geodisagg.sample.land_use import Crop, Fields
from geodisagg.sample.landscape import Frame

EARLIER, YEARS = 2010, (2014, 2015, 2016, 2017, 2018)
CATCH_CROP = "CATCH"
USUAL_YIELDS = {"SWHE": 6.0, "BARL": 5.0, "MAIZ": 9.0, "SUNF": 2.5, "POTA": 35.0, "OLIV": 2.5}
CATTLE_PER_HECTARE = 1.2
_SPREAD = {"annual": 0.04, "grass": 0.01}
"""The standard deviation of the yearly change of a district's hectares. Others hardly change."""


def grazed(crops: list[Crop]) -> list[str]:
    """The classes that cattle are kept on: grass and fodder, or in want of those the first crop."""
    return [crop.name for crop in crops if crop.name in ("GRAS", "OFAR")] or [crops[0].name]


def draw_series(
    frame: Frame,
    fields: Fields,
    districts: gpd.GeoDataFrame,
    truth: NDArray,
    crops: list[Crop],
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The crops' hectares and tonnes, and the cattle, by region, district and year."""
    district, names = frame.burn(districts.geometry), [crop.name for crop in crops]

    def summed(per_hectare: NDArray) -> NDArray:
        """Districts x crops, from a value for each field."""
        sums = np.zeros((districts.index.max() + 1, len(crops) + 1))
        np.add.at(sums, (district, truth), per_hectare[fields.of_cell])
        return sums[districts.index, 1:] * frame.resolution**2 / 10_000

    # Low land and heavy soil yield most, and so does land with some merit that no layer records.
    height, clay = fields.conditions["elevation"], fields.conditions["clay"]
    fertility = np.exp((200 - height) / 900 + (clay - 25) / 90 + 0.1 * fields.noise(frame, rng, 9))
    hectares, fertile = summed(np.ones(len(fertility))), summed(fertility)
    usual = np.array([USUAL_YIELDS.get(name, np.nan) for name in names])
    spread = np.array([_SPREAD.get(crop.kind, 0.002) for crop in crops])
    trend = rng.normal(0, spread)
    annual = np.array([crop.kind == "annual" for crop in crops])
    sown_again = rng.uniform(0.1, 0.4, len(districts))

    tables, herds, factor, after = [], [], np.ones_like(hectares), YEARS[-1]
    for year in (*reversed(YEARS), EARLIER):
        factor = factor * np.exp(
            rng.normal(trend * (after - year), spread * np.sqrt(after - year), factor.shape)
        )
        # The annual crops trade land, and take none from the rest.
        arable, drawn = hectares @ annual, (hectares * factor) @ annual
        factor[:, annual] *= (arable / drawn.clip(1e-9))[:, None]
        after, weather = year, rng.lognormal(0, 0.08, len(crops))
        zones = {"region": districts["region"], "district": districts["id"], "year": year}
        columns = zip(
            names, (hectares * factor).T, (fertile * factor * usual * weather).T, strict=True
        )
        caught = arable * sown_again * 0.9 ** (YEARS[-1] - year)
        for name, area, tonnes in (*columns, (CATCH_CROP, caught, np.nan)):
            tables.append(
                pd.DataFrame(zones | {"crop": name, "area_ha": area, "production_t": tonnes})
            )
        fodder = (fertile * factor)[:, np.isin(names, grazed(crops))].sum(axis=1)
        herds.append(pd.DataFrame(zones | {"head": CATTLE_PER_HECTARE * fodder}))
    return pd.concat(tables), pd.concat(herds)


def published(table: pd.DataFrame, zone: str, years: tuple[int, ...]) -> pd.DataFrame:
    """Some years' sums by ``zone``, in whole numbers. What is not counted stays blank."""
    keys = [key for key in (zone, "year", "crop") if key in table]
    sums = table[table["year"].isin(years)].groupby(keys).sum(numeric_only=True, min_count=1)
    return sums.round().astype("Int64").reset_index()
