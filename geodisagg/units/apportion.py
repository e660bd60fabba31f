"""How much of each unit lies in each of some polygons."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numba import njit
from rasterio.windows import Window, intersect, intersection
from scipy import sparse

from geodisagg.units import ground
from geodisagg.units.footprints import NO_UNIT, Footprints
from geodisagg.units.grid import Grid


def apportion(
    footprints: Footprints, unit_region: pd.Series, regions: gpd.GeoSeries, zones: gpd.GeoSeries
) -> sparse.csr_array:
    """The fraction of each unit (columns, by unit id less one) that lies in each zone (rows).

    A cell on a region's border stands for the region's land, so it is shared out over the part of
    it that lies inside the region. Zones that tile a region therefore add up to its totals.
    A unit without a region lies nowhere.
    """
    grid = footprints.grid
    zones = ground.reproject(zones, grid.crs, grid.bounds)
    run_region = regions.index.get_indexer(unit_region)[footprints.runs[:, 3] - 1]
    unit_area = np.zeros(len(unit_region) + 1)
    found = [(np.empty(0), np.empty(0, dtype=int), np.empty(0, dtype=int))]
    for number, run_numbers in pd.Series(run_region).groupby(run_region).indices.items():
        if number < 0:
            continue
        region, runs = regions.iloc[number], footprints.runs[run_numbers]
        touching = zones.sindex.query(region, predicate="intersects")
        overlaps = shapely.intersection(zones.array[touching], region)
        if (runs[:, 2] - runs[:, 1]).sum() == 1:  # one cell stands for the whole region
            parts, unit_area[runs[0, 3]] = shapely.area(overlaps) / region.area, 1
            found.append((parts, touching, np.full(len(parts), runs[0, 3])))
            continue
        pieces = [
            (zone, _edges(overlap, grid), grid.window_around(overlap.bounds))
            for zone, overlap in zip(touching, overlaps, strict=True)
            if overlap.area > 0
        ]
        if not pieces:
            continue
        own, outline = Footprints(grid, runs), _edges(region, grid)
        for window in grid.windows(grid.window_around(region.bounds)):
            ids = own.paint(window)
            if not ids.any():
                continue
            area = grid.part(window).cell_hectares()
            np.add.at(unit_area, ids, area)
            area = area / np.maximum(_coverage(outline, window), 1e-12)
            for zone, edges, extent in pieces:
                if intersect(window, extent):
                    unit, hectares = _sum_by_unit(ids, area, window, edges, extent)
                    found.append((hectares, np.full(len(unit), zone), unit))
    hectares, zone, unit = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array(
        (hectares / unit_area[unit], (zone, unit - 1)), shape=(len(zones), len(unit_region))
    )


def _sum_by_unit(
    ids: np.ndarray, area: np.ndarray, window: Window, edges: np.ndarray, extent: Window
) -> tuple[np.ndarray, np.ndarray]:
    shared = intersection(window, extent)
    top, left = shared.row_off - window.row_off, shared.col_off - window.col_off
    cells = np.s_[top : top + shared.height, left : left + shared.width]
    covered = _coverage(edges, shared)
    counted = (covered > 1e-12) & (ids[cells] != NO_UNIT)
    position, unit = pd.factorize(ids[cells][counted])
    return unit, np.bincount(position, (covered * area[cells])[counted])


def _edges(geometry: shapely.Geometry, grid: Grid) -> np.ndarray:
    """Rows of (column, row, column, row), running so that the inside adds up positive."""
    rings = shapely.get_rings(shapely.orient_polygons(shapely.get_parts(geometry)))
    coordinates, ring = shapely.get_coordinates(rings, return_index=True)
    places = np.column_stack(grid.place(*coordinates.T))
    return np.hstack([places[:-1], places[1:]])[ring[:-1] == ring[1:]]


def _coverage(edges: np.ndarray, window: Window) -> np.ndarray:
    """The exact fraction of each cell that the edges enclose."""
    corner = np.tile([window.col_off, window.row_off], 2)
    return _coverage_steps(edges - corner, window.height, window.width).cumsum(axis=1)[:, :-1]


@njit(cache=True, nogil=True)
def _coverage_steps(edges: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """How coverage changes from cell to cell along each row: an edge shades all to its right."""
    steps = np.zeros((rows, columns + 1))
    for x0, y0, x1, y1 in edges:
        if y0 == y1:
            continue
        top, bottom = max(min(y0, y1), 0.0), min(max(y0, y1), rows)
        for row in range(int(top), int(np.ceil(bottom))):
            upper, lower = max(top, row), min(bottom, row + 1)
            height = (lower - upper) * np.sign(y1 - y0)
            enters = x0 + (upper - y0) * (x1 - x0) / (y1 - y0)
            leaves = x0 + (lower - y0) * (x1 - x0) / (y1 - y0)
            left, right = min(enters, leaves), max(enters, leaves)
            shaded = 0.0
            for column in range(max(int(left), 0), min(int(max(right, 0.0)) + 2, columns)):
                now = height * _right_of(left - column, right - column)
                steps[row, column] += now - shaded
                shaded = now
    return steps


@njit(cache=True, nogil=True)
def _right_of(left: float, right: float) -> float:
    """The mean part of the cell from 0 to 1 that lies right of a line from left to right."""
    start, stop = min(max(left, 0.0), 1.0), min(max(right, 0.0), 1.0)
    if right - left < 1e-12:
        return 1 - start
    before = min(right, 0.0) - min(left, 0.0)
    return (before + (stop - start) * (1 - (start + stop) / 2)) / (right - left)
