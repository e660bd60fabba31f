"""A colour and a label for every class."""

import re
from colorsys import hsv_to_rgb
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError
from geodisagg.export.gradients import as_bytes, as_hex

REST_COLOUR = "#d9d9d9"
# The eye is most sensitive to green and least to red.
CHANNEL_WEIGHTS = np.array([2.0, 4.0, 3.0])
CUSTOMARY_COLOURS = {
    "forests?|wood(land)?s?": ("#2e7d3e", "#14502a", "#5fa35a", "#3f6f5a"),
    "grass(land)?s?|pastures?|meadows?": ("#a9d98b", "#cde8a8", "#82c46c"),
    "(shrub|scrub|heath)(land)?s?": ("#b5b071", "#8f8c52"),
    "water|lakes?|rivers?": ("#7db8e8", "#4a8ccc"),
    "urban|built|artificial|settlements?": ("#c8323c", "#8c2028"),
    "wheat": ("#f2d16b", "#d9952b"),
    "maize|corn": ("#ffd500", "#e0b400"),
    "rice|paddy": ("#35b6d9", "#1f86a6"),
    "olives?": ("#5f6f1f",),
    "vines?|vineyards?|grapes?": ("#73308f", "#a060b8"),
    "arable|crop(land)?s?|cereals?": ("#f0e08c", "#d9b860"),
}
"""The shades that map readers expect of a class with one of these words in its name."""


def complete_colours(classes: pd.DataFrame) -> pd.DataFrame:
    """A copy of ``classes`` in which every class has a ``colour``, written as ``#rrggbb``.

    Given colours are kept. ``OTHER`` is light grey, a name such as "forest" or "rice" gets its
    customary colour, and each remaining class the one that is farthest from all those in use.
    """
    colours = {name: _given(name, colour) for name, colour in _known(classes, "colour").items()}
    if OTHER in classes.index:
        colours.setdefault(OTHER, REST_COLOUR)
    for name in classes.index:
        if name not in colours and (free := _customary(name, set(colours.values()))):
            colours[name] = free[0]
    missing = [name for name in classes.index if name not in colours]
    colours.update(zip(missing, _distinct(len(missing), list(colours.values())), strict=True))
    return classes.assign(colour=[colours[name] for name in classes.index])


def _given(name: object, colour: str) -> str:
    if isinstance(colour, str) and re.fullmatch("#[0-9a-fA-F]{6}", colour):
        return colour.lower()
    from matplotlib.colors import to_hex  # Slow to import, and few legends name their colours.

    try:
        return to_hex(colour)
    except ValueError:
        raise InputError(
            f"Class '{name}' has the colour '{colour}', which is unknown. Write it like '#e6b800'."
        ) from None


def _customary(name: object, taken: set[str]) -> list[str]:
    words = re.findall(r"[^\W\d_]+", str(name).casefold())
    for pattern, shades in CUSTOMARY_COLOURS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return [shade for shade in shades if shade not in taken]
    return []


def _distinct(count: int, taken: list[str]) -> list[str]:
    if not count:
        return []
    hues = np.linspace(0, 1, max(36, count), endpoint=False).tolist()
    tones = product(hues, (0.65, 0.5, 0.35), (0.9, 0.72, 0.55))
    palette = np.array([hsv_to_rgb(*tone) for tone in tones])
    names = as_hex(np.round(255 * palette).astype(np.uint8))

    def distance(colour: str) -> np.ndarray:
        return (palette - as_bytes([colour]) / 255) ** 2 @ CHANNEL_WEIGHTS

    nearest = np.min([distance(colour) for colour in ["#ffffff", *taken]], axis=0)
    chosen = []
    for _ in range(count):
        chosen.append(names[nearest.argmax()])
        nearest = np.minimum(nearest, distance(chosen[-1]))
    return chosen


def class_labels(classes: pd.DataFrame) -> dict[object, str]:
    given = _known(classes, "label")
    return {name: str(given.get(name) or name) for name in classes.index.tolist()}


def _known(classes: pd.DataFrame, column: str) -> dict[Any, Any]:
    cells = (
        zip(classes.index.tolist(), classes[column].tolist(), strict=True)
        if column in classes
        else ()
    )
    return {name: cell for name, cell in cells if pd.notna(cell) and cell != ""}
