"""Plots of a result's tables."""

from base64 import b64encode
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError
from geodisagg.export.colours import complete_colours

_LEAST_NAMED = 0.01
_MOST_NAMED = 16
_MINOR_COLOUR = "#8c8c8c"


class Band(NamedTuple):
    shares: pd.Series
    label: str
    colour: str
    named: bool = True


def plot_curve(
    curve: pd.DataFrame, classes: pd.DataFrame, title: str = "", ax: Axes | None = None
) -> Axes:
    """Stack the shares of a response curve, as in Figures 5 to 7 of Kempen et al. (2005).

    Parameters
    ----------
    curve : DataFrame
        A layer's values x classes. The crops that never reach 1%, and any beyond the 16 largest,
        share one band.
    classes : DataFrame
        Indexed by class: ``label`` and ``colour``.
    title : str
    ax : Axes, optional
        By default, those of a new figure, which ``ax.figure.savefig`` writes.
    """
    if len(curve) < 2:
        raise InputError(
            f"The layer '{curve.index.name}' does not vary here, so there is no curve to plot. "
            "Choose another layer, region or cover."
        )
    bands = curve_bands(curve, classes)
    ax = ax or new_axes(8, 4.5)
    areas = stack_bands(bands, ax)
    add_legend(ax, [(area, band.label) for area, band in zip(areas, bands, strict=True)][::-1])
    ax.set_ylabel("Share of the land")
    ax.set_xlabel(str(curve.index.name), parse_math=False)
    ax.set_title(title, loc="left", parse_math=False)
    return ax


def curve_bands(curve: pd.DataFrame, classes: pd.DataFrame) -> list[Band]:
    """The bands of a response curve from the bottom up, ending with ``OTHER``."""
    classes = complete_colours(classes)
    peaks = curve.drop(columns=OTHER).max()
    largest = peaks[peaks >= _LEAST_NAMED].nlargest(_MOST_NAMED).index
    named, minor = [name for name in peaks.index if name in largest], peaks.index.drop(largest)
    if len(minor) == 1:
        named, minor = list(peaks.index), minor[:0]
    bands = [Band(curve[name], *classes.loc[name, ["label", "colour"]]) for name in [*named, OTHER]]
    if len(minor):
        label = f"{len(minor)} minor crops"
        bands.insert(-1, Band(curve[minor].sum(axis=1), label, _MINOR_COLOUR, named=False))
    return bands


def stack_bands(bands: list[Band], ax: Axes) -> Sequence[Artist]:
    shares, colours = [band.shares for band in bands], [band.colour for band in bands]
    values = shares[0].index
    areas = ax.stackplot(values, shares, colors=colours, edgecolor="white", linewidth=0.4)
    ax.set(xlim=(values[0], values[-1]), ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    return areas


def data_url(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{b64encode(image).decode()}"


def new_axes(width: float, height: float) -> Axes:
    """The axes of a figure that pyplot knows of, since a notebook shows only those."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()


def add_legend(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """A legend to the right of the axes."""
    handles = [handle for handle, _ in entries]
    legend = ax.legend(
        handles, [""] * len(handles), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    # Set apart, since a legend may drop a label that starts with "_", and reads "$" as a formula.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False, fontsize="small")
