"""The report's maps, painted from arrays: a Matplotlib figure for each would take far longer."""

from io import BytesIO
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from geodisagg.export.plotting.canvas import OUTLINE, Canvas, centres, data_url
from geodisagg.export.plotting.themes import Theme
from geodisagg.io import scratch

SMALL, LARGE = 612, 1224
"""The pixels along a map's longer side."""

_PIXELS_PER_POINT = 2.4
_FINER = 3  # outlines are drawn so many times as large and then reduced, which smooths them


class Picture(NamedTuple):
    title: str
    source: str
    legend: list[tuple[str, str]]


class Painter:
    """Paints maps of one size, which share their pixels' units and their outlines."""

    def __init__(self, canvas: Canvas, side: int = SMALL) -> None:
        frame, land = np.clip(canvas.proportion, 0.25, 1.5), canvas.proportion
        size = side * np.array([1, frame]) / max(1, frame)
        inner = 0.98 * min(size[0], size[1] / land) * np.array([1, land])
        self._size, self._inner = _whole(size), _whole(inner)
        self._corner = (self._size[0] - self._inner[0]) // 2, (self._size[1] - self._inner[1]) // 2
        rows, columns = canvas.rows.shape
        down, across = max(1, rows / self._inner[1]), max(1, columns / self._inner[0])
        self._rows = canvas.rows[np.ix_(centres(rows, down), centres(columns, across))]
        self._outlines = self._traced(canvas)

    def picture(self, theme: Theme, title: str) -> Picture:
        """JPEG bounds the size, however fine the map's grain, in a fifth of WebP's time."""
        colours = np.vstack([theme.rgba(), np.full(4, 255, np.uint8)])
        scratch.release()
        pixels = colours.view(np.uint32).ravel().take(self._rows)
        land = Image.frombytes("RGB", self._rows.shape[::-1], pixels.tobytes(), "raw", "RGBX")
        is_coarse = self._inner[0] >= 2 * land.width
        resampling = Image.Resampling.NEAREST if is_coarse else Image.Resampling.HAMMING
        image = Image.new("RGB", self._size, "white")
        image.paste(land.resize(self._inner, resampling), self._corner)
        image.paste(OUTLINE, mask=self._outlines)
        image.save(buffer := BytesIO(), "jpeg", quality=86, subsampling="4:4:4")
        return Picture(title, data_url(buffer.getvalue(), "jpeg"), theme.stops())

    def _traced(self, canvas: Canvas) -> Image.Image:
        """How much of each pixel the regions' outlines cover."""
        west, south, east, north = canvas.grid.bounds
        scale = np.divide(self._inner, (east - west, south - north))
        mask = Image.new("L", (_FINER * self._size[0], _FINER * self._size[1]))
        pen, width = ImageDraw.Draw(mask), round(_FINER * _PIXELS_PER_POINT * canvas.line_points)
        for line in canvas.outlines:
            places = _FINER * ((line - (west, north)) * scale + self._corner)
            pen.line(places.ravel().tolist(), 255, width)
        return mask.reduce(_FINER)


def _whole(size: np.ndarray) -> tuple[int, int]:
    return max(1, round(size[0])), max(1, round(size[1]))
