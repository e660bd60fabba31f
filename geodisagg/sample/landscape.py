"""The synthetic landscape: a square grid with a coast, a river, hills, rainfall and soil."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine, features
from scipy import ndimage
from scipy.spatial import KDTree

CRS = "EPSG:3035"
WEST, NORTH = 3_100_000, 2_700_000  # open sea in the Bay of Biscay, so no real place is implied

RAINFALL_RESOLUTION = 1000
SOIL_UNIT_KM2 = 90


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


@dataclass(frozen=True)
class Landscape:
    """Rasters on ``frame``, except for ``rainfall``, which has its own."""

    frame: Frame
    land: NDArray
    inland_km: NDArray
    river_km: NDArray
    elevation: NDArray
    slope: NDArray
    rainfall_frame: Frame
    rainfall: NDArray
    soil: gpd.GeoDataFrame

    def conditions(self, positions: NDArray) -> dict[str, NDArray]:
        """What a farmer finds at each position."""
        cells = self.frame.cells(positions)
        soil_unit = self.frame.burn(self.soil.geometry)[cells]
        return {
            "elevation": self.elevation[cells],
            "slope": self.slope[cells],
            "rainfall": self.rainfall[self.rainfall_frame.cells(positions)],
            "clay": self.soil["clay"]
            .reindex(soil_unit)
            .fillna(self.soil["clay"].mean())
            .to_numpy(),
            "inland_km": self.inland_km[cells],
            "river_km": self.river_km[cells],
        }


def draw_landscape(frame: Frame, rng: np.random.Generator) -> Landscape:
    """Land that rises from a coast in the south-west, cut by a river from the north-east."""
    river_km = _distance_to_river(frame, rng)
    land = _land(frame, river_km, rng)
    inland_km = ndimage.distance_transform_edt(land) * frame.resolution / 1000
    elevation = _elevation(frame, inland_km, river_km, rng)
    slope = 100 * np.hypot(*np.gradient(elevation, frame.resolution))
    rainfall_frame = Frame(frame.size_km, RAINFALL_RESOLUTION)
    heights = elevation[frame.cells(rainfall_frame.positions())]
    rainfall = 620 + 0.55 * ndimage.gaussian_filter(heights, 3) + 70 * rainfall_frame.noise(rng, 15)
    soil = _soil(frame, river_km, rng)
    return Landscape(
        frame, land, inland_km, river_km, elevation, slope, rainfall_frame, rainfall.round(), soil
    )


def _distance_to_river(frame: Frame, rng: np.random.Generator) -> NDArray:
    size = frame.size_km
    east = np.linspace(0, size, 8 * frame.shape[0])
    phases = rng.uniform(0, 2 * np.pi, 3)
    south = (
        0.74 * size
        - 0.5 * east
        + 0.06 * size * np.sin(9 * east / size + phases[0])
        + 1.1 * np.sin(east / 2.3 + phases[1])
        + 0.5 * np.sin(east / 0.9 + phases[2])
    )
    dry = np.ones(frame.shape, dtype=bool)
    dry[frame.cells(np.column_stack([east, south]))] = False
    return ndimage.distance_transform_edt(dry) * frame.resolution / 1000


def _land(frame: Frame, river_km: NDArray, rng: np.random.Generator) -> NDArray:
    """One piece of land, with an estuary where the river meets the sea."""
    east, south = frame.axis / frame.size_km, frame.axis[:, None] / frame.size_km
    shore = 0.07 + 0.22 * south**2 + 0.035 * frame.noise(rng, frame.size_km / 9, octaves=4)
    pieces, _ = ndimage.label(east > shore + 0.07 * np.exp(-river_km / 1.5))
    mainland = 1 + np.bincount(pieces.ravel())[1:].argmax()
    return ndimage.binary_fill_holes(pieces == mainland)


def _elevation(
    frame: Frame, inland_km: NDArray, river_km: NDArray, rng: np.random.Generator
) -> NDArray:
    inland = inland_km / frame.size_km
    valley = 1 - np.exp(-((river_km / (0.17 * frame.size_km)) ** 2))
    ridges = np.exp(-np.abs(frame.noise(rng, 7, octaves=4)))
    massifs = 1 + 0.45 * np.tanh(frame.noise(rng, 14))
    hills = np.tanh(3 * inland) * (0.04 + valley) * massifs * (150 + 680 * ridges)
    return np.round(130 * inland + hills)


def _soil(frame: Frame, river_km: NDArray, rng: np.random.Generator) -> gpd.GeoDataFrame:
    """Irregular soil units, with more clay near the river."""
    centres = rng.uniform(0, frame.size_km, (3 + int(frame.size_km**2 / SOIL_UNIT_KM2), 2))
    nearest = KDTree(centres).query(bent_positions(frame, rng, 3))[1]
    alluvium = np.exp(-river_km[frame.cells(centres)] / 8)
    clay = (20 + 18 * alluvium + rng.normal(0, 8, len(centres))).clip(4, 58).round().astype(int)
    shapes = frame.trace(nearest + 1)
    return gpd.GeoDataFrame({"clay": clay[shapes.index - 1]}, index=shapes.index, geometry=shapes)


def bent_positions(frame: Frame, rng: np.random.Generator, reach_km: float) -> NDArray:
    """The cells' positions, displaced smoothly so that straight borders come out winding."""
    shifts = [frame.noise(rng, reach_km, octaves=2) for _ in "xy"]
    return frame.positions() + 0.25 * reach_km * np.stack(shifts, axis=-1)
