"""The classes of a response curve, as bands to stack."""

from typing import NamedTuple

import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.export.colours import complete_colours

_LEAST_NAMED = 0.01
_MOST_NAMED = 16
_MINOR_COLOUR = "#8c8c8c"


class Band(NamedTuple):
    shares: pd.Series
    label: str
    colour: str
    named: bool = True


def curve_bands(curve: pd.DataFrame, classes: pd.DataFrame) -> list[Band]:
    """The bands of a response curve from the bottom up, ending with ``OTHER``."""
    classes = complete_colours(classes)
    peaks = curve.drop(columns=OTHER).max()
    largest = peaks[peaks >= _LEAST_NAMED].nlargest(_MOST_NAMED).index
    named, minor = [name for name in peaks.index if name in largest], peaks.index.drop(largest)
    if len(minor) == 1:
        named, minor = list(peaks.index), minor[:0]
    labels, colours = classes["label"], classes["colour"]
    bands = [Band(curve[name], labels[name], colours[name]) for name in [*named, OTHER]]
    if len(minor):
        label = f"{len(minor)} minor crops"
        bands.insert(-1, Band(curve[minor].sum(axis=1), label, _MINOR_COLOUR, named=False))
    return bands
