"""How much of each unit lies in each of some polygons."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window, intersect, intersection
from scipy import sparse

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.io import scratch
from geodisagg.units import ground
from geodisagg.units.coverage import NOISE, coverage, edges
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid
from geodisagg.units.outlines import fractions_in, twins


def apportion(
    footprints: Footprints,
    unit_region: pd.Series,
    regions: gpd.GeoSeries,
    zones: gpd.GeoSeries,
    runner: Runner = SERIAL,
) -> sparse.csr_array:
    """The fraction of each unit (columns, by unit id less one) that lies in each zone (rows).

    A cell on a region's border stands for the region's land, so it is shared out over the part of
    it that lies inside the region. Zones that tile a region therefore add up to its totals.
    A unit without a region lies nowhere. The user's own polygons are overlaid as they are drawn.
    """
    grid = footprints.grid
    zones = ground.reproject(zones, grid.crs, grid.bounds)
    if footprints.shapes is not None:
        return fractions_in(footprints.shapes, zones)
    region_of = np.append(-1, regions.index.get_indexer(unit_region))
    present = np.unique(region_of[region_of >= 0])
    tasks = (_task(footprints, region_of == k, regions.iloc[k], zones) for k in present)
    found = [(np.empty(0), np.empty(0, dtype=int), np.empty(0, dtype=int))]
    for pieces in runner.in_order(_in_region, tasks):
        found += pieces
    fraction, zone, unit = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((fraction, (zone, unit - 1)), shape=(len(zones), len(unit_region)))


class _Task(NamedTuple):
    """A region with its units, and the zones that touch it with their positions."""

    own: Footprints
    region: shapely.Geometry
    zones: np.ndarray
    numbers: np.ndarray


def _task(
    footprints: Footprints, is_own: np.ndarray, region: shapely.Geometry, zones: gpd.GeoSeries
) -> _Task:
    around = footprints.grid.window_around(region.bounds)
    runs = footprints.in_rows(around.row_off - 1, around.row_off + around.height + 1)
    runs = runs.compress(is_own[runs[:, 3]], axis=0)
    scratch.release()
    touching = zones.sindex.query(region, predicate="intersects")
    return _Task(
        Footprints(footprints.grid, runs), region, np.asarray(zones.array[touching]), touching
    )


def _in_region(task: _Task) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Fractions, with the zone and the unit id of each."""
    grid, runs = task.own.grid, task.own.runs
    overlaps = shapely.intersection(task.zones, task.region)
    if (runs[:, 2] - runs[:, 1]).sum() == 1:  # one cell stands for the whole region
        parts = shapely.area(overlaps) / task.region.area
        return [(parts, task.numbers, np.full(len(parts), runs[0, 3]))]
    pieces = [
        (zone, _edges(overlap, grid), grid.window_around(overlap.bounds))
        for zone, overlap in zip(task.numbers, overlaps, strict=True)
        if overlap.area > 0
    ]
    if not (pieces and len(runs)):
        return []
    ids = np.arange(runs[:, 3].min(), runs[:, 3].max() + 1)
    outline, unit_area, found = _edges(task.region, grid), np.zeros(len(ids)), []
    for window in grid.windows(grid.window_around(task.region.bounds)):
        if not len(here := _clipped(task.own, window)):
            continue
        area = grid.part(window).cell_hectares()
        unit_area += _sum_by_unit(here, area, ids)
        area = area / np.maximum(coverage(outline, window), NOISE)
        for zone, lines, extent in pieces:
            if intersect(window, extent):
                shared = intersection(window, extent)
                top, left = shared.row_off - window.row_off, shared.col_off - window.col_off
                part = coverage(lines, shared)
                part[part <= NOISE] = 0
                part *= area[top : top + shared.height, left : left + shared.width]
                hectares = _sum_by_unit(_clipped(task.own, shared), part, ids)
                unit = np.flatnonzero(hectares)
                found.append((zone, unit, hectares[unit]))
    return [(ha / unit_area[unit], np.full(len(unit), zone), ids[unit]) for zone, unit, ha in found]


def _clipped(footprints: Footprints, window: Window) -> np.ndarray:
    """The runs in a window, with rows and columns counted from its corner."""
    left, top, columns, rows = window.flatten()
    runs = footprints.in_rows(top, top + rows)
    runs = runs.compress((runs[:, 2] > left) & (runs[:, 1] < left + columns), axis=0)
    runs = runs - np.array([top, left, left, 0])
    runs[:, 1:3] = runs[:, 1:3].clip(0, columns)
    return runs


def _sum_by_unit(runs: np.ndarray, values: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The sum of the cells' values for each of some consecutive unit ids."""
    if not len(runs):
        return np.zeros(len(ids))
    ends = (runs[:, :1] * values.shape[1] + runs[:, 1:3]).ravel()
    by_run = np.add.reduceat(values.ravel()[: ends[-1]], ends[:-1])[::2]
    return np.bincount(runs[:, 3] - ids[0], by_run, len(ids))


def _edges(geometry: shapely.Geometry, grid: Grid) -> np.ndarray:
    return edges(np.array([geometry]), grid.transform)[0]


def covered(footprints: Footprints, regions: gpd.GeoSeries, zones: gpd.GeoSeries) -> np.ndarray:
    """The part of each zone that the regions cover. One of the user's own polygons counts whole."""
    zones = ground.reproject(zones, regions.crs, regions.total_bounds)
    part, others = np.ones(len(zones)), np.ones(len(zones), dtype=bool)
    if footprints.shapes is not None:
        others = twins(footprints.shapes, zones) < 0
    part[others] = fractions_in(zones[others], regions, match=False).sum(axis=0)
    return part
