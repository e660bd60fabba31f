"""The report's maps and charts. Labels are set in HTML, which has every font and wraps text."""

from io import BytesIO
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from geodisagg.export.contents import Contents
from geodisagg.export.plotting.static import Canvas, curve_bands, data_url, stack_bands
from geodisagg.export.plotting.themes import Theme, change_theme, column_theme, yield_theme
from geodisagg.export.yields import Quantity, amounts_by_class
from geodisagg.priors.curves import select_curve

_MOST_MAPS = 6
_MOST_SD_MAPS = 3
_MOST_CHANGE_MAPS = 3
_MOST_YIELD_MAPS = 3
_MOST_SCATTERS = 6
_MOST_CURVES = 12
_INK, _ACCENT, _BASELINE = "#59636e", "#17707a", "#b0763a"


class Picture(NamedTuple):
    title: str
    source: str
    legend: list[tuple[str, str]]


class Maps(NamedTuple):
    dominant: Picture
    classes: list[Picture]
    uncertainty: list[Picture]
    change: list[Picture]
    yields: dict[Quantity, list[Picture]]


def maps(contents: Contents, classes: pd.DataFrame, yields: dict[Quantity, pd.DataFrame]) -> Maps:
    """The dominant class, the largest crops in `classes`, and the largest amounts in `yields`."""
    large, small = Canvas.of(contents, 1200), Canvas.of(contents, 600)
    main = classes.loc[classes["crop"], "label"]

    def picture(theme: Theme, title: str, canvas: Canvas = small, inches: float = 3.6) -> Picture:
        return map_picture(theme, title, canvas, inches)

    def largest(prefix: str, most: int) -> list[Picture]:
        labels = main.iloc[:most].items()
        return [picture(column_theme(contents, f"{prefix}_{name}"), text) for name, text in labels]

    change = []
    if len(contents.years) > 1:
        first = contents[contents.years[0]]
        moved = contents._units["area_ha"] @ (contents.shares - first.shares)[main.index].abs()
        for name in moved[moved >= 1].nlargest(_MOST_CHANGE_MAPS).index:
            change.append(picture(change_theme(contents, first, name), main[name]))

    per_ha: dict[Quantity, list[Picture]] = {quantity: [] for quantity in yields}
    for quantity, name, rows in amounts_by_class(contents):
        labels = yields[quantity]["label"].iloc[:_MOST_YIELD_MAPS]
        if name in labels and rows["land_ha"].sum() > 0:
            per_ha[quantity].append(picture(yield_theme(contents, name, rows), labels[name]))

    dominant = picture(column_theme(contents, "dominant"), "Dominant class", large, 7.2)
    return Maps(
        dominant, largest("share", _MOST_MAPS), largest("sd", _MOST_SD_MAPS), change, per_ha
    )


def map_picture(theme: Theme, title: str, canvas: Canvas, inches: float = 3.6) -> Picture:
    proportion = np.clip(canvas.proportion, 0.25, 1.5)
    figure = Figure(figsize=(inches / max(1, proportion), inches * min(1, proportion)))
    canvas.draw(theme, figure.add_axes((0, 0, 1, 1)))
    return Picture(title, _embed(figure), theme.stops())


def scatters(validation: pd.DataFrame, scores: pd.DataFrame) -> list[dict[str, object]]:
    """For the largest classes, the scores and a ``source`` that plots both estimates."""
    found = []
    for name, row in scores.iloc[:_MOST_SCATTERS].iterrows():
        rows = validation[validation["class"] == name]
        top = 1.06 * rows[["observed_ha", "allocated_ha", "by_area_ha"]].max().max() or 1
        figure = Figure(figsize=(5, 2.65))
        figure.subplots_adjust(0.125, 0.17, 0.975, 0.9, wspace=0.1)
        panels = ("allocated_ha", "This result", _ACCENT), ("by_area_ha", "By area", _BASELINE)
        for ax, (column, title, colour) in zip(
            figure.subplots(1, 2, sharey=True), panels, strict=True
        ):
            ax.plot([0, top], [0, top], color="#b9c0c7", linewidth=0.8, zorder=0)
            size = np.clip(150 / np.sqrt(len(rows)), 3, 22)
            ax.scatter(rows["observed_ha"], rows[column], size, colour, alpha=0.7, linewidths=0)
            ax.set(xlim=(0, top), ylim=(0, top))
            ax.set_title(title, color=colour, fontsize=9.5, loc="left")
            ax.set_xlabel("Observed (ha)", color=_INK, fontsize=8.5)
            _style_axes(ax)
            for axis in ax.xaxis, ax.yaxis:
                axis.set_major_formatter(EngFormatter(sep="") if top > 5 else "{x:g}")
        figure.axes[0].set_ylabel("Estimated (ha)", color=_INK, fontsize=8.5)
        found.append({**row, "source": _embed(figure)})
    return found


def curves(contents: Contents) -> list[Picture]:
    """The crops' response to each layer that varies, averaged over regions and covers."""
    table = contents.tables.get("curves", pd.DataFrame({"layer": []}))
    found = []
    for layer in table["layer"].unique()[:_MOST_CURVES]:
        curve = select_curve(table, layer)
        crops = curve_bands(curve, contents.classes)[:-1]
        if len(curve) < 2 or not crops:
            continue
        figure = Figure(figsize=(2.9, 2.4))
        ax = figure.add_axes((0.17, 0.11, 0.76, 0.85))
        stack_bands(crops, ax)
        ax.set_ylim(0, min(1, 1.05 * np.sum([band.shares for band in crops], axis=0).max()) or 1)
        _style_axes(ax)
        legend = [(band.label if band.named else "Minor crops", band.colour) for band in crops]
        found.append(Picture(str(layer), _embed(figure), legend))
    return found


def _style_axes(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color("#b9c0c7")
    ax.tick_params(color="#b9c0c7", labelcolor=_INK, labelsize=8.5)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _embed(figure: Figure) -> str:
    """The figure as a data URL. WebP bounds its size, however fine the grain of a map."""
    buffer = BytesIO()
    options = {"quality": 88, "method": 1}
    figure.savefig(buffer, format="webp", dpi=170, facecolor="white", pil_kwargs=options)
    return data_url(buffer.getvalue(), "webp")
