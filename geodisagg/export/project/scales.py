"""Round breaks that suit a map's values, and the colours between them."""

from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike

Range = tuple[float, float, str, str]
"""The lower end, upper end, label and colour of a legend entry."""

NEXT_TO_NOTHING = "#f0f0f0"
MASS_QUANTILES = (0.02, 0.1, 0.25, 0.45, 0.65, 0.82, 0.95)
ROUND_NUMBERS = np.outer(10.0 ** np.arange(-6, 10), [1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9]).ravel()
ERROR_STEPS = (0.2, 0.5, 1.0)
MISPLACED_BREAKS = [0.05, 0.1, 0.15, 0.2, 0.3, 0.5]
UNBOUNDED = 1e15


def fraction_ranges(values: ArrayLike, area: ArrayLike, ramp: str) -> list[Range]:
    """Ranges from 0 to 1, cut at quantiles of value x area.

    Most units hold next to none of a crop. Weighing them by its hectares spends the colours where
    it grows, and the grey first range holds under 2% of it.
    """
    values = np.asarray(values, float)
    mass = values * np.asarray(area, float)
    held = mass > 0
    if not held.any():
        return [(0.0, 1.0, "0%", NEXT_TO_NOTHING)]
    running = np.bincount(np.searchsorted(ROUND_NUMBERS, values[held]), mass[held]).cumsum()
    # Rounded down, so that a class with one share everywhere is not all grey.
    below = np.searchsorted(running, running[-1] * np.array(MASS_QUANTILES)) - 1
    breaks = ROUND_NUMBERS[np.unique(below.clip(0))].tolist()
    shades = colormaps[ramp](np.linspace(0.95, 0.15, len(breaks))[::-1])
    return _percent_ranges(breaks, [NEXT_TO_NOTHING, *map(to_hex, shades)], 1.0 + 1e-6)


def misplaced_ranges() -> list[Range]:
    """The same for every result, so that two can be compared."""
    shades = colormaps["OrRd"](np.linspace(0.05, 0.95, len(MISPLACED_BREAKS) + 1))
    return _percent_ranges(MISPLACED_BREAKS, list(map(to_hex, shades)), UNBOUNDED)


def error_ranges(errors: ArrayLike) -> list[Range]:
    """Ranges of hectares that mirror each other about zero: red for too few, blue for too many."""
    sizes = np.abs(np.asarray(errors, float))
    sizes = sizes[sizes > 0]
    large = max(float(np.quantile(sizes, 0.9)) if len(sizes) else 0.0, 10.0)
    steps = [round(_round(large * part)) for part in ERROR_STEPS]
    sides = [f"{low:,} to {high:,} ha" for low, high in pairwise(steps)]
    sides.append(f"over {steps[-1]:,} ha")
    labels = [f"{side} too few" for side in reversed(sides)]
    labels += [f"within {steps[0]:,} ha", *(f"{side} too many" for side in sides)]
    ends = [-UNBOUNDED, *(-step for step in reversed(steps)), *steps, UNBOUNDED]
    shades = colormaps["RdBu"](np.linspace(0.1, 0.9, len(labels)))
    return _ranges(ends, labels, list(map(to_hex, shades)))


def _round(value: float) -> float:
    return float(ROUND_NUMBERS[np.abs(np.log(ROUND_NUMBERS / value)).argmin()])


def _percent_ranges(breaks: list[float], colours: list[str], top: float) -> list[Range]:
    texts = [f"{100 * cut:g}" for cut in breaks]
    between = [f"{low} to {high}%" for low, high in pairwise(texts)]
    labels = [f"up to {texts[0]}%", *between, f"over {texts[-1]}%"]
    return _ranges([0.0, *breaks, top], labels, colours)


def _ranges(ends: list[float], labels: list[str], colours: list[str]) -> list[Range]:
    return [
        (float(f"{lower:.9g}"), float(f"{upper:.9g}"), label, colour)
        for (lower, upper), label, colour in zip(pairwise(ends), labels, colours, strict=True)
    ]
