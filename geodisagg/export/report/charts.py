"""The report's charts, as SVG. They hold numbers and fixed words, and none of the user's text."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geodisagg.export.plotting.bands import Band
from geodisagg.export.plotting.canvas import data_url

_INK, _RULE, _ACCENT, _BASELINE = "#59636e", "#b9c0c7", "#17707a", "#b0763a"
_MOST_STEPS = 5


class _Axis(NamedTuple):
    """Values from `low` to `high`, which lie from `start` to `stop` in the picture."""

    low: float
    high: float
    start: float
    stop: float
    label: Callable[[float], str]

    def place(self, values: ArrayLike) -> np.ndarray:
        along = (np.asarray(values, dtype=float) - self.low) / (self.high - self.low)
        return self.start + along * (self.stop - self.start)

    def ticks(self) -> list[tuple[float, str]]:
        """The places and labels of round values."""
        least = (self.high - self.low) / _MOST_STEPS
        steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
        step = steps[steps >= least * (1 - 1e-9)][0]
        counts = np.arange(np.ceil(self.low / step - 1e-9), self.high / step + 1e-9) + 0.0
        return [(float(self.place(value)), self.label(value)) for value in step * counts]


@dataclass(frozen=True)
class _Panel:
    x: _Axis
    y: _Axis

    def axes(self) -> str:
        left, bottom = self.x.start, self.y.start
        lines, labels = f"M{left} {self.y.stop}V{bottom}H{self.x.stop}", ""
        for at, label in self.x.ticks():
            lines += f"M{at:.1f} {bottom}v3.5"
            labels += _text(label, at, bottom + 14)
        for at, label in self.y.ticks():
            lines += f"M{left} {at:.1f}h-3.5"
            labels += _text(label, left - 6, at + 3, 'text-anchor="end"')
        return _line(lines) + labels

    def area(self, values: ArrayLike, low: np.ndarray, high: np.ndarray, colour: str) -> str:
        x = self.x.place(values)
        corners = np.column_stack([np.append(x, x[::-1]), self.y.place(np.append(high, low[::-1]))])
        points = " ".join(f"{across:.1f},{up:.1f}" for across, up in corners.tolist())
        return f'<polygon points="{points}" fill="{colour}" stroke="white" stroke-width=".4"/>'

    def dots(self, x: pd.Series, y: pd.Series, colour: str) -> str:
        radius = np.sqrt(np.clip(150 / np.sqrt(len(x)), 3, 22)) / 2
        places = np.column_stack([self.x.place(x), self.y.place(y)])
        places = places[np.isfinite(places).all(axis=1)]
        # Dots that all but hide each other are drawn once, which bounds the file's size.
        shown = np.unique(np.round(places / radius), axis=0, return_index=True)[1]
        dots = (
            f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius:.1f}"/>'
            for a, b in places[shown].tolist()
        )
        return f'<g fill="{colour}" fill-opacity=".7">{"".join(dots)}</g>'


def scatter(rows: pd.DataFrame) -> str:
    """The data URL of both estimates of a class's hectares against those observed."""
    top = (
        1.06 * max(rows[name].max() for name in ("observed_ha", "allocated_ha", "by_area_ha")) or 1
    )
    label = _abridged if top > 5 else _plain
    panels = ("allocated_ha", "This result", _ACCENT), ("by_area_ha", "By area", _BASELINE)
    parts = [_text("Estimated (ha)", -88, 10, 'transform="rotate(-90)"')]
    for left, (column, title, colour) in zip((45, 205), panels, strict=True):
        up = _Axis(0, top, 158, 19, label if left == 45 else lambda _: "")
        panel = _Panel(_Axis(0, top, left, left + 146, label), up)
        parts += [
            _line(f"M{left} {up.start}L{panel.x.stop} {up.stop}"),
            panel.axes(),
            panel.dots(rows["observed_ha"], rows[column], colour),
            _text(title, left, 13, f'text-anchor="start" font-size="10.5" fill="{colour}"'),
            _text("Observed (ha)", left + 73, 186),
        ]
    return _picture(parts, 360, 191)


def stack(bands: list[Band]) -> str:
    """The data URL of a response curve's bands, one above the other."""
    values = bands[0].shares.index.to_numpy(dtype=float)
    edges = np.cumsum([np.zeros(len(values)), *(band.shares for band in bands)], axis=0)
    top = min(1, 1.05 * edges.max()) or 1
    panel = _Panel(
        _Axis(values[0], values[-1], 35, 194, _abridged if abs(values).max() >= 1e5 else _plain),
        _Axis(0, top, 154, 7, lambda share: f"{100 * share:g}%"),
    )
    areas = [
        panel.area(values, low, high, band.colour)
        for band, low, high in zip(bands, edges, edges[1:].clip(max=top), strict=False)
    ]
    return _picture([*areas, panel.axes()], 209, 173)


def _plain(value: float) -> str:
    return f"{value:g}".replace("-", "−")


def _abridged(value: float) -> str:
    for size, prefix in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if abs(value) >= size:
            return _plain(value / size) + prefix
    return _plain(value)


def _text(words: str, x: float, y: float, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{words}</text>'


def _line(path: str) -> str:
    return f'<path d="{path}" fill="none" stroke="{_RULE}" stroke-width=".8"/>'


def _picture(parts: list[str], width: int, height: int) -> str:
    source = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{2 * width}" height="{2 * height}" '
        f'viewBox="0 0 {width} {height}" font-family="system-ui, Helvetica, Arial, sans-serif" '
        f'font-size="9" text-anchor="middle" fill="{_INK}">{"".join(parts)}</svg>'
    )
    return data_url(source.encode(), "svg+xml")
