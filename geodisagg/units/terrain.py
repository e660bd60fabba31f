"""Slope from elevation."""

from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window
from scipy.ndimage import correlate1d

from geodisagg.io.rasters import Raster
from geodisagg.units import ground


@dataclass(frozen=True)
class Slope(Raster):
    """An elevation raster in metres, read as its slope in per cent on its own cells."""

    def read(self, window: Window) -> np.ndarray:
        padded = Window(window.col_off - 1, window.row_off - 1, window.width + 2, window.height + 2)
        return slope_percent(super().read(padded), *self._cell_metres(window))

    def _cell_metres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Width and height by row: in degrees and in Mercator they change with latitude."""
        a, b, _, d, e, _ = self.transform[:6]
        width, height = np.hypot(a, d), np.hypot(b, e)
        rows = window.row_off + np.arange(window.height) + 0.5
        x, y = self.position(window.col_off + window.width / 2, rows)
        top_to_bottom = self.position(self.columns / 2, np.linspace(0, self.rows, 3))
        unit = ground.nominal_scale(self.crs, *top_to_bottom)
        along_x, along_y = (unit, unit) if unit else ground.measured_scale(self.crs, x, y)
        return np.reshape(width * along_x, (-1, 1)), np.reshape(height * along_y, (-1, 1))


def slope_percent(elevation: np.ndarray, width: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Horn's (1981) slope of all but the outermost cells, from the neighbours that have data."""
    slope = 100 * np.hypot(_rise(elevation) / width, _rise(elevation.T).T / height)
    return np.where(np.isnan(elevation[1:-1, 1:-1]), np.nan, slope)


def _rise(elevation: np.ndarray) -> np.ndarray:
    steps = np.diff(elevation, axis=1)
    known = ~np.isnan(steps)

    def around(values: np.ndarray) -> np.ndarray:
        return correlate1d(values[:, :-1] + values[:, 1:], [1, 2, 1], axis=0)[1:-1]

    return around(np.where(known, steps, 0)) / np.maximum(around(known.astype(float)), 1)
