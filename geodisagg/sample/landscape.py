"""The natural conditions: a coast, a river valley, hills, rainfall and soil."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from geodisagg.sample.frame import Frame

RAINFALL_RESOLUTION = 1000
SOIL_UNIT_KM2 = 90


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
