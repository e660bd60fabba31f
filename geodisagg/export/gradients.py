"""Colours along a gradient. Matplotlib gives the same, but is slow to import."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

Gradient = Sequence[str]
"""Evenly spaced colours, written as ``#rrggbb``."""

_LEVELS = 256


def _scheme(digits: str) -> Gradient:
    return tuple(f"#{colour}" for colour in digits.split())


# Schemes of ColorBrewer, by Cynthia Brewer.
YELLOW_BLUE = _scheme("ffffd9 edf8b1 c7e9b4 7fcdbb 41b6c4 1d91c0 225ea8 253494 081d58")
PINK_PURPLE = _scheme("fff7f3 fde0dd fcc5c0 fa9fb5 f768a1 dd3497 ae017e 7a0177 49006a")
YELLOW_BROWN = _scheme("ffffe5 fff7bc fee391 fec44f fe9929 ec7014 cc4c02 993404 662506")
ORANGE_RED = _scheme("fff7ec fee8c8 fdd49e fdbb84 fc8d59 ef6548 d7301f b30000 7f0000")
RED_BLUE = _scheme("67001f b2182b d6604d f4a582 fddbc7 f7f7f7 d1e5f0 92c5de 4393c3 2166ac 053061")


def as_bytes(colours: Iterable[str]) -> np.ndarray:
    """Colours x red, green and blue."""
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours], np.uint8)


def as_hex(channels: np.ndarray) -> list[str]:
    """The reverse of `as_bytes`."""
    return [f"#{colour.tobytes().hex()}" for colour in channels]


def along(gradient: Gradient, places: ArrayLike) -> np.ndarray:
    """The colours `as_bytes` at places from 0 to 1. Those beyond get the nearer end's."""
    levels, stops = np.linspace(0, 1, _LEVELS), np.linspace(0, 1, len(gradient))
    table = np.column_stack([np.interp(levels, stops, channel) for channel in as_bytes(gradient).T])
    level = np.clip(np.multiply(places, _LEVELS), 0, _LEVELS - 1).astype(np.intp)
    return table.round().astype(np.uint8).take(level, axis=0)


def shades(gradient: Gradient, first: float, last: float, count: int) -> list[str]:
    """So many colours, evenly from one place to another."""
    return as_hex(along(gradient, np.linspace(first, last, count)))
