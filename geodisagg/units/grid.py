"""The north-up grid that all maps are overlaid on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy
from affine import Affine
from rasterio.windows import Window

from geodisagg.io import longitudes
from geodisagg.units import ground

WINDOW_SIDE = 1024
_EDGE_NOISE = 2e-3

Bounds = tuple[float, float, float, float]
Position = TypeVar("Position", float, np.ndarray)


@dataclass(frozen=True)
class Grid:
    """A north-up grid. ``crs`` is WKT; the corner and cell sizes are in its units."""

    crs: str
    west: float
    north: float
    cell_width: float
    cell_height: float
    columns: int
    rows: int

    @property
    def transform(self) -> Affine:
        return Affine(self.cell_width, 0, self.west, 0, -self.cell_height, self.north)

    @property
    def profile(self) -> dict[str, object]:
        """The arguments with which rasterio writes a tiled GeoTIFF on this grid."""
        size = {"width": self.columns, "height": self.rows}
        return {
            "driver": "GTiff",
            "tiled": True,
            "crs": self.crs,
            "transform": self.transform,
            **size,
        }

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def bounds(self) -> Bounds:
        east, south = self.position(self.columns, self.rows)
        return self.west, south, east, self.north

    @property
    def centre(self) -> tuple[float, float]:
        return self.position(self.columns / 2, self.rows / 2)

    @property
    def metric_crs(self) -> str:
        """The CRS in which distances between units and points are measured."""
        return ground.metric_crs(self.crs, *self.centre)

    @property
    def cell_metres(self) -> float:
        """The side of a square as large as the central cell."""
        along_x, along_y = ground.metres_per_unit(self.crs, *self.centre)
        return math.sqrt(self.cell_width * along_x * self.cell_height * along_y)

    def position(self, column: Position, row: Position) -> tuple[Position, Position]:
        """The x and y of a place given in columns and rows from the north-west corner."""
        return self.west + column * self.cell_width, self.north - row * self.cell_height

    def place(self, x: Position, y: Position) -> tuple[Position, Position]:
        """The inverse of `position`."""
        return (x - self.west) / self.cell_width, (self.north - y) / self.cell_height

    def own_x(self, x: np.ndarray) -> np.ndarray:
        """Positions along x. Longitudes are numbered as the grid's, which may run past 180."""
        return longitudes.wrapped(x, self.centre[0]) if longitudes.in_degrees(self.crs) else x

    def part(self, window: Window) -> "Grid":
        """The grid of a window, which may reach beyond this one."""
        west, north = self.position(window.col_off, window.row_off)
        return replace(self, west=west, north=north, columns=window.width, rows=window.height)

    def window_around(self, bounds: Bounds) -> Window:
        """The smallest window of whole cells that holds the bounds."""
        left, top = self.place(bounds[0], bounds[3])
        right, bottom = self.place(bounds[2], bounds[1])
        noise = 1e-6
        column, row = math.floor(left + noise), math.floor(top + noise)
        width, height = math.ceil(right - noise) - column, math.ceil(bottom - noise) - row
        return Window(column, row, max(width, 1), max(height, 1))

    def windows(self, within: Window | None = None) -> Iterator[Window]:
        """Windows small enough to hold in memory that tile the grid, or a part of it."""
        whole = within or Window(0, 0, self.columns, self.rows)
        bottom, right = whole.row_off + whole.height, whole.col_off + whole.width
        for row in range(whole.row_off, bottom, WINDOW_SIDE):
            for column in range(whole.col_off, right, WINDOW_SIDE):
                yield Window(
                    column, row, min(WINDOW_SIDE, right - column), min(WINDOW_SIDE, bottom - row)
                )

    def cell_hectares(self) -> np.ndarray:
        """The true area of every cell: measured on a coarse lattice, since it varies smoothly."""
        rows, columns = np.linspace(0, self.rows, 9), np.linspace(0, self.columns, 9)
        area = self._measured_hectares(*np.meshgrid(columns, rows))
        nominal = self.cell_width * self.cell_height / ground.SQUARE_METRES_PER_HECTARE
        if np.allclose(area, nominal, rtol=1e-6, atol=0):
            return np.broadcast_to(nominal, self.shape)
        spline = scipy.interpolate.RectBivariateSpline(rows, columns, area)
        return spline(np.arange(self.rows) + 0.5, np.arange(self.columns) + 0.5)

    def _measured_hectares(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        x, y = self.position(column, row)
        area = ground.square_metres(self.crs, x, y, self.cell_width, self.cell_height)
        return area / ground.SQUARE_METRES_PER_HECTARE


def snapped(place: np.ndarray) -> np.ndarray:
    """Places in rows or columns, with those within rounding noise of a cell's edge put on it.

    Survey points often sit exactly on an edge, and must not change sides with the last digit.
    """
    edge = np.round(place)
    return np.where(np.isclose(place, edge, rtol=0, atol=_EDGE_NOISE), edge, place)


def cell_index(place: np.ndarray) -> np.ndarray:
    """The row or column that holds each place; -1 for a place that is on no grid."""
    return np.floor(np.where(np.abs(place) < 2**31, snapped(place), -1)).astype(np.int64)
