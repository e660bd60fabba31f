"""Maps and response curves in Matplotlib.

Maps are drawn as images, so that their cost does not grow with the number of polygons.
"""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from rasterio.windows import Window

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError
from geodisagg.export.colours import complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.plotting.themes import Theme, find_theme
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

PIXELS = 1600
OUTLINE = "#33383d"
_LEGEND_ROW_INCHES = 0.22

_LEAST_NAMED = 0.01
_MOST_NAMED = 16
_MINOR_COLOUR = "#8c8c8c"


@dataclass(frozen=True)
class Canvas:
    """The units, resampled to a grid that is small enough to draw.

    ``rows`` holds each pixel's position in the table of units, or -1 where there is none.
    """

    grid: Grid
    rows: np.ndarray
    outlines: list[np.ndarray]

    @classmethod
    def of(cls, contents: Contents, pixels: int = PIXELS) -> Self:
        return cls.over(contents.footprints, contents._units.index, contents.regions, pixels)

    @classmethod
    def over(
        cls, footprints: Footprints, ids: pd.Index, borders: gpd.GeoSeries, pixels: int
    ) -> Self:
        """Each pixel takes the unit at its centre. The longer side has at most `pixels`."""
        runs, fine = footprints.runs, footprints.grid
        top, left = int(runs[0, 0]), int(runs[:, 1].min())
        height, width = int(runs[-1, 0]) + 1 - top, int(runs[:, 2].max()) - left
        step = max(1, height / pixels, width / pixels)
        down, across = _centres(height, step), _centres(width, step)
        painted = np.vstack(
            [footprints.paint(Window(left, top + row, width, 1))[0, across] for row in down]
        )
        rows = ids.get_indexer(painted.ravel()).reshape(painted.shape)
        size = fine.cell_width * width / len(across), fine.cell_height * height / len(down)
        grid = Grid(fine.crs, *fine.position(left, top), *size, len(across), len(down))

        regions = borders.geometry.to_crs(fine.crs).boundary.to_numpy()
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
