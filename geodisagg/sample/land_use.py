"""Fields, the CORINE cover they lie in, and the crop that each truly grows."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geodisagg.sample.crops import Crop
from geodisagg.sample.frame import Frame
from geodisagg.sample.landscape import Landscape

FIELDS_PER_KM2 = 5
KM2_PER_TOWN = 260

TOWN, ARABLE, VINEYARD, ORCHARD, OLIVE_GROVE, PASTURE, MOSAIC = 112, 211, 221, 222, 223, 231, 242
BROADLEAVES, CONIFERS, HEATH, MARSH, RIVER, SEA = 311, 312, 322, 411, 511, 523

# Each agricultural cover's log-odds for the kinds of crop. "none" is hedges, yards and copses.
KINDS = ["none", "annual", "grass", "vine", "olive", "fruit"]
AFFINITY = {
    ARABLE: [-0.8, 3.4, 0.6, -1.0, -1.5, -1.0],
    VINEYARD: [-0.8, 0.4, -0.5, 2.6, 0.5, -0.3],
    ORCHARD: [-0.8, 0.8, 0.0, 0.0, -0.5, 2.8],
    OLIVE_GROVE: [-0.8, 0.2, -0.5, 0.3, 2.6, -0.5],
    PASTURE: [-0.4, 0.9, 2.6, -2.0, -2.5, -1.5],
    MOSAIC: [-0.2, 2.0, 1.3, 0.6, 0.4, 0.6],
}


@dataclass(frozen=True)
class Fields:
    """The field of every cell, and the position and conditions of every field."""

    of_cell: NDArray
    positions: NDArray
    conditions: dict[str, NDArray]

    def noise(self, frame: Frame, rng: np.random.Generator, reach_km: float) -> NDArray:
        """A smooth effect on the fields that no layer records."""
        coarse = Frame(frame.size_km, 200 * reach_km)
        return coarse.noise(rng, reach_km, octaves=2)[coarse.cells(self.positions)]


def draw_fields(landscape: Landscape, rng: np.random.Generator) -> Fields:
    frame = landscape.frame
    positions = rng.uniform(0, frame.size_km, (int(FIELDS_PER_KM2 * frame.size_km**2), 2))
    # Chebyshev distance gives fields straight sides that run mostly along the axes.
    of_cell = KDTree(positions).query(frame.positions(), p=np.inf)[1]
    return Fields(of_cell, positions, landscape.conditions(positions))


def draw_cover(landscape: Landscape, fields: Fields, rng: np.random.Generator) -> NDArray:
    """The CORINE code of every cell."""
    frame = landscape.frame
    scores = _cover_scores(fields.conditions)
    patchy = [score + 0.55 * fields.noise(frame, rng, 1.8) for score in scores.values()]
    of_field = np.array(list(scores), dtype="uint16")[np.argmax(patchy, axis=0)]
    of_field[_in_town(frame, fields, rng)] = TOWN
    cover = of_field[fields.of_cell]
    cover[landscape.river_km < 0.15] = RIVER
    cover[~landscape.land] = SEA
    return cover


def _cover_scores(conditions: dict[str, NDArray]) -> dict[int, NDArray]:
    height, slope, inland = conditions["elevation"], conditions["slope"], conditions["inland_km"]
    riverside = np.exp(-conditions["river_km"] / 2.5)

    def belt(centre: float, width: float) -> NDArray:
        return -(((height - centre) / width) ** 2)

    return {
        ARABLE: 1.4 + belt(100, 330) - 0.1 * slope,
        VINEYARD: 0.35 + belt(230, 140) + 0.03 * slope,
        ORCHARD: 0.1 + belt(110, 150) + 0.8 * riverside,
        OLIVE_GROVE: 1.3 + belt(170, 200) - inland / 18,
        PASTURE: 0.9 + belt(500, 260) - 0.03 * slope,
        MOSAIC: 0.6 + belt(260, 300),
        BROADLEAVES: 0.1 + belt(480, 550) + 0.05 * slope,
        CONIFERS: 0.7 + belt(800, 240) + 0.03 * slope,
        HEATH: (height - 880) / 110,
        MARSH: 3.5 * riverside - inland / 3 - height / 40,
    }


def _in_town(frame: Frame, fields: Fields, rng: np.random.Generator) -> NDArray:
    """Towns of Zipf-like sizes, most of them low down or by the river."""
    conditions = fields.conditions
    appeal = np.exp(-conditions["elevation"] / 250) + 3 * np.exp(-conditions["river_km"])
    appeal[conditions["inland_km"] == 0] = 0
    count = 1 + int(frame.size_km**2 / KM2_PER_TOWN)
    centres = fields.positions[rng.choice(len(appeal), count, p=appeal / appeal.sum())]
    radii = 0.55 * np.sqrt(count / np.arange(1, count + 1))
    distance, town = KDTree(centres).query(fields.positions)
    return distance < radii[town] * (1 + 0.25 * fields.noise(frame, rng, 1))


def draw_truth(
    frame: Frame, fields: Fields, cover: NDArray, crops: list[Crop], rng: np.random.Generator
) -> NDArray:
    """The class of every cell: 0 for no crop, else the crop's number counted from 1.

    Each field draws from a multinomial logit in its cover, its conditions and smooth effects.
    """
    farmed = np.isin(cover, list(AFFINITY))
    field_cover = np.full(len(fields.positions), ARABLE)
    field_cover[fields.of_cell[farmed]] = cover[farmed]
    table = np.array(list(AFFINITY.values()))[np.searchsorted(list(AFFINITY), field_cover)]
    affinity = dict(zip(KINDS, table.T, strict=True))
    rivals = Counter(crop.kind for crop in crops)

    best = affinity["none"] + rng.gumbel(size=len(table))
    choice = np.zeros(len(table), dtype="uint8")
    for number, crop in enumerate(crops, start=1):
        utility = (
            affinity[crop.kind]
            - np.log(rivals[crop.kind])
            + crop.suitability(fields.conditions)
            + 0.8 * fields.noise(frame, rng, 9)
            + rng.gumbel(size=len(table))
        )
        choice[utility > best] = number
        best = np.maximum(best, utility)
    return choice[fields.of_cell] * farmed
