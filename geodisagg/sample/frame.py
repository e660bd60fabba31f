"""The square of cells that the synthetic landscape is drawn on."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine, features

CRS = "EPSG:3035"
WEST, NORTH = 3_100_000, 2_700_000  # open sea in the Bay of Biscay, so no real place is implied


@dataclass(frozen=True)
class Frame:
    """A square grid. Positions are kilometres east and south of its north-west corner."""

    size_km: float
    resolution: float

    @property
    def shape(self) -> tuple[int, int]:
        side = int(np.ceil(self.size_km * 1000 / self.resolution))
        return side, side

    @property
    def transform(self) -> Affine:
        return Affine(self.resolution, 0, WEST, 0, -self.resolution, NORTH)

    @property
    def axis(self) -> NDArray:
        """The positions of the cells' centres along either side."""
        return (np.arange(self.shape[0]) + 0.5) * self.resolution / 1000

    def positions(self) -> NDArray:
        """East and south of every cell's centre: rows x columns x 2."""
        return np.stack(np.meshgrid(self.axis, self.axis), axis=-1)

    def cells(self, positions: NDArray) -> tuple[NDArray, NDArray]:
        """Row and column of each position. A corner belongs to the cell south-east of it."""
        index = (positions * 1000 // self.resolution).astype(int).clip(0, self.shape[0] - 1)
        return index[..., 1], index[..., 0]

    def noise(self, rng: np.random.Generator, reach_km: float, octaves: int = 1) -> NDArray:
        """A smooth Gaussian surface of unit variance, the same at every resolution.

        Each further octave adds detail of half the reach and half the height.
        """
        heights = 0.5 ** np.arange(octaves)
        surface = np.zeros(self.shape)
        for height in heights:
            spacing = reach_km * height
            knots = np.arange(-2, self.size_km / spacing + 3)
            kernel = np.exp(-((self.axis[:, None] / spacing - knots) ** 2))
            kernel[kernel < 1e-12] = 0  # subnormal numbers would slow the products down
            kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
            surface += height * kernel @ rng.standard_normal((len(knots),) * 2) @ kernel.T
        return surface / np.linalg.norm(heights)

    def trace(self, labels: NDArray) -> gpd.GeoSeries:
        """One simplified shape per positive label. Neighbours share their borders exactly."""
        parts: dict[int, list[shapely.Geometry]] = {}
        for outline, label in features.shapes(labels.astype("int32"), mask=labels > 0):
            parts.setdefault(int(label), []).append(shapely.geometry.shape(outline))
        index = sorted(parts)
        # A vertex at every cell corner gives neighbours the same vertices along a border.
        stepped = shapely.segmentize([shapely.MultiPolygon(parts[label]) for label in index], 1)
        smooth = shapely.coverage_simplify(shapely.transform(stepped, np.round), tolerance=2)
        placed = shapely.transform(smooth, lambda corners: to_metres(corners * self.resolution))
        return gpd.GeoSeries(placed, index=index, crs=CRS)

    def burn(self, shapes: gpd.GeoSeries) -> NDArray:
        """The label of the shape at each cell's centre, or 0."""
        labelled = zip(shapes, shapes.index, strict=True)
        return features.rasterize(labelled, self.shape, transform=self.transform, dtype="int32")


def to_metres(offsets: NDArray) -> NDArray:
    """Whole-metre map coordinates of offsets in metres east and south of the corner."""
    return np.round([WEST, NORTH] + offsets * [1, -1])
