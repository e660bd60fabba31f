"""Overlay maps on one window of the grid, and sum up the cells of each distinct combination."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from rasterio.windows import Window

from geodisagg.core.compiling import compiled
from geodisagg.errors import InputError
from geodisagg.units.grid import Grid
from geodisagg.units.maps import MISSING, Map, values_on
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
    keys, averaged = [region[inside].astype(np.int64)], {}
    found = values_on([overlaid.map for overlaid in others], grid, inside)
    for overlaid, values in zip(others, found, strict=True):
        if overlaid.splits:
            keys.append(map_keys(overlaid, values))
        if not overlaid.categorical:
            averaged[overlaid.name] = values
    x, y = grid.position(np.arange(grid.columns) + 0.5, np.arange(grid.rows) + 0.5)
    x, y = np.broadcast_to(x, grid.shape)[inside], np.repeat(y, inside.sum(axis=1))
    if task.tiles:
        keys += task.tiles.keys(x, y, keys[1], averaged)

    # Most cells repeat their left neighbour, so the rest of the work is done by runs.
    starts = _run_starts(keys, inside)
    heads = starts[:-1]
    piece, examples = _distinct([key[heads] for key in keys])
    sum_known = partial(_sum_known, piece, starts, len(examples), grid.cell_hectares()[inside])
    sums = [sum_known(x), sum_known(y)[:, 1], *map(sum_known, averaged.values())]
    row, column = np.divmod(np.flatnonzero(inside)[heads], grid.columns)
    row, column = row + task.window.row_off, column + task.window.col_off
    runs = np.stack([row, column, column + np.diff(starts), piece], axis=1, dtype=np.int32)
    piece_keys = np.column_stack([key[heads[examples]] for key in keys])
    return Pieces(piece_keys, np.column_stack(sums), runs)


def _run_starts(keys: list[np.ndarray], inside: np.ndarray) -> np.ndarray:
    """Where each run begins among the cells inside, and where the last one ends."""
    after_gap = np.ones(inside.shape, dtype=bool)
    after_gap[:, 1:] = ~inside[:, :-1]
    changes = np.append(after_gap[inside], True)
    for key in keys:
        changes[1:-1] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def _sum_known(
    piece: np.ndarray, starts: np.ndarray, count: int, area: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each piece, the hectares that have a value and their weighted sum."""
    sums = np.zeros((count, 2))
    _add_known(piece, starts, area, values, sums)
    return sums


@compiled()
def _add_known(
    piece: np.ndarray, starts: np.ndarray, area: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    for run in range(len(piece)):
        known, total = sums[piece[run], 0], sums[piece[run], 1]
        for cell in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            if not np.isnan(values[cell]):
                known += area[cell]
                total += area[cell] * values[cell]
        sums[piece[run], 0], sums[piece[run], 1] = known, total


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
    """Number the distinct combinations of the keys, and find an example of each."""
    combined, count = np.zeros(len(keys[0]), dtype=np.int64), 1
    for key in keys:
        low = int(key.min())
        span = int(key.max()) - low + 1
        if count * span >= 2**62:  # as with MISSING: only hashing makes room
            (combined, before), (key, values) = pd.factorize(combined), pd.factorize(key)
            count, low, span = len(before), 0, len(values)
        combined, count = combined * span + (key - low), count * span
    combined, combinations = pd.factorize(combined)
    examples = np.empty(len(combinations), dtype=np.int64)
    examples[combined] = np.arange(len(combined))
    return combined, examples
