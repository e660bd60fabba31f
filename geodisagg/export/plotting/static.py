"""Maps and response curves in Matplotlib."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from geodisagg.errors import InputError
from geodisagg.export.contents import Contents
from geodisagg.export.plotting.bands import Band, curve_bands
from geodisagg.export.plotting.canvas import OUTLINE, Canvas
from geodisagg.export.plotting.themes import Theme, find_theme

_LEGEND_ROW_INCHES = 0.22


def _draw(canvas: Canvas, theme: Theme, ax: Axes) -> None:
    """The coloured units under the outlines of the regions."""
    west, south, east, north = canvas.grid.bounds
    ax.imshow(theme.paint(canvas.rows), extent=(west, east, south, north), aspect=canvas.aspect)
    outlines = LineCollection(canvas.outlines, colors=OUTLINE, linewidths=canvas.line_points)
    ax.add_collection(outlines, autolim=False)
    margin = 0.01 * max(east - west, north - south)
    ax.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin))
    ax.set_axis_off()


def plot_map(contents: Contents, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Map a class's share, a column of the units, or by default the dominant class."""
    theme, canvas = find_theme(contents, name), Canvas.of(contents)
    least_height = max(3, 1 + _LEGEND_ROW_INCHES * len(theme.legend))
    ax = ax or new_axes(8, float(np.clip(6 * canvas.proportion, least_height, 8)))
    _draw(canvas, theme, ax)
    ax.set_title(theme.title, loc="left", parse_math=False)
    if theme.scale is None:
        add_legend(ax, [(Patch(color=colour), label) for label, colour in theme.legend])
        return ax
    ax.figure.colorbar(
        ScalarMappable(
            Normalize(*theme.scale), LinearSegmentedColormap.from_list("", theme.gradient)
        ),
        ax=ax,
        shrink=0.6,
        extend="max" if theme.capped else "neither",
        format=PercentFormatter(1) if theme.percent else None,
    ).outline.set_visible(False)
    return ax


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
    areas = _stack_bands(bands, ax)
    add_legend(ax, [(area, band.label) for area, band in zip(areas, bands, strict=True)][::-1])
    ax.set_ylabel("Share of the land")
    ax.set_xlabel(str(curve.index.name), parse_math=False)
    ax.set_title(title, loc="left", parse_math=False)
    return ax


def _stack_bands(bands: list[Band], ax: Axes) -> Sequence[Artist]:
    shares, colours = [band.shares for band in bands], [band.colour for band in bands]
    values = shares[0].index
    areas = ax.stackplot(values, shares, colors=colours, edgecolor="white", linewidth=0.4)
    ax.set(xlim=(values[0], values[-1]), ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    return areas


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
