"""The report's maps and charts. Labels are set in HTML, which has every font and wraps text."""

from typing import NamedTuple

import pandas as pd

from geodisagg.export.contents import Contents
from geodisagg.export.plotting.bands import curve_bands
from geodisagg.export.plotting.canvas import Canvas
from geodisagg.export.plotting.themes import change_theme, column_theme, yield_theme
from geodisagg.export.report import charts
from geodisagg.export.report.painter import LARGE, Painter, Picture
from geodisagg.export.yields import Quantity, amounts_by_class
from geodisagg.priors.curves import select_curve

_MOST_MAPS = 6
_MOST_SD_MAPS = 3
_MOST_CHANGE_MAPS = 3
_MOST_YIELD_MAPS = 3
_MOST_SCATTERS = 6
_MOST_CURVES = 12


class Maps(NamedTuple):
    dominant: Picture
    classes: list[Picture]
    uncertainty: list[Picture]
    change: list[Picture]
    yields: dict[Quantity, list[Picture]]


def maps(
    contents: Contents,
    classes: pd.DataFrame,
    yields: dict[Quantity, pd.DataFrame],
    gross_ha: pd.Series,
) -> Maps:
    """The dominant class, the largest crops in `classes`, and the largest amounts in `yields`."""
    canvas = Canvas.of(contents, 1200)
    picture = Painter(canvas).picture
    main = classes.loc[classes["crop"], "label"]

    def largest(prefix: str, most: int) -> list[Picture]:
        labels = main.iloc[:most].items()
        return [picture(column_theme(contents, f"{prefix}_{name}"), text) for name, text in labels]

    change = []
    if len(contents.years) > 1:
        first = contents[contents.years[0]]
        moved = gross_ha[main.index]
        for name in moved[moved >= 1].nlargest(_MOST_CHANGE_MAPS).index:
            change.append(picture(change_theme(contents, first, name), main[name]))

    per_ha: dict[Quantity, list[Picture]] = {quantity: [] for quantity in yields}
    for quantity, name, rows in amounts_by_class(contents):
        labels = yields[quantity]["label"].iloc[:_MOST_YIELD_MAPS]
        if name in labels and rows["land_ha"].sum() > 0:
            per_ha[quantity].append(picture(yield_theme(contents, name, rows), labels[name]))

    dominant = Painter(canvas, LARGE).picture(column_theme(contents, "dominant"), "Dominant class")
    return Maps(
        dominant, largest("share", _MOST_MAPS), largest("sd", _MOST_SD_MAPS), change, per_ha
    )


def scatters(validation: pd.DataFrame, scores: pd.DataFrame) -> list[dict[str, object]]:
    """For the largest classes, the scores and a ``source`` that plots both estimates."""
    return [
        {**row, "source": charts.scatter(validation[validation["class"] == name])}
        for name, row in scores.iloc[:_MOST_SCATTERS].iterrows()
    ]


def curves(contents: Contents) -> list[Picture]:
    """The crops' response to each layer that varies, averaged over regions and covers."""
    table = contents.tables.get("curves", pd.DataFrame({"layer": []}))
    found = []
    for layer in table["layer"].unique()[:_MOST_CURVES]:
        curve = select_curve(table, layer)
        crops = curve_bands(curve, contents.classes)[:-1]
        if len(curve) < 2 or not crops:
            continue
        legend = [(band.label if band.named else "Minor crops", band.colour) for band in crops]
        found.append(Picture(str(layer), charts.stack(crops), legend))
    return found
