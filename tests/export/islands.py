"""A small synthetic result on any grid, with two regions that are smaller than a cell."""

import numpy as np
import pandas as pd
import shapely
from affine import Affine

import geodisagg as gd
from tests.units.landscapes import patches, study, write_raster

WEST, NORTH, CELL = 4_300_000.0, 2_400_000.0, 1000.0
METRES = "EPSG:3035", Affine(CELL, 0, WEST, 0, -CELL, NORTH)
DEGREES = "EPSG:4326", Affine(0.5, 0, 10.2, 0, -0.5, 66.1)
FEET = "EPSG:2263", Affine(3000, 0, 987_654, 0, -3000, 234_567)


def island_result(folder, grid=METRES):
    """The islet and the rock share the cell in row 2, column 13."""
    crs, transform = grid

    def block(left, top, right, bottom):
        return shapely.box(*(transform @ (left, bottom)), *(transform @ (right, top)))

    regions = {
        "main": block(0, 0, 12, 12),
        "islet": block(12.9, 2.1, 13.3, 2.4),
        "rock": block(13.6, 2.6, 13.9, 2.9),
    }
    cover = write_raster(folder / "cover.tif", patches((12, 15), 4, seed=0), transform, crs)
    totals = pd.DataFrame({"region": list(regions), "wheat": 1.0, "rye": 2.0})
    settings = study(folder, {"path": cover}, regions, crs, totals={"path": totals})
    result = gd.run(settings)
    columns = [f"share_{name}" for name in result.classes.index]
    result.units[columns] = np.random.default_rng(0).dirichlet([1, 1, 1], len(result.units))
    return result
