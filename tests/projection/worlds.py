"""A synthetic landscape of 12 x 10 cells of 100 ha, and a transition model fitted to it."""

from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geodisagg.models import TransitionModel

USES = ["crop", "forest", "urban"]


def landscape():
    rng = np.random.default_rng(0)
    x, y = (
        1000.0 * axis.ravel() for axis in np.meshgrid(4321 + np.arange(12), 3210 + np.arange(10))
    )
    units = gpd.GeoDataFrame(
        {"slope": rng.normal(size=120), "region": np.where(x < 4_327_000, "west", "east")},
        geometry=shapely.box(x, y, x + 1000, y + 1000),
        crs=3035,
    ).set_axis([f"u{k}" for k in range(120)])
    return units, pd.DataFrame(100 * rng.dirichlet([2, 2, 0.5], 120), units.index, USES)


@cache
def fitted():
    """Crop and forest turn into each other, but only crop is built on."""
    rng = np.random.default_rng(1)
    plots = pd.DataFrame({"slope": rng.normal(size=3000), "start": rng.choice(USES[:2], 3000)})
    slope, crop = plots["slope"], plots["start"] == "crop"
    utility = np.c_[
        np.where(crop, 0, -2 - slope), np.where(crop, -2 + slope, 0), np.where(crop, -2, -np.inf)
    ]
    plots["end"] = np.array(USES)[(utility + rng.gumbel(size=utility.shape)).argmax(axis=1)]
    return TransitionModel("end ~ slope", plots, irreversible=["urban"]).fit()


def table(*rows):
    return pd.DataFrame(rows, columns=["period", "region", "start", "end", "area"])
