"""Choose a tile, and cut units that have none into parts that each have a place."""

import numpy as np
import pandas as pd

from geodisagg.units import ground
from geodisagg.units.footprints import Footprints

_SIDES = np.array([100, 200, 500, 1000, 2000, 5000, 10_000])
_TILES_WANTED = 2500
_FEWEST_CELLS = 4  # along a side


def default_tile(hectares: float, cell: float = 0) -> float:
    """The round side in metres that gives about 2,500 tiles, but at most 10 km."""
    wanted = np.sqrt(hectares * 1e4 / _TILES_WANTED)
    side = _SIDES[np.abs(np.log(_SIDES / wanted)).argmin()]
    return float(max(side, _FEWEST_CELLS * float(f"{cell:.2g}")))


def cut_into_parts(footprints: Footprints, area: pd.Series, side: float) -> pd.DataFrame:
    """The part of each unit in each square: ``area_ha``, ``x``, ``y``, indexed by unit id.

    Coordinates are in the grid's metric CRS. A unit's parts add up to its `area`.
    """
    grid = footprints.grid
    step = max(round(side / grid.cell_metres), 1)
    row, start, stop, unit = footprints.runs.T.astype(np.int64)
    count = (stop - 1) // step - start // step + 1
    run = np.repeat(np.arange(len(row)), count)
    square = start[run] // step + np.arange(len(run)) - (count.cumsum() - count)[run]
    left, right = np.maximum(start[run], square * step), np.minimum(stop[run], (square + 1) * step)
    cells = right - left
    moments = {
        "cells": cells,
        "column": cells * (left + right) / 2,
        "row": cells * (row[run] + 0.5),
    }
    parts = pd.DataFrame(moments).groupby([unit[run], row[run] // step, square]).sum()
    parts = parts.droplevel([1, 2])
    centres = grid.position(*(parts[["column", "row"]].to_numpy().T / parts["cells"].to_numpy()))
    x, y = ground.transformer(grid.crs, grid.metric_crs).transform(*centres)
    fraction = parts["cells"] / parts["cells"].groupby(level=0).transform("sum")
    hectares = fraction.to_numpy() * area.reindex(parts.index).to_numpy()
    return pd.DataFrame({"area_ha": hectares, "x": x, "y": y}, parts.index).dropna()
