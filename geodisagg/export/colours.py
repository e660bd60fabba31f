"""A colour for every class."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgb

from geodisagg.errors import InputError

REST_COLOUR = "#d9d9d9"
# The eye is most sensitive to green and least to red.
CHANNEL_WEIGHTS = np.array([2.0, 4.0, 3.0])


def complete_colours(classes: pd.DataFrame) -> pd.DataFrame:
    """A copy of ``classes`` in which every class has a ``colour``, written as ``#rrggbb``.

    Given colours are kept. ``OTHER`` is light grey, and each remaining class gets the colour that
    is farthest from all those in use.
    """
    given = classes["colour"].dropna() if "colour" in classes else {}
    colours = {name: _as_hex(name, colour) for name, colour in given.items() if colour != ""}
    if "OTHER" in classes.index:
        colours.setdefault("OTHER", REST_COLOUR)
    missing = [name for name in classes.index if name not in colours]
    colours.update(zip(missing, _distinct(len(missing), list(colours.values())), strict=True))
    return classes.assign(colour=[colours[name] for name in classes.index])


def _as_hex(name: object, colour: str) -> str:
    try:
        return to_hex(colour)
    except ValueError:
        raise InputError(
            f"Class '{name}' has the colour '{colour}', which is unknown. Write it like '#e6b800'."
        ) from None


def _distinct(count: int, taken: list[str]) -> list[str]:
    hues = np.linspace(0, 1, max(36, count), endpoint=False)
    palette = hsv_to_rgb(list(product(hues, (0.75, 0.55, 0.35), (0.9, 0.72, 0.55))))

    def distance(colour: str) -> np.ndarray:
        return (palette - to_rgb(colour)) ** 2 @ CHANNEL_WEIGHTS

    nearest = np.min([distance(colour) for colour in ["white", *taken]], axis=0)
    chosen = []
    for _ in range(count):
        chosen.append(to_hex(palette[nearest.argmax()]))
        nearest = np.minimum(nearest, distance(chosen[-1]))
    return chosen
