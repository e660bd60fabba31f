"""What an analyst is given of the true map: administrative areas, their totals and a survey."""

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyproj import Transformer
from scipy.cluster.vq import vq

from geodisagg.core.settings import OTHER
from geodisagg.sample import land_use
from geodisagg.sample.land_use import Crop
from geodisagg.sample.landscape import CRS, Frame, Landscape, bent_positions, to_metres

DISTRICTS_PER_REGION = 6

# The LUCAS land cover and land use that a surveyor notes where no crop grows.
COPSE = ("C10", "U120")
UNCROPPED = {
    land_use.TOWN: ("A11", "U370"),
    land_use.CONIFERS: ("C22", "U120"),
    land_use.HEATH: ("D20", "U420"),
    land_use.MARSH: ("H11", "U420"),
    land_use.RIVER: ("G21", "U420"),
    land_use.SEA: ("G30", "U420"),
}
AGRICULTURE = "U111"


def draw_districts(
    landscape: Landscape, regions: int, rng: np.random.Generator
) -> gpd.GeoDataFrame:
    """Districts with winding borders that fill the land, each with its ``id`` and ``region``."""
    frame, land = landscape.frame, landscape.land
    positions = bent_positions(frame, rng, frame.size_km / np.sqrt(regions) / 7)[land]
    region = _cluster(positions, regions, rng)
    district = region * DISTRICTS_PER_REGION
    for number in range(regions):
        inside = region == number
        district[inside] += _cluster(positions[inside], DISTRICTS_PER_REGION, rng)
    labels = np.zeros(frame.shape, dtype="int32")
    labels[land] = district + 1
    shapes = frame.trace(labels)
    parents, children = np.divmod(shapes.index - 1, DISTRICTS_PER_REGION)
    region_ids = [f"SYN{parent + 1:0{len(str(regions))}}" for parent in parents]
    ids = [name + chr(ord("A") + child) for name, child in zip(region_ids, children, strict=True)]
    return gpd.GeoDataFrame({"id": ids, "region": region_ids}, index=shapes.index, geometry=shapes)


def _cluster(positions: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Compact groups of similar but unequal size: k-means, stopped early."""
    drawn = rng.choice(positions, min(100 * count, len(positions)), replace=False)
    centres = drawn[:count].copy()
    for _ in range(5):
        nearest = vq(drawn, centres)[0]
        for group in np.unique(nearest):
            centres[group] = drawn[nearest == group].mean(axis=0)
    return vq(positions, centres)[0]


def count_hectares(
    frame: Frame, districts: gpd.GeoDataFrame, truth: NDArray, crops: list[Crop]
) -> pd.DataFrame:
    """The true area of every crop in every district, zeros included."""
    cells = np.zeros((districts.index.max() + 1, len(crops) + 1))
    np.add.at(cells, (frame.burn(districts.geometry), truth), 1)
    hectares = pd.DataFrame(
        cells[districts.index, 1:] * frame.resolution**2 / 10_000,
        index=pd.MultiIndex.from_frame(districts[["region", "id"]], names=["region", "district"]),
        columns=pd.Index([crop.name for crop in crops], name="crop"),
    )
    return hectares.stack().rename("area_ha").reset_index()


def draw_survey(
    frame: Frame,
    inside: NDArray,
    cover: NDArray,
    truth: NDArray,
    crops: list[Crop],
    count: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A LUCAS-style table, or plain x, y and class where LUCAS's lattice or codes run out."""
    kilometres = np.arange(1, int(frame.size_km))
    lattice = np.stack(np.meshgrid(kilometres, kilometres), axis=-1).reshape(-1, 2)
    lattice = lattice[inside[frame.cells(lattice)]]
    if count > len(lattice) or any(crop.lucas is None for crop in crops):
        return _plain_survey(frame, inside, truth, crops, count, rng)

    positions = rng.choice(lattice, count, replace=False)
    cells = frame.cells(positions)
    codes = [
        (crops[number - 1].lucas, AGRICULTURE) if number else UNCROPPED.get(code, COPSE)
        for number, code in zip(truth[cells], cover[cells], strict=True)
    ]
    x, y = to_metres(1000 * positions).astype(int).T
    longitude, latitude = Transformer.from_crs(CRS, "EPSG:4258", always_xy=True).transform(x, y)
    table = pd.DataFrame(
        {
            "POINT_ID": x // 1000 * 10_000 + y // 1000,
            "TH_LAT": latitude.round(7),
            "TH_LONG": longitude.round(7),
        }
    )
    table[["LC1", "LU1"]] = codes
    return table.sort_values("POINT_ID")


def _plain_survey(
    frame: Frame,
    inside: NDArray,
    truth: NDArray,
    crops: list[Crop],
    count: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    rows, columns = rng.choice(np.argwhere(inside), count).T
    within_cell = rng.uniform(0.1, 0.9, (count, 2))
    x, y = to_metres((np.column_stack([columns, rows]) + within_cell) * frame.resolution).T
    names = np.array([OTHER, *(crop.name for crop in crops)])
    return pd.DataFrame({"x": x, "y": y, "class": names[truth[rows, columns]]})
