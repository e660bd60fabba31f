"""What a map shows: a value for each unit, and the colours that stand for the values."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from geodisagg.errors import InputError, suggestion
from geodisagg.export.colours import class_labels, complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.gradients import Gradient, along, as_bytes, shades

NO_VALUE = "#b8b8b8"
AMOUNT = ("#f4f1e4", "#cfe0a0", "#6dba8c", "#268a8d", "#23537f", "#221d4b")
UNCERTAINTY = ("#f4f1e4", "#f3d3a8", "#e89c7f", "#c4607a", "#863a78", "#3c1f52")
CHANGE = ("#8c4a12", "#d9a860", "#f4f1e4", "#62b0a8", "#0d5560")

_MOST_NAMED = 20
_LAND_WITHIN_SCALE = 0.995
_KINDS = {"share": "share", "prior": "prior share", "sd": "standard deviation of the share"}


class Scale(NamedTuple):
    """The values at the two ends of a gradient."""

    low: float
    high: float


@dataclass(frozen=True)
class Theme:
    """Numbers along ``gradient`` if there is a ``scale``, or else categories in ``colours``.

    ``values`` is in the order of the units. ``legend`` pairs labels with colours.
    """

    title: str
    values: pd.Series
    scale: Scale | None = None
    percent: bool = False
    gradient: Gradient = AMOUNT
    colours: dict[object, str] = field(default_factory=dict)
    labels: dict[Any, str] = field(default_factory=dict)
    legend: list[tuple[str, str]] = field(default_factory=list)

    @property
    def capped(self) -> bool:
        """Whether some values lie above the end of the scale."""
        return self.scale is not None and bool(self.values.max() > self.scale.high)

    def paint(self, rows: np.ndarray) -> np.ndarray:
        """The RGBA image of positions in the table of units. It is clear where they are -1."""
        return np.vstack([self.rgba(), np.zeros(4, np.uint8)])[rows]

    def rgba(self) -> np.ndarray:
        """Units x RGBA, in bytes."""
        rgba = np.full((len(self.values), 4), 255, np.uint8)
        if self.scale is None:
            codes = pd.Index(list(self.colours), dtype=object).get_indexer(self.values)
            rgba[:, :3] = as_bytes([*self.colours.values(), NO_VALUE])[codes]
        else:
            low, high = self.scale
            places = (self.values.to_numpy(float) - low) / (high - low)
            rgba[:, :3] = along(self.gradient, np.where(np.isnan(places), 0, places))
            rgba[np.isnan(places), :3] = as_bytes([NO_VALUE])
        return rgba

    def stops(self) -> list[tuple[str, str]]:
        """The legend, or even steps along the scale, one for each colour of the gradient."""
        if self.scale is None:
            return self.legend
        count = len(self.gradient)
        labels = [self.describe(float(value)) for value in np.linspace(*self.scale, count)]
        labels[-1] += "+" if self.capped else ""
        return list(zip(labels, shades(self.gradient, 0, 1, count), strict=True))

    def describe(self, value: Any) -> str:
        if pd.isna(value):
            return "no value"
        if self.scale is None:
            return self.labels.get(value, str(value))
        if self.percent:
            return f"{100 * value:.3g}%"
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def find_theme(contents: Contents, name: str | None = None) -> Theme:
    """The theme of a class (by name or label) or of a column. By default, the dominant class."""
    units, labels = contents._units, class_labels(contents.classes)
    columns: dict[object, str] = {label: f"share_{own}" for own, label in labels.items()}
    columns |= {column: column for column in units.columns if column != "geometry"}
    columns |= {own: f"share_{own}" for own in labels}
    if name is not None and name not in columns:
        raise InputError(
            f"'{name}' is neither a class nor a column of the units. "
            + suggestion(name, dict.fromkeys([*labels, *columns]))
        )
    column = "dominant" if name is None else columns[name]
    theme = column_theme(contents, column)
    yearly = {"dominant", *(f"{kind}_{own}" for kind in _KINDS for own in labels)}
    if contents.year is None or column not in yearly:
        return theme
    return replace(theme, title=f"{theme.title} in {contents.year}")


def column_theme(contents: Contents, column: str) -> Theme:
    units, labels = contents._units, class_labels(contents.classes)
    values, area = units[column], units["area_ha"]
    kind, _, own = str(column).partition("_")
    if column == "dominant":
        colours = complete_colours(contents.classes)["colour"]
        return categories("Dominant class", values, area, labels, colours)
    if column == "cover" and "covers" in contents.tables:
        colours = contents.tables["covers"].set_index("cover")["colour"]
        return categories("Cover", values, area, cover_labels(contents), colours)
    if kind in _KINDS and own in labels:
        title, scale = f"{labels[own]}: {_KINDS[kind]}", from_zero(values, area)
        return Theme(
            title, values, scale, percent=True, gradient=UNCERTAINTY if kind == "sd" else AMOUNT
        )
    if column in ("cover", "region") or is_bool_dtype(values) or not is_numeric_dtype(values):
        return categories(str(column), values, area, {}, pd.Series(dtype=object))
    values = values.astype(float)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    return Theme(str(column), values, Scale(low, high if high > low else low + 1))


def cover_labels(contents: Contents) -> dict[Any, str]:
    """By code, for the covers that have one."""
    covers = contents.tables.get("covers")
    return {} if covers is None else dict(covers.set_index("cover")["label"].dropna())


def change_theme(contents: Contents, earlier: Contents, name: str) -> Theme:
    """A class's share minus its share in an earlier year, on a scale centred on no change."""
    change = contents._units[f"share_{name}"] - earlier._units[f"share_{name}"]
    top = from_zero(change.abs(), contents._units["area_ha"]).high
    title = class_labels(contents.classes)[name]
    return Theme(title, change.clip(-top, top), Scale(-top, top), True, CHANGE)


def yield_theme(contents: Contents, title: str, rows: pd.DataFrame) -> Theme:
    """The ``per_ha`` of one quantity and class, on a scale that spans nearly all of its land."""
    ends = [1 - _LAND_WITHIN_SCALE, _LAND_WITHIN_SCALE]
    low, high = np.quantile(rows["per_ha"], ends, weights=rows["land_ha"], method="inverted_cdf")
    values = rows.set_index("unit_id")["per_ha"].reindex(contents._units.index)
    low = low if high > 1.01 * low else 0
    step = 10 ** np.floor(np.log10((high - low) / 5))
    low = step * np.floor(low / step)
    return Theme(title, values, Scale(low, low + 5 * step * np.ceil((high - low) / 5 / step)))


def from_zero(values: pd.Series, area: pd.Series) -> Scale:
    """A scale from zero to a round number, which a few small and extreme units do not stretch."""
    ends = np.append(np.outer([0.001, 0.01, 0.1], [1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5]), 1)
    present = np.where(values > 0, area, 0)
    land = np.bincount(np.searchsorted(ends[:-1], values), present, len(ends)).cumsum()
    return Scale(0, ends[land.searchsorted(_LAND_WITHIN_SCALE * land[-1])] if land[-1] > 0 else 1)


def categories(
    title: str, values: pd.Series, area: pd.Series, labels: dict[Any, str], given: pd.Series
) -> Theme:
    """Every category has its colour, and the legend names those with the most land."""
    values = values.astype(object)
    found = area.groupby(values, sort=False).sum().sort_values(ascending=False).index
    colours = dict(complete_colours(given.reindex(found).to_frame("colour"))["colour"].items())
    legend = [(labels.get(own, str(own)), colours[own]) for own in found[:_MOST_NAMED]]
    if len(found) > _MOST_NAMED:
        legend.append((f"and {len(found) - _MOST_NAMED:,} more", "#ffffff00"))
    if values.isna().any():
        legend.append(("no value", NO_VALUE))
    return Theme(title, values, colours=colours, labels=labels, legend=legend)
