"""Join survey points to their unit, cover and layers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from rasterio.windows import Window

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import InputError
from geodisagg.io.longitudes import in_degrees
from geodisagg.units import ground
from geodisagg.units.build import Units
from geodisagg.units.footprints import NO_UNIT
from geodisagg.units.grid import Grid, cell_index, snapped
from geodisagg.units.maps import Block, Map, blocks_of, values_at
from geodisagg.units.settings import Layout
from geodisagg.units.site import Site
from geodisagg.units.sources import choose_grid

_NEIGHBOURS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
_POINTS_PER_TASK = 50_000
_MOST_BORDER_CELLS = 500
_JOINING = "Joining points"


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
    runner: Runner = SERIAL,
) -> Survey:
    """Find each point's unit and layers. ``excluded`` marks the units that hold no crops."""
    if in_degrees(site.grid.crs):
        on_grid = points.geometry.transform(lambda xy: np.c_[site.grid.own_x(xy[:, 0]), xy[:, 1]])
        points = points.set_geometry(on_grid)
    x, y = points.geometry.x.to_numpy(), points.geometry.y.to_numpy()
    unit_ids, on_land = _locate(points.geometry, x, y, units)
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
        near = inside.index[_near_cover_border(inside.geometry, site, border, runner)]
        points = _drop(points, points.index.isin(near), f"within {border:g} m of another cover")
    if len(points):
        _report_dropped(points["dropped"], notes)
    layers = units.layers.loc[inside["unit_id"]].set_axis(inside.index)
    return Survey(points, _layers_at(x[~outside], y[~outside], layers, site, runner))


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


def _locate(
    points: gpd.GeoSeries, x: np.ndarray, y: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's unit, and whether it lies in a unit's cell or in a region's polygon."""
    grid, unit_region = units.footprints.grid, units.table["region"]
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
    centres = np.array([cell_index(column), cell_index(row)]) + 0.5 + _NEIGHBOURS[:, :, None]
    around = units.footprints.unit_at(*grid.position(centres[:, 0].ravel(), centres[:, 1].ravel()))
    for centre, found in zip(centres, np.split(around, len(centres)), strict=True):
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


def _layers_at(
    x: np.ndarray, y: np.ndarray, layers: pd.DataFrame, site: Site, runner: Runner
) -> pd.DataFrame:
    """Each layer at the point itself. Where it has none, its unit's value in `layers` stays."""
    mapped = {k: one for k, one in site.layers.items() if not site.layer_settings[k].is_attribute}
    if not (mapped and len(x)):
        return layers
    strips = np.array_split(np.argsort(y), math.ceil(len(y) / _POINTS_PER_TASK))
    maps = [layer.map for layer in mapped.values()]
    tasks = ((maps, site.grid.crs, x[strip], y[strip]) for strip in strips)
    found = np.empty((len(maps), len(x)))
    for strip, read in zip(strips, runner.map(_read_at, tasks, _JOINING, len(strips)), strict=True):
        found[:, strip] = read
    for (name, layer), values in zip(mapped.items(), found, strict=True):
        known = ~np.isnan(values)
        own = values[known] if layer.texts is None else layer.texts[values[known].astype(int)]
        layers.loc[known, name] = own
    return layers


def _read_at(task: tuple[list[Map], str, np.ndarray, np.ndarray]) -> list[np.ndarray]:
    return values_at(*task)


def _near_cover_border(
    points: gpd.GeoSeries, site: Site, border: float, runner: Runner
) -> np.ndarray:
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
    column, row = map(snapped, grid.place(x, y))
    cells = cell_index(row), cell_index(column)
    measures = np.column_stack([row - cells[0], column - cells[1], height, width])

    def task(block: Block) -> _BorderTask:
        left, top, columns, rows = block.window.flatten()
        part = grid.part(Window(left - reach, top - reach, columns + 2 * reach, rows + 2 * reach))
        cover = site.cover.source.map.near(part)
        return _BorderTask(cover, part, block, measures[block.members], reach, border)

    blocks, near = list(blocks_of(*cells)), np.zeros(len(points), dtype=bool)
    outcomes = runner.map(_near_border, map(task, blocks), _JOINING, len(blocks))
    for block, outcome in zip(blocks, outcomes, strict=True):
        near[block.members] = outcome
    return near


class _BorderTask(NamedTuple):
    """A block of points, on a grid that is wider by ``reach`` cells each way.

    ``measures`` are each point's place down and across its cell, and the cell's height and width.
    """

    cover: Map
    grid: Grid
    block: Block
    measures: np.ndarray
    reach: int
    border: float


def _near_border(task: _BorderTask) -> list[bool]:
    cover, steps, near = task.cover.on(task.grid), np.arange(-task.reach, task.reach + 1), []
    for top, left, measures in zip(task.block.row, task.block.column, task.measures, strict=True):
        around = cover[top : top + len(steps), left : left + len(steps)]
        place, size = measures[:2, None], measures[2:, None]
        down, across = np.maximum(np.abs(steps + 0.5 - place) - 0.5, 0) * size
        within = around[(np.hypot(down[:, None], across) < task.border) & ~np.isnan(around)]
        near.append(bool((within != within[:1]).any()))
    return near
