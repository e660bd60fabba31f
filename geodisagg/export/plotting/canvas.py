"""The units as an image, whose cost does not grow with the number of polygons."""

from base64 import b64encode
from dataclasses import dataclass
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window

from geodisagg.export.contents import Contents
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

PIXELS = 1600
OUTLINE = "#33383d"


@dataclass(frozen=True)
class Canvas:
    """The units, resampled to a grid that is small enough to draw.

    ``rows`` holds each pixel's position in the table of units, or -1 where there is none.
    """

    grid: Grid
    rows: np.ndarray
    outlines: list[np.ndarray]

    @classmethod
    def of(cls, contents: Contents, pixels: int = PIXELS) -> Self:
        return cls.over(contents.footprints, contents._units.index, contents.regions, pixels)

    @classmethod
    def over(
        cls, footprints: Footprints, ids: pd.Index, borders: gpd.GeoSeries, pixels: int
    ) -> Self:
        """Each pixel takes the unit at its centre. The longer side has at most `pixels`."""
        runs, fine = footprints.runs, footprints.grid
        top, left = int(runs[0, 0]), int(runs[:, 1].min())
        height, width = int(runs[-1, 0]) + 1 - top, int(runs[:, 2].max()) - left
        step = max(1, height / pixels, width / pixels)
        down, across = centres(height, step), centres(width, step)
        painted = np.vstack(
            [footprints.paint(Window(left, top + row, width, 1))[0, across] for row in down]
        )
        rows = ids.get_indexer(painted.ravel()).reshape(painted.shape)
        size = fine.cell_width * width / len(across), fine.cell_height * height / len(down)
        grid = Grid(fine.crs, *fine.position(left, top), *size, len(across), len(down))

        regions = borders.geometry.to_crs(fine.crs).boundary.to_numpy()
        tolerance = step * fine.cell_width / 4
        lines = shapely.simplify(shapely.get_parts(regions), tolerance, preserve_topology=False)
        return cls(grid, rows, [shapely.get_coordinates(line) for line in lines])

    @property
    def aspect(self) -> float:
        """How much longer a step in y is on the ground than one in x."""
        along_x, along_y = ground.metres_per_unit(self.grid.crs, *self.grid.centre)
        return along_y / along_x

    @property
    def proportion(self) -> float:
        """The map's height over its width."""
        west, south, east, north = self.grid.bounds
        return self.aspect * (north - south) / (east - west)

    @property
    def line_points(self) -> float:
        """How wide to draw the outlines: thinner, the more there are."""
        return float(np.clip(4 / np.sqrt(1 + len(self.outlines)), 0.25, 0.7))


def centres(cells: int, step: float) -> np.ndarray:
    """The cell at the centre of each pixel, where a pixel is about `step` cells."""
    pixels = max(1, round(cells / step))
    return ((np.arange(pixels) + 0.5) * cells / pixels).astype(int)


def data_url(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{b64encode(image).decode()}"
