"""Fit zones to the regions, although their boundaries may be drawn at another scale."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache

import geopandas as gpd
import numpy as np
import shapely

from geodisagg.units import ground
from geodisagg.units.outlines import twins
from geodisagg.units.own import OwnPolygons

_SLIVER_AREA = 0.15
_SLIVER_RADIUS = {False: 0.03, True: 0.001}
"""The largest circle in a sliver, by whether two sets of polygons are drawn alike.

It is a fraction of the square root of the area that the sliver lies along.
"""
_NOISE = 1e-7


@dataclass
class Zoning:
    """How zones lie on the regions. A zone outside them all appears nowhere.

    Attributes
    ----------
    whole, parts
        For each zone that the regions cover, those that it holds whole and those that it cuts.
    cuts
        The parts, in sets that do not overlap, indexed by zone.
    partial
        For each zone that reaches beyond the regions, the fraction inside them.
    fringe_ha
        Slivers of the regions that were given to the nearest zone.
    """

    whole: dict[str, list[str]] = field(default_factory=dict)
    parts: dict[str, list[str]] = field(default_factory=dict)
    cuts: list[gpd.GeoSeries] = field(default_factory=list)
    partial: dict[str, float] = field(default_factory=dict)
    fringe_ha: float = 0.0


def fit_zones(
    zones: gpd.GeoSeries,
    wanted: set[str],
    regions: gpd.GeoSeries,
    drawn_alike: bool,
    own: OwnPolygons | None = None,
) -> Zoning:
    """Describe the ``wanted`` zones. The others only keep their land from their neighbours."""
    zones = ground.reproject(zones, regions.crs, regions.total_bounds)
    radius = _SLIVER_RADIUS[drawn_alike]
    if own is None:
        return _fit(zones, wanted, regions, radius)
    # Zones that are the user's own polygons need no overlay, if no other zone lies among them.
    twin = twins(own.shapes, zones)
    found = twin >= 0
    if not found.all() and len(np.unique(twin[found])) < len(own.shapes):
        return _fit(zones, wanted, regions, radius)
    zoning = _fit(zones[~found], wanted, regions, radius)
    if (found := found & zones.index.isin(wanted)).any():
        for code, region in zip(zones.index[found], own.region[twin[found]], strict=True):
            zoning.whole[code], zoning.parts[code] = [], [region]
        zoning.cuts.append(zones[found])
    return zoning


def _fit(zones: gpd.GeoSeries, wanted: set[str], regions: gpd.GeoSeries, radius: float) -> Zoning:
    zoning = Zoning()
    pieces: dict[str, dict[str, shapely.Geometry]] = defaultdict(dict)
    together = cache(lambda names: shapely.union_all(regions.loc[list(names)].to_numpy()))
    shapely.prepare(regions.to_numpy())
    for code, zone in zones[np.isfinite(zones.bounds).all(axis="columns")].items():
        near = regions.iloc[np.sort(regions.sindex.query(zone, predicate="intersects"))]
        # Most fine zones lie inside one region, and a test costs far less than an overlay.
        inside = len(near) == 1 and near.iloc[0].covers(zone)
        shared = {near.index[0]: _land(zone)} if inside else _shared(zone, near, radius)
        for name, piece in shared.items():
            pieces[name][code] = piece
        if not shared or code not in wanted:
            continue
        beyond = shapely.Polygon() if inside else zone.difference(together(tuple(near.index)))
        typical = np.median([regions[name].area for name in shared])
        if beyond.area <= _SLIVER_AREA * zone.area and _is_thin(beyond, radius * typical**0.5):
            zoning.whole[code], zoning.parts[code] = [], []
        else:
            zoning.partial[code] = 1 - beyond.area / zone.area

    cuts: dict[int, dict[str, list[shapely.Geometry]]] = defaultdict(lambda: defaultdict(list))
    hectares = dict(zip(regions.index, ground.hectares(regions), strict=True))
    for name, own in pieces.items():
        region, depth = regions[name], 0
        for level in _levels(own, radius):
            if zoning.whole.keys().isdisjoint(level):
                continue
            filled, fringe = _fill(level, region, radius)
            zoning.fringe_ha += fringe / region.area * hectares[name]
            is_whole = min(piece.area for piece in filled.values()) > (1 - _NOISE) * region.area
            for code in filled.keys() & zoning.whole.keys():
                (zoning.whole if is_whole else zoning.parts)[code].append(name)
                if not is_whole:
                    cuts[depth][code].append(filled[code])
            depth += not is_whole
    for cut in cuts.values():
        shapes = {code: shapely.union_all(cut[code]) for code in sorted(cut)}
        zoning.cuts.append(gpd.GeoSeries(shapes, crs=regions.crs))
    return zoning


def _shared(
    zone: shapely.Geometry, regions: gpd.GeoSeries, radius: float
) -> dict[str, shapely.Geometry]:
    """The zone's land in each region with which it shares more than a sliver."""
    return {
        name: piece
        for name, region in regions.items()
        if not _is_sliver(piece := _land(zone.intersection(region)), zone, region, radius)
    }


def _levels(pieces: dict[str, shapely.Geometry], radius: float) -> list[dict]:
    """Sort a region's pieces into sets that do not overlap, parents before their children."""
    codes = sorted(pieces, key=lambda code: (-pieces[code].area, code))
    shapes = [pieces[code] for code in codes]
    tree = shapely.STRtree(shapes)
    depths: list[int] = []
    for position, shape in enumerate(shapes):
        taken = {
            depths[other]
            for other in tree.query(shape, predicate="intersects")
            if other < position
            and not _is_sliver(shape.intersection(shapes[other]), shape, shapes[other], radius)
        }
        depths.append(min(set(range(len(taken) + 1)) - taken))
    return [
        {code: pieces[code] for code, own in zip(codes, depths, strict=True) if own == depth}
        for depth in range(max(depths) + 1)
    ]


def _fill(
    level: dict[str, shapely.Geometry], region: shapely.Geometry, radius: float
) -> tuple[dict[str, shapely.Geometry], float]:
    """Give the slivers between the pieces and the region's edge to the nearest piece."""
    shapes, reach = list(level.values()), radius * region.area**0.5
    held = shapely.union_all(shapes)
    rest = region.difference(held)
    if rest.area <= _NOISE * region.area:
        return level, 0.0
    gaps = shapely.get_parts(rest)
    # Away from the edge, a gap is more likely a town that has no figures.
    at_edge = shapely.dwithin(gaps, region.boundary, 1e-6 * reach)
    thin = np.array(list(map(_is_thin, gaps, np.where(at_edge, reach, reach / 10))))
    if not thin.all():  # an island may belong to the zone that is missing
        thin &= shapely.dwithin(gaps, held, 1e-6 * reach)
    fringe = shapely.multipolygons(gaps[thin])
    if not 0 < fringe.area <= _SLIVER_AREA * held.area:
        return level, 0.0
    chips = _chips(gaps[thin], _SLIVER_RADIUS[False] * region.area**0.5 / 2)
    nearest = shapely.STRtree(shapes).nearest(shapely.point_on_surface(chips))
    filled = {
        code: shapely.union_all([shape, *chips[nearest == position]])
        for position, (code, shape) in enumerate(level.items())
    }
    return filled, fringe.area


def _chips(shapes: np.ndarray, side: float) -> np.ndarray:
    """The shapes cut by a square lattice, since one sliver can run along several zones."""
    chips = []
    for shape in shapes:
        west, south, east, north = shape.bounds
        x, y = np.meshgrid(np.arange(west, east, side), np.arange(south, north, side))
        # The squares overlap by a hair, so that rounding leaves no seam.
        squares = shapely.box(x, y, x + 1.000001 * side, y + 1.000001 * side).ravel()
        shapely.prepare(shape)
        chips.append(shapely.intersection(shape, squares[shapely.intersects(shape, squares)]))
    parts = shapely.get_parts(np.concatenate(chips))
    return parts[shapely.area(parts) > 0]


def _is_sliver(
    shared: shapely.Geometry, one: shapely.Geometry, other: shapely.Geometry, radius: float
) -> bool:
    smaller = min(one.area, other.area)
    return shared.area <= _SLIVER_AREA * smaller and _is_thin(shared, radius * smaller**0.5)


def _is_thin(shape: shapely.Geometry, radius: float) -> bool:
    """Whether no circle of this radius fits in the shape."""
    return shape.area < np.pi * radius**2 or shape.buffer(-radius, quad_segs=2).is_empty


def _land(shape: shapely.Geometry) -> shapely.Geometry:
    """Without the lines and points where two polygons only touch."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.multipolygons(parts[shapely.area(parts) > 0])
