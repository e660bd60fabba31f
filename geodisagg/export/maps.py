"""Maps of the units, drawn as images so that their cost does not grow with the polygons."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from rasterio.windows import Window

from geodisagg.export.contents import Contents
from geodisagg.export.plots import add_legend, new_axes
from geodisagg.export.themes import Theme, find_theme
from geodisagg.units import ground
from geodisagg.units.grid import Grid

PIXELS = 1600
OUTLINE = "#33383d"
_LEGEND_ROW_INCHES = 0.22


@dataclass(frozen=True)
class Canvas:
    """The units on a grid that is small enough to draw.

    ``rows`` holds each pixel's position in the table of units, or -1 where there is none.
    """

    grid: Grid
    rows: np.ndarray
    outlines: list[np.ndarray]

    @classmethod
    def of(cls, contents: Contents, pixels: int = PIXELS) -> Self:
        """Each pixel takes the unit at its centre. The longer side has at most `pixels`."""
        footprints = contents.footprints
        runs, fine = footprints.runs, footprints.grid
        top, left = int(runs[0, 0]), int(runs[:, 1].min())
        height, width = int(runs[-1, 0]) + 1 - top, int(runs[:, 2].max()) - left
        step = max(1, height / pixels, width / pixels)
        down, across = _centres(height, step), _centres(width, step)
        ids = np.vstack(
            [footprints.paint(Window(left, top + row, width, 1))[0, across] for row in down]
        )
        rows = contents.units.index.get_indexer(ids.ravel()).reshape(ids.shape)
        size = fine.cell_width * width / len(across), fine.cell_height * height / len(down)
        grid = Grid(fine.crs, *fine.position(left, top), *size, len(across), len(down))

        regions = contents.regions.geometry.to_crs(fine.crs).boundary.to_numpy()
        tolerance = step * fine.cell_width / 4
        lines = shapely.simplify(shapely.get_parts(regions), tolerance, preserve_topology=False)
        return cls(grid, rows, [shapely.get_coordinates(line) for line in lines])

    @property
    def aspect(self) -> float:
        """How much longer a step in y is on the ground than one in x."""
        along_x, along_y = ground.metres_per_unit(self.grid.crs, *self.grid.centre)
        return along_y / along_x

    @property
    def proportion(self) -> float:
        """The map's height over its width."""
        west, south, east, north = self.grid.bounds
        return self.aspect * (north - south) / (east - west)

    def draw(self, theme: Theme, ax: Axes) -> None:
        """The coloured units under the outlines of the regions."""
        west, south, east, north = self.grid.bounds
        ax.imshow(theme.paint(self.rows), extent=(west, east, south, north), aspect=self.aspect)
        width = np.clip(4 / np.sqrt(1 + len(self.outlines)), 0.25, 0.7)
        outlines = LineCollection(self.outlines, colors=OUTLINE, linewidths=width)
        ax.add_collection(outlines, autolim=False)
        margin = 0.01 * max(east - west, north - south)
        ax.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin))
        ax.set_axis_off()


def _centres(cells: int, step: float) -> np.ndarray:
    pixels = max(1, round(cells / step))
    return ((np.arange(pixels) + 0.5) * cells / pixels).astype(int)


def plot_map(contents: Contents, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Map a class's share, a column of the units, or by default the dominant class."""
    theme, canvas = find_theme(contents, name), Canvas.of(contents)
    least_height = max(3, 1 + _LEGEND_ROW_INCHES * len(theme.legend))
    ax = ax or new_axes(8, float(np.clip(6 * canvas.proportion, least_height, 8)))
    canvas.draw(theme, ax)
    ax.set_title(theme.title, loc="left", parse_math=False)
    if theme.scale is None:
        add_legend(ax, [(Patch(color=colour), label) for label, colour in theme.legend])
        return ax
    ax.figure.colorbar(
        ScalarMappable(theme.scale, theme.ramp),
        ax=ax,
        shrink=0.6,
        extend="max" if theme.capped else "neither",
        format=PercentFormatter(1) if theme.percent else None,
    ).outline.set_visible(False)
    return ax
