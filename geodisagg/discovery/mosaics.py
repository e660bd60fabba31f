"""Recognise the rasters that are tiles of one map."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace

import shapely

from geodisagg.discovery.geodata import Extent, RasterFile, stacked

_PLACE_IN_NAME = re.compile(r"(?i)[nsew]?\d+[nsew]?")
_MOST_OVERLAP = 0.2


def join_tiles(rasters: list[RasterFile]) -> list[RasterFile]:
    """Join rasters that lie side by side and have like names, or that adjoin in one folder."""
    rasters = _joined(rasters, lambda tile: _PLACE_IN_NAME.sub("", tile.path.name), adjoin=False)
    return _joined(rasters, lambda tile: tile.path.parent, adjoin=True)


def _joined(
    rasters: list[RasterFile], key: Callable[[RasterFile], Hashable], adjoin: bool
) -> list[RasterFile]:
    groups = defaultdict(list)
    for raster in rasters:
        groups[raster.form, key(raster)].append(raster)
    return [raster for group in groups.values() for raster in _as_one(group, adjoin)]


def _as_one(tiles: list[RasterFile], adjoin: bool) -> list[RasterFile]:
    first = tiles[0]
    if len(tiles) == 1 or first.extent is None:
        return tiles
    boxes = [tile.extent.box for tile in tiles if tile.extent]
    whole, areas = shapely.union_all(boxes), shapely.area(boxes)
    if areas.sum() - whole.area > _MOST_OVERLAP * areas.min() * (len(tiles) - 1):
        return tiles
    if adjoin and whole.buffer(1e-6 * whole.length).geom_type != "Polygon":
        return tiles
    mosaic = replace(
        first,
        paths=tuple(path for tile in tiles for path in tile.paths),
        datasets=tuple(dataset for tile in tiles for dataset in tile.datasets),
        cells=sum(tile.cells for tile in tiles),
        extent=Extent(whole, first.extent.crs),
        sample=stacked([tile.sample for tile in tiles]),
    )
    return [mosaic]
