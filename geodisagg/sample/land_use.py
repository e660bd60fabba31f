"""Synthetic fields, the CORINE cover they lie in, and the crop that each grows.

The crops' names are real; their preferences are invented.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geodisagg.sample.landscape import Frame, Landscape

MINOR_CROPS = {
    "DWHE": "B12",
    "RAPE": "B32",
    "SUGB": "B22",
    "OATS": "B15",
    "RYEM": "B14",
    "PULS": "B41",
    "SOYA": "B33",
    "PARI": "B17",
    "OCER": "B18",
    "OVEG": "B43",
    "TOMA": "B42",
    "ROOF": "B23",
    "TEXT": "B35",
    "TOBA": "B36",
    "OIND": "B37",
    "FLOW": "B44",
    "CITR": "B76",
    "NURS": "B83",
    "OCRO": "B84",
}
MINOR_PERMANENT_CROPS = {"CITR", "NURS", "OCRO"}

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


class Crop(NamedTuple):
    """A class, its LUCAS code if it has one, and the conditions in which it does best."""

    name: str
    lucas: str | None
    kind: str
    elevation: float
    rainfall: float
    clay: float
    per_slope: float

    def suitability(self, conditions: dict[str, NDArray]) -> NDArray:
        """Log-odds that fall away on both sides of each optimum."""
        misfit = (
            ((conditions["elevation"] - self.elevation) / 260) ** 2
            + ((conditions["rainfall"] - self.rainfall) / 260) ** 2
            + ((conditions["clay"] - self.clay) / 16) ** 2
        )
        return self.per_slope * np.minimum(conditions["slope"], 12) - 1.5 * np.log1p(misfit)


MAIN_CROPS = [
    Crop("SWHE", "B11", "annual", 150, 720, 32, -0.04),
    Crop("GRAS", "E20", "grass", 550, 950, 28, 0.05),
    Crop("MAIZ", "B16", "annual", 40, 720, 36, -0.25),
    Crop("BARL", "B13", "annual", 400, 820, 18, 0.0),
    Crop("TWIN", "B82", "vine", 200, 700, 18, 0.08),
    Crop("SUNF", "B31", "annual", 120, 560, 26, -0.08),
    Crop("OFAR", "B52", "annual", 420, 900, 32, -0.02),
    Crop("OLIV", "B81", "olive", 120, 560, 16, 0.08),
    Crop("FRUI", "B71", "fruit", 120, 760, 26, -0.03),
    Crop("POTA", "B21", "annual", 80, 760, 6, -0.2),
]


def choose_crops(count: int, rng: np.random.Generator) -> list[Crop]:
    """The main crops, then the minor ones, then numbered ones that LUCAS has no code for."""
    crops = MAIN_CROPS[:count]
    named = len(MAIN_CROPS) + len(MINOR_CROPS)
    names = [*MINOR_CROPS, *(f"CROP{number + 1:03}" for number in range(named, count))]
    for name in names[: count - len(crops)]:
        kind = "fruit" if name in MINOR_PERMANENT_CROPS else "annual"
        preferences = rng.uniform([0, 550, 8, -0.2], [450, 900, 42, 0.03])
        crops.append(Crop(name, MINOR_CROPS.get(name), kind, *preferences))
    return crops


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
