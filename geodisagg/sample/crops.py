"""The synthetic crops and what each prefers. The names are real; the preferences are invented."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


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
