"""Join survey points to their unit, cover and layers."""

import math
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
from rasterio.windows import Window

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.units import ground
from geodisagg.units.build import Units
from geodisagg.units.footprints import NO_UNIT
from geodisagg.units.grid import WINDOW_SIDE, cell_index, snapped
from geodisagg.units.settings import Layout
from geodisagg.units.site import Site
from geodisagg.units.sources import choose_grid

_NEIGHBOURS = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]
_MOST_BORDER_CELLS = 500


@dataclass(frozen=True)
class Survey:
    """Every point that was read, and the layers at those that lie in a unit.

    ``points`` has ``point_id``, ``code``, ``class``, ``weight``, ``unit_id``, ``region``, ``cover``
    and ``dropped``, which is the reason why a point is not used.
    """

    points: gpd.GeoDataFrame
    layers: pd.DataFrame

    def to_frame(self) -> gpd.GeoDataFrame:
        clashes = {name: f"{name}_layer" for name in self.points.columns}
        return self.points.join(self.layers.rename(columns=clashes))


def join_to_units(
    points: gpd.GeoDataFrame,
    site: Site,
    units: Units,
    excluded: pd.Series,
    border: float,
    notes: Notes,
) -> Survey:
    """Find each point's unit and layers. ``excluded`` marks the units that hold no crops."""
    on_grid = points.geometry.transform(lambda xy: np.c_[site.grid.own_x(xy[:, 0]), xy[:, 1]])
    points = points.set_geometry(on_grid)
    unit_ids, on_land = _locate(points.geometry, units)
    if len(points) and not on_land.any():
        raise InputError(_why_none_inside(points.geometry, units))
    outside = unit_ids == NO_UNIT
    points = points.assign(unit_id=pd.Series(unit_ids, points.index, "Int64").mask(outside))
    points = points.join(units.table[["region", "cover"]].convert_dtypes(), on="unit_id")
    points = _drop(points, ~on_land, "outside the regions")
    points = _drop(
        points, outside, "in no polygon" if site.own else "on land too narrow for the grid"
    )
    points = _drop(points, np.isin(unit_ids, excluded.index[excluded]), "on an excluded cover")
    inside = points[~outside]
    if border and len(inside):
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


def _locate(points: gpd.GeoSeries, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """Each point's unit, and whether it lies in a unit's cell or in a region's polygon."""
    grid, x, y = units.footprints.grid, points.x.to_numpy(), points.y.to_numpy()
    unit_region = units.table["region"]
    unit_ids = units.footprints.unit_at(x, y)
    if units.given is not None:
        on_land = unit_ids != NO_UNIT
        on_land[points.sindex.query(units.regions, predicate="intersects")[1]] = True
        return unit_ids, on_land
    small = unit_region[unit_region.isin(units.small_regions)]
    # A small region's unit is its outline, and not the cell that it borrows.
    unit_ids[np.isin(unit_ids, small.index)] = NO_UNIT
    if len(small):
        region, point = points.sindex.query(units.regions[small], predicate="intersects")
        unit_ids[point] = small.index[region]
    on_land = unit_ids != NO_UNIT

    # On a coast, a point can be in a region while its cell's centre is not.
    unplaced = np.flatnonzero(~on_land)
    region, point = points.iloc[unplaced].sindex.query(units.regions, predicate="intersects")
    coastal, own_region = unplaced[point], units.regions.index[region].to_numpy()
    on_land[coastal] = True
    column, row = map(snapped, grid.place(x[coastal], y[coastal]))
    nearest = np.full(len(coastal), np.inf)
    for columns, rows in _NEIGHBOURS:
        centre = cell_index(column) + columns + 0.5, cell_index(row) + rows + 0.5
        found = units.footprints.unit_at(*grid.position(*centre))
        distance = np.hypot(centre[0] - column, centre[1] - row)
        better = (unit_region.reindex(found).to_numpy() == own_region) & (distance < nearest)
        unit_ids[coastal[better]], nearest[better] = found[better], distance[better]
    return unit_ids, on_land


def _why_none_inside(points: gpd.GeoSeries, units: Units) -> str:
    grid = units.footprints.grid
    if points.isna().all():
        return "No survey point has a position. Check `x` and `y`, and the points' `crs`."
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
        if site.layer_settings[name].is_attribute:
            continue
        values = layer.map.at(points.geometry)
        known = ~np.isnan(values)
        read = values[known] if layer.texts is None else layer.texts[values[known].astype(int)]
        layers.loc[known, name] = read
    return layers


def _near_cover_border(points: gpd.GeoSeries, site: Site, border: float) -> np.ndarray:
    """Whether cells of two covers come within the distance. A gap in the map is no cover."""
    grid = site.grid
    if site.own:  # their grid is only for pictures
        grid = choose_grid(site.regions, site.cover.source, Layout())
        points = points.to_crs(grid.crs)
    x, y = grid.own_x(points.x.to_numpy()), points.y.to_numpy()
    unit = ground.nominal_scale(grid.crs, x, y)
    scale = np.full((2, len(x)), unit) if unit else ground.measured_scale(grid.crs, x, y)
    width, height = grid.cell_width * scale[0], grid.cell_height * scale[1]
    reach = math.ceil(border / min(width.min(), height.min()))
    if reach > _MOST_BORDER_CELLS:
        raise InputError(
            f"points.border = {border:g} m spans {reach:,} cells, past the limit of "
            f"{_MOST_BORDER_CELLS}. Shorten it, or set a coarser `resolution` under [units]."
        )
    steps = np.arange(-reach, reach + 1)
    column, row = map(snapped, grid.place(x, y))
    cells = pd.DataFrame({"row": cell_index(row), "column": cell_index(column)})
    near = np.zeros(len(points), dtype=bool)
    for _, block in cells.groupby([cells.row // WINDOW_SIDE, cells.column // WINDOW_SIDE]):
        (top, left), (bottom, right) = block.min() - reach, block.max() + reach + 1
        part = grid.part(Window(left, top, right - left, bottom - top))
        cover = site.cover.source.map.near(part).on(part)
        for index, own_row, own_column in block.itertuples():
            around = cover[np.ix_(own_row - top + steps, own_column - left + steps)]
            down = np.maximum(np.abs(own_row + steps + 0.5 - row[index]) - 0.5, 0)
            across = np.maximum(np.abs(own_column + steps + 0.5 - column[index]) - 0.5, 0)
            distance = np.hypot(down[:, None] * height[index], across * width[index])
            within = around[(distance < border) & ~np.isnan(around)]
            near[index] = (within != within[:1]).any()
    return near
