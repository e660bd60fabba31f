"""What shows in a map that is not in the land: the edges of tiles, and the borders of regions.

A step is the part of the land whose class differs between two neighbouring cells of one cover:
half the sum of the differences in their shares.

Run from the checkout:  python -m benchmarks.accuracy_edges STUDY.toml ...
"""

import sys

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window

import geodisagg as gd
from geodisagg.units.footprints import NO_UNIT


def neighbours(result, tile):
    """The units of neighbouring cells of one cover, and whether a square's side parts them."""
    grid = result.footprints.grid
    ids = result.footprints.paint(Window(0, 0, grid.columns, grid.rows))
    x, y = grid.position(np.arange(grid.columns) + 0.5, np.arange(grid.rows) + 0.5)
    pairs = []
    for cells, places in (ids, x), (ids.T, y):
        row, column = np.nonzero((cells[:, :-1] != NO_UNIT) & (cells[:, 1:] != NO_UNIT))
        one, other = cells[row, column], cells[row, column + 1]
        on_line = (np.diff(places // tile) != 0)[column]
        pairs.append(pd.DataFrame({"one": one, "other": other, "on_line": on_line}))
    pairs = pd.concat(pairs).value_counts().reset_index()
    return pairs[alike(result.units["cover"], pairs)]


def alike(column, pairs):
    return column[pairs["one"]].to_numpy() == column[pairs["other"]].to_numpy()


def mean_step(shares, pairs):
    gaps = shares.loc[pairs["one"]].to_numpy() - shares.loc[pairs["other"]].to_numpy()
    return np.average(np.abs(gaps).sum(axis=1) / 2, weights=pairs["count"])


def measure(study, shape):
    layout = study.units.model_copy(update={"tile_shape": shape})
    result = gd.run(study.model_copy(update={"units": layout}), workers=1, cache=False)
    pairs = neighbours(result, layout.tile)
    within = alike(result.units["region"], pairs)
    inner, borders = pairs[within], pairs[~within]
    edges, lines = inner[inner["one"] != inner["other"]], inner["on_line"]
    shares, prior = result.shares, result.prior
    return {
        "units": len(result.units),
        "vertices": shapely.get_num_coordinates(result.units.geometry.array).sum(),
        "misplaced": gd.Validation(result.validation).misplaced,
        "on the squares' lines, times elsewhere": (
            mean_step(shares, inner[lines]) / mean_step(shares, inner[~lines])
        ),
        "between units of a region": mean_step(shares, edges),
        "across a border, in the prior": mean_step(prior, borders),
        "across a border": mean_step(shares, borders),
    }


if __name__ == "__main__":
    for study in map(gd.Study.from_file, sys.argv[1:]):
        table = pd.DataFrame({shape: measure(study, shape) for shape in ("square", "land")})
        print(study.name, table.to_string(float_format="{:.4f}".format), sep="\n", flush=True)
