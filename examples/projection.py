"""Project a synthetic landscape to 2040, with a growing town and a protected forest."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geodisagg as gd

rng = np.random.default_rng(0)
x, y = (axis.ravel() for axis in np.meshgrid(np.arange(60), np.arange(40)))
cells = gpd.GeoDataFrame(
    {"slope": np.sin(x / 7) + np.cos(y / 5), "distance": np.hypot(x - 30, y - 18)},
    geometry=shapely.box(*(100 * np.array([x, y, x + 1, y + 1]) + [[4.3e6], [3.2e6]] * 2)),
    crs=3035,
)

# The last decade: flat land is cleared, and the town spreads.
uses = np.array(["crop", "forest", "urban"])
start = np.where(cells["distance"] < 4, 2, cells["slope"] + rng.normal(0, 0.5, len(x)) > 0)
utility = np.c_[-cells["slope"], cells["slope"], 4 - 0.5 * cells["distance"]] + 3 * np.eye(3)[start]
end = np.where(start == 2, 2, (utility + rng.gumbel(size=utility.shape)).argmax(axis=1))
cells["start"], cells["end"] = uses[start], uses[end]
flows = gd.observed_flows(cells["start"], cells["end"], area=1)
model = gd.fit_transitions(flows, cells, "slope + distance", irreversible=["urban"])

targets = pd.DataFrame(
    [(2030, None, "urban", 250), (2030, "forest", "crop", 150), (2040, None, "urban", 450)],
    columns=["period", "start", "end", "area"],
)
open_to_change = pd.Series(np.where(y >= 24, 0, 1), cells.index)
future = gd.project(
    cells["end"], model, targets, units=cells, restrictions={("forest", None): open_to_change}
)
print(future.balance.round(1).to_string())
print(pd.DataFrame({year: areas.sum() for year, areas in future.areas.items()}).round())

path = Path(tempfile.mkdtemp()) / "future.gpkg"
future.to_geopackage(path, colours={"crop": "#e6b800", "forest": "#1b7837", "urban": "#cc0000"})
print(f"Wrote {path}")
