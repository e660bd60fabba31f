"""Sample plots for a transition model from land-use rasters of two dates."""

import math
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.rasters import Raster, open_raster
from geodisagg.units import ground
from geodisagg.units.grid import Grid
from geodisagg.units.maps import RasterMap

Source = str | Path | Mapping[str, Any]

_RESERVED = ("start", "end", "area_ha", "geometry")
_OPTIONS = ("path", "variable", "band", "crs", "nodata")


def sample_plots(
    start: Source,
    end: Source | None = None,
    drivers: Mapping[str, Source] | None = None,
    *,
    categorical: Iterable[str] = (),
    legend: Mapping[int, Hashable] | None = None,
    size: int | None = None,
    per_transition: int | None = None,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Take cells of a land-use raster as plots, with their later use and their drivers.

    Each raster is a path, or a dict of ``path`` and any of ``band``, ``crs`` and ``nodata``.
    All are resampled to the grid of `start`, one window at a time.

    Parameters
    ----------
    start : str, Path or dict
        Land use at the first date.
    end : str, Path or dict, optional
        Land use at the second date. Without it, the plots serve for prediction.
    drivers : dict, optional
        Rasters by the name of their column. Finer ones are averaged.
    categorical : iterable of str, optional
        The drivers that hold codes, such as strata, which must not be averaged.
    legend : dict, optional
        The use that each code stands for. Several codes may share one.
    size : int, optional
        Draw this many plots at random, instead of taking every cell.
    per_transition : int, optional
        Draw at most this many of each pair of start and end, so that rare changes are all kept.
        A fit then needs ``sample_weights="area_ha"``.
    seed : int, default 0
        The same seed gives the same plots.

    Returns
    -------
    geopandas.GeoDataFrame
        The centres of the cells, indexed by their number in the grid: ``start``, ``end``, the
        drivers, and ``area_ha``, the land that each plot stands for. Cells where another raster
        has no data are left out with a warning, which ``attrs["notes"]`` repeats.

    Raises
    ------
    InputError
        If a raster cannot be read or holds codes that `legend` lacks, or no cell has data in all.

    Examples
    --------
    >>> import geodisagg as gd
    >>> drivers = {"elevation": "sample_data/elevation.tif"}
    >>> plots = gd.sample_plots("sample_data/cover.tif", drivers=drivers, size=500)
    >>> len(plots), list(plots.columns)
    (500, ['start', 'elevation', 'area_ha', 'geometry'])
    >>> round(plots["area_ha"].sum())  # the plots stand for the whole map, 80 km by 80 km
    640000
    """
    most = _most_plots(size, per_transition)
    uses = {"start": start} if end is None else {"start": start, "end": end}
    coded = [*uses, *([categorical] if isinstance(categorical, str) else categorical)]
    rasters = _open_all(uses, drivers or {}, coded)
    grid = _grid_of(rasters["start"])
    maps = {name: RasterMap(each, name in coded).fitted_to(grid) for name, each in rasters.items()}

    gaps = Counter[str]()
    windows: Iterator[pd.DataFrame] = (
        _decoded(cells, rasters, coded, legend) for cells in _cells(maps, grid, gaps)
    )
    if most is not None:
        windows = _drawn(windows, most, list(uses) if per_transition else [], seed)
    if not (parts := list(windows)):
        raise InputError(_why_empty(rasters, gaps))

    plots = pd.concat(parts).sort_index()
    row, column = np.divmod(plots.index.to_numpy(), grid.columns)
    centres = gpd.points_from_xy(*grid.position(column + 0.5, row + 0.5))
    frame = gpd.GeoDataFrame(plots, geometry=centres, crs=grid.crs)
    frame.attrs["notes"] = notes = Notes()
    for name, count in (+gaps).items():
        text = f"{count:,} cells are left out: {rasters[name].name} has no data there."
        notes.warn("plots", text)
        warnings.warn(text, stacklevel=2)
    return frame


def _most_plots(size: int | None, per_transition: int | None) -> int | None:
    if size is not None and per_transition is not None:
        raise InputError("size and per_transition are two ways to draw plots. Give only one.")
    name, most = ("size", size) if per_transition is None else ("per_transition", per_transition)
    if most is not None and not (isinstance(most, Integral) and most > 0):
        raise InputError(f"{name} is {most!r}. Give a whole number of plots above zero.")
    return most


def _open_all(
    uses: dict[str, Source], drivers: Mapping[str, Source], coded: list[str]
) -> dict[str, Raster]:
    if not isinstance(drivers, Mapping):
        raise InputError(f"drivers is {drivers!r}. Name each, as in {{'slope': 'slope.tif'}}.")
    if taken := [name for name in drivers if name in _RESERVED]:
        raise InputError(f"The plots have a column '{taken[0]}' already. Rename that driver.")
    sources = {**uses, **drivers}
    for name in coded:
        if name not in sources:
            raise InputError(f"categorical names no driver '{name}'. {suggestion(name, drivers)}")
    return {name: _open(name, source) for name, source in sources.items()}


def _open(name: str, source: Source) -> Raster:
    options = dict(source) if isinstance(source, Mapping) else {"path": source}
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise InputError(
            f"'{name}' has no option '{unknown[0]}'. {suggestion(unknown[0], _OPTIONS)}"
        )
    path = options.pop("path", None)
    if not isinstance(path, str | Path):
        raise InputError(f"'{name}' has no path. Give the path of a raster file.")
    return open_raster(Path(path), **options)


def _grid_of(raster: Raster) -> Grid:
    """The raster's own cells, or if it is rotated, north-up cells of their size around it."""
    crs, bounds = RasterMap(raster, True).extent
    a, b, _, d, e, _ = raster.transform[:6]
    corner = Grid(crs, bounds[0], bounds[3], math.hypot(a, d), math.hypot(b, e), 1, 1)
    return corner.part(corner.window_around(bounds))


def _cells(maps: dict[str, RasterMap], grid: Grid, gaps: Counter[str]) -> Iterator[pd.DataFrame]:
    """Each window's cells that every map covers. `gaps` counts the others, by missing map."""
    for window in grid.windows():
        part = grid.part(window)
        values = {"start": maps["start"].on(part)}
        complete = ~np.isnan(values["start"])
        if not complete.any():
            continue
        for name in list(maps)[1:]:
            values[name] = maps[name].on(part)
            lacking = complete & ~np.isfinite(values[name])
            gaps[name] += int(lacking.sum())
            complete &= ~lacking
        if complete.any():
            values["area_ha"] = part.cell_hectares()
            row, column = np.nonzero(complete)
            number = (row + window.row_off) * grid.columns + column + window.col_off
            columns = {name: each[complete] for name, each in values.items()}
            yield pd.DataFrame(columns, pd.Index(number, name="plot"))


def _decoded(
    cells: pd.DataFrame,
    rasters: dict[str, Raster],
    coded: list[str],
    legend: Mapping[int, Hashable] | None,
) -> pd.DataFrame:
    for name in coded:
        file, codes = rasters[name].name, cells[name].unique()
        if (fractional := codes[codes % 1 != 0]).size:
            raise InputError(
                f"{file} holds {listing(fractional, 3)}, which are not class codes. "
                "Give a raster of whole numbers."
            )
        cells[name] = cells[name].astype(np.int64)
        if legend is not None and name in ("start", "end"):
            if unknown := sorted(set(map(int, codes)) - set(legend)):
                raise InputError(
                    f"{file} holds the codes {listing(unknown)}, which the legend lacks. "
                    "Add them, or give one as the raster's `nodata`."
                )
            cells[name] = cells[name].map(legend)
    return cells


def _drawn(
    windows: Iterator[pd.DataFrame], most: int, strata: list[str], seed: int
) -> Iterator[pd.DataFrame]:
    """A random sample of each stratum, whose areas are raised to stand for all its cells."""
    rng, seen = np.random.default_rng(seed), Counter[Hashable]()
    kept: dict[Hashable, list[pd.DataFrame]] = {}
    ranks: dict[Hashable, np.ndarray] = {}
    for window in windows:
        for stratum, cells in window.groupby(strata, sort=False) if strata else [((), window)]:
            seen[stratum] += len(cells)
            # Each cell gets a random rank, and the lowest so far are a random sample.
            drawn = np.append(ranks.get(stratum, []), rng.random(len(cells)))
            lowest = np.argsort(drawn)[:most]
            kept[stratum] = [pd.concat([*kept.get(stratum, []), cells]).iloc[lowest]]
            ranks[stratum] = drawn[lowest]
    for stratum, [cells] in kept.items():
        yield cells.assign(area_ha=cells["area_ha"] * seen[stratum] / len(cells))


def _why_empty(rasters: dict[str, Raster], gaps: Counter[str]) -> str:
    start = rasters["start"]
    if not gaps.total():
        return f"{start.name} holds no data at all. Check the file and its no-data value."
    worst = rasters[gaps.most_common(1)[0][0]]
    here, there = (ground.whereabouts(*RasterMap(each, True).extent) for each in (start, worst))
    return (
        f"No cell has data in every raster. {start.name} lies {here}, and {worst.name}, "
        f"which lacks the most, lies {there}. Check each one's CRS and no-data value."
    )
