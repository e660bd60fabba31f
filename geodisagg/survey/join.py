"""Join survey points to their unit, cover and layers."""

import math
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
from rasterio.windows import Window

from geodisagg.errors import InputError
from geodisagg.notes import Notes
from geodisagg.units import ground
from geodisagg.units.build import Units
from geodisagg.units.footprints import NO_UNIT
from geodisagg.units.grid import WINDOW_SIDE, cell_index
from geodisagg.units.site import Site

_NEIGHBOURS = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]


@dataclass(frozen=True)
class Survey:
    """Every point that was read, and the layers at those that lie in a unit.

    ``points`` has ``point_id``, ``code``, ``class``, ``weight``, ``unit_id``, ``region``, ``cover``
    and ``dropped``, which is the reason why a point is not used.
    """

    points: gpd.GeoDataFrame
    layers: pd.DataFrame

    def to_frame(self) -> gpd.GeoDataFrame:
        return self.points.join(self.layers, rsuffix="_layer")


def join_to_units(
    points: gpd.GeoDataFrame,
    site: Site,
    units: Units,
    excluded: pd.Series,
    border: float,
    notes: Notes,
) -> Survey:
    """Find each point's unit and layers. ``excluded`` marks the units that hold no crops."""
    unit_ids = _locate(points.geometry, units)
    if len(points) and not unit_ids.any():
        raise InputError(_astray(points.geometry, units))
    outside = unit_ids == NO_UNIT
    points = points.assign(unit_id=pd.Series(unit_ids, points.index, "Int64").mask(outside))
    points = points.join(units.table[["region", "cover"]].convert_dtypes(), on="unit_id")
    points = _drop(points, outside, "outside the regions")
    points = _drop(points, np.isin(unit_ids, excluded.index[excluded]), "on an excluded cover")
    inside = points[~outside]
    if border:
        near = inside.index[_near_cover_border(inside.geometry, site, border)]
        points = _drop(points, points.index.isin(near), f"within {border:g} m of another cover")
    if len(points):
        _report_dropped(points["dropped"], notes)
    return Survey(points, _layers_at(inside, site, units))


def _drop(points: gpd.GeoDataFrame, which: np.ndarray, reason: str) -> gpd.GeoDataFrame:
    """Mark points as dropped. One that already is keeps its first reason."""
    dropped = points["dropped"].astype(object)
    return points.assign(dropped=dropped.mask(which & dropped.isna(), reason))


def _report_dropped(dropped: pd.Series, notes: Notes) -> None:
    used = dropped.isna().sum()
    text = f"{used:,} of {len(dropped):,} points are used."
    if reasons := [f"{count:,} {reason}" for reason, count in dropped.value_counts().items()]:
        text += f" Dropped: {', '.join(reasons)}."
    (notes.warn if used < len(dropped) / 2 else notes.info)("points", text)


def _locate(points: gpd.GeoSeries, units: Units) -> np.ndarray:
    grid, x, y = units.footprints.grid, points.x.to_numpy(), points.y.to_numpy()
    unit_ids = units.footprints.unit_at(x, y)
    # On a coast, a point can be in a region while its cell's centre is not.
    unplaced = np.flatnonzero(unit_ids == NO_UNIT)
    _, inside = points.iloc[unplaced].sindex.query(units.regions, predicate="intersects")
    coastal = unplaced[inside]
    for columns, rows in _NEIGHBOURS:
        coastal = coastal[unit_ids[coastal] == NO_UNIT]
        if len(coastal):
            unit_ids[coastal] = units.footprints.unit_at(
                x[coastal] + columns * grid.cell_width, y[coastal] + rows * grid.cell_height
            )
    return unit_ids


def _astray(points: gpd.GeoSeries, units: Units) -> str:
    grid = units.footprints.grid
    return (
        "No survey point lies in a region: the points lie "
        f"{ground.whereabouts(grid.crs, tuple(points.total_bounds))}, and the regions "
        f"{ground.whereabouts(grid.crs, grid.bounds)}. "
        "Check their `crs`, and that `x` and `y` are not swapped."
    )


def _layers_at(points: gpd.GeoDataFrame, site: Site, units: Units) -> pd.DataFrame:
    """Each layer at the point itself, or its unit's value where the layer has none."""
    layers = units.layers.loc[points["unit_id"]].set_axis(points.index)
    for name, layer in site.layers.items():
        values = layer.map.at(points.geometry)
        known = ~np.isnan(values)
        read = values[known] if layer.texts is None else layer.texts[values[known].astype(int)]
        layers.loc[known, name] = read
    return layers


def _near_cover_border(points: gpd.GeoSeries, site: Site, border: float) -> np.ndarray:
    grid = site.grid
    along_x, along_y = ground.metres_per_unit(grid.crs, *grid.centre)
    width, height = grid.cell_width * along_x, grid.cell_height * along_y
    reach = math.ceil(border / min(width, height))
    steps = np.arange(-reach, reach + 1)
    column, row = grid.place(points.x.to_numpy(), points.y.to_numpy())
    cells = pd.DataFrame({"row": cell_index(row), "column": cell_index(column)})
    near = np.zeros(len(points), dtype=bool)
    for _, block in cells.groupby([cells.row // WINDOW_SIDE, cells.column // WINDOW_SIDE]):
        (top, left), (bottom, right) = block.min() - reach, block.max() + reach + 1
        part = grid.part(Window(left, top, right - left, bottom - top))
        cover = site.cover.source.map.near(part).on(part)
        for index, own_row, own_column in block.itertuples():
            around = cover[np.ix_(own_row - top + steps, own_column - left + steps)]
            down = np.maximum(np.abs(own_row + steps + 0.5 - row[index]) - 0.5, 0) * height
            across = np.maximum(np.abs(own_column + steps + 0.5 - column[index]) - 0.5, 0) * width
            within = around[np.hypot(down[:, None], across) < border]
            near[index] = (within[~np.isnan(within)] != around[reach, reach]).any()
    return near
