"""How much of each unit lies in each of some polygons."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window, intersect, intersection
from scipy import sparse

from geodisagg.units import ground
from geodisagg.units.coverage import NOISE, coverage, edges
from geodisagg.units.footprints import NO_UNIT, Footprints
from geodisagg.units.grid import Grid
from geodisagg.units.outlines import fractions_in, twins


def apportion(
    footprints: Footprints, unit_region: pd.Series, regions: gpd.GeoSeries, zones: gpd.GeoSeries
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
            area = area / np.maximum(coverage(outline, window), NOISE)
            for zone, lines, extent in pieces:
                if intersect(window, extent):
                    unit, hectares = _sum_by_unit(ids, area, window, lines, extent)
                    found.append((hectares, np.full(len(unit), zone), unit))
    hectares, zone, unit = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array(
        (hectares / unit_area[unit], (zone, unit - 1)), shape=(len(zones), len(unit_region))
    )


def _sum_by_unit(
    ids: np.ndarray, area: np.ndarray, window: Window, lines: np.ndarray, extent: Window
) -> tuple[np.ndarray, np.ndarray]:
    shared = intersection(window, extent)
    top, left = shared.row_off - window.row_off, shared.col_off - window.col_off
    cells = np.s_[top : top + shared.height, left : left + shared.width]
    part = coverage(lines, shared)
    counted = (part > NOISE) & (ids[cells] != NO_UNIT)
    position, unit = pd.factorize(ids[cells][counted])
    return unit, np.bincount(position, (part * area[cells])[counted])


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
