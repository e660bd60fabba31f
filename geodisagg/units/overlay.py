"""Overlay maps on one window of the grid, and sum up the cells of each distinct combination."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numba import njit
from rasterio.windows import Window

from geodisagg.errors import InputError
from geodisagg.units.footprints import find_runs
from geodisagg.units.grid import Grid
from geodisagg.units.maps import MISSING, Map
from geodisagg.units.tiles import Tiles


@dataclass(frozen=True)
class Overlaid:
    """A map's part in the overlay: it splits units, or is averaged over them, or both."""

    name: str
    map: Map
    categorical: bool = True
    breaks: tuple[float, ...] = ()

    @property
    def splits(self) -> bool:
        return self.categorical or bool(self.breaks)


@dataclass(frozen=True)
class OverlayTask:
    """One window. The first maps are the regions, outside which there is no unit, and the cover."""

    grid: Grid
    window: Window
    maps: list[Overlaid]
    tiles: Tiles | None


@dataclass(frozen=True)
class Pieces:
    """The parts of units that lie in one window, one row each.

    ``keys`` has a column per splitting map, and two more if there are tiles. The columns of
    ``sums`` are hectares, hectares times x and y, and for each averaged map the hectares that have
    a value and their weighted sum. ``runs`` refer to the rows.
    """

    keys: np.ndarray
    sums: np.ndarray
    runs: np.ndarray


def overlay_window(task: OverlayTask) -> Pieces | None:
    grid = task.grid.part(task.window)
    regions, *others = task.maps
    region = regions.map.on(grid)
    inside = ~np.isnan(region)
    if not inside.any():
        return None
    row, column = np.nonzero(inside)
    x, y = grid.position(column + 0.5, row + 0.5)
    keys, averaged = [region[inside].astype(np.int64)], {}
    for overlaid in others:
        values = overlaid.map.on(grid)[inside]
        if overlaid.splits:
            keys.append(map_keys(overlaid, values))
        if not overlaid.categorical:
            averaged[overlaid.name] = values
    if task.tiles:
        keys += task.tiles.keys(x, y, keys[1], averaged)

    piece, first_cells = _distinct(keys)
    area = grid.cell_hectares()[inside]
    count = len(first_cells)
    sums = [_sum_known(piece, area, x, count), _sum_known(piece, area, y, count)[:, 1]]
    sums += [_sum_known(piece, area, values, count) for values in averaged.values()]
    labels = np.full(grid.shape, -1, dtype=np.int32)
    labels[inside] = piece
    runs = find_runs(labels)
    runs[:, 0] += task.window.row_off
    runs[:, 1:3] += task.window.col_off
    return Pieces(np.column_stack([key[first_cells] for key in keys]), np.column_stack(sums), runs)


@njit(cache=True, nogil=True)
def _sum_known(piece: np.ndarray, area: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each piece, the hectares that have a value and their weighted sum."""
    sums = np.zeros((count, 2))
    for cell in range(len(piece)):
        if not np.isnan(values[cell]):
            sums[piece[cell], 0] += area[cell]
            sums[piece[cell], 1] += area[cell] * values[cell]
    return sums


def map_keys(overlaid: Overlaid, values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    if overlaid.breaks:
        # Resampling can leave a value that equals a break a hair below it.
        breaks = np.array(overlaid.breaks)
        return np.where(missing, MISSING, np.digitize(values, breaks - 1e-9 * np.abs(breaks)))
    codes = np.where(missing, MISSING, values).astype(np.int64)
    fractional = values[~missing & (codes != values)]
    if len(fractional):
        raise InputError(
            f"{overlaid.name} should hold whole class codes, but holds {fractional[0]:g}. "
            "Was it resampled by averaging? Use the original, or give a numeric layer `breaks`."
        )
    return codes


def _distinct(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of the keys, and find a cell of each."""
    cells = len(keys[0])
    # Most cells repeat their left neighbour, and only the others need hashing.
    changes = np.zeros(cells, dtype=bool)
    changes[0] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    heads = np.flatnonzero(changes)
    combined = np.zeros(len(heads), dtype=np.int64)
    for key in keys:
        codes, values = pd.factorize(key[heads])
        combined, combinations = pd.factorize(combined * len(values) + codes)
    examples = np.empty(len(combinations), dtype=np.int64)
    examples[combined] = heads
    return np.repeat(combined, np.diff(heads, append=cells)), examples
