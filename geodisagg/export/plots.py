"""Plots of a result's tables."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from geodisagg.errors import InputError
from geodisagg.export.colours import complete_colours
from geodisagg.settings import OTHER

_LEAST_NAMED = 0.01
_MOST_NAMED = 16
_MINOR_COLOUR = "#8c8c8c"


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
    classes = complete_colours(classes)
    peaks = curve.drop(columns=OTHER).max()
    largest = peaks[peaks >= _LEAST_NAMED].nlargest(_MOST_NAMED).index
    named, minor = [name for name in peaks.index if name in largest], peaks.index.drop(largest)
    if len(minor) == 1:
        named, minor = list(peaks.index), minor[:0]
    bands = [(curve[name], *classes.loc[name, ["label", "colour"]]) for name in [*named, OTHER]]
    if len(minor):
        bands.insert(-1, (curve[minor].sum(axis=1), f"{len(minor)} minor crops", _MINOR_COLOUR))
    shares, labels, colours = zip(*bands, strict=True)

    ax = ax or Figure(figsize=(8, 4.5), layout="constrained").add_subplot()
    areas = ax.stackplot(curve.index, shares, colors=colours, edgecolor="white", linewidth=0.4)
    ax.set(xlim=(curve.index[0], curve.index[-1]), ylim=(0, 1), ylabel="Share of the land")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    legend = ax.legend(
        areas[::-1], [""] * len(areas), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    # Set apart, since a legend may drop a label that starts with "_", and reads "$" as a formula.
    for text, label in zip(legend.get_texts(), labels[::-1], strict=True):
        text.set(text=label, parse_math=False, fontsize="small")
    ax.set_xlabel(str(curve.index.name), parse_math=False)
    ax.set_title(title, loc="left", parse_math=False)
    return ax
