"""From two synthetic land-use rasters to transition probabilities."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine

import geodisagg as gd
from geodisagg.models import TransitionModel

rng = np.random.default_rng(0)
shape, legend = (200, 200), {0: "crop", 1: "forest", 2: "urban"}
slope, rent = rng.gamma(2, 2, shape), rng.normal(size=shape)
start = rng.choice(3, shape, p=[0.5, 0.4, 0.1])

# Land tends to stay as it is. Forest takes steep land, and towns grow where rents are high.
utility = np.dstack([-0.1 * slope, 0.1 * slope, rent - 1]) + 3 * np.eye(3)[start]
end = np.where(start == 2, 2, (utility + rng.gumbel(size=utility.shape)).argmax(axis=2))

with TemporaryDirectory() as name:
    folder = Path(name)
    grid = {"crs": "EPSG:3035", "transform": Affine(100, 0, 4_000_000, 0, -100, 3_000_000)}
    for stem, values in {"2010": start, "2020": end, "slope": slope, "rent": rent}.items():
        path = folder / f"{stem}.tif"
        with rasterio.open(path, "w", "GTiff", *shape, 1, dtype="float32", **grid) as file:
            file.write(values, 1)

    plots = gd.sample_plots(
        folder / "2010.tif",
        folder / "2020.tif",
        {"slope": folder / "slope.tif", "rent": folder / "rent.tif"},
        legend=legend,
        per_transition=2000,
    )

result = TransitionModel(
    "end ~ slope",
    plots,
    irreversible=["urban"],
    attributes={"rent": {"urban": "rent"}},
    sample_weights="area_ha",
).fit()
print(result.summary())
print("\nExpected signs\n", result.check_signs({"rent": "+", ("forest", "slope"): "+"}))
print("\nTransition matrix\n", result.transition_matrix().round(3))
print("\nWith higher rents\n", result.transition_matrix(plots.assign(rent=plots.rent + 1)).round(3))
print("\nMarginal effects of slope\n", result.marginal_effects("slope").round(4))
