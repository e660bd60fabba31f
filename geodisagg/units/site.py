"""All of a study's maps, opened, checked and fitted to one grid."""

from dataclasses import dataclass, field, replace

import geopandas as gpd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, Problems
from geodisagg.units import ground
from geodisagg.units.cover import CoverMap, open_cover, uniform_cover
from geodisagg.units.grid import Grid
from geodisagg.units.own import OwnPolygons, open_polygons
from geodisagg.units.settings import Cover, Layer, Layout, Regions
from geodisagg.units.sources import NamedMap, choose_grid, open_layer, open_regions

_RESULT_COLUMNS = ("unit_id", "region", "cover", "area_ha", "dominant", "geometry")
_RESULT_PREFIXES = ("share_", "prior_", "sd_")


@dataclass(frozen=True)
class Site:
    """``regions`` are in the grid's CRS. ``layers`` and ``layer_settings`` share their keys.

    ``masks`` are maps of whole numbers that split units, but are no covariates. ``own`` are the
    user's polygons, if those are the units.
    """

    grid: Grid
    regions: gpd.GeoSeries
    cover: CoverMap
    layers: dict[str, NamedMap]
    layer_settings: dict[str, Layer]
    masks: dict[str, NamedMap] = field(default_factory=dict)
    with_polygons: bool = True
    own: OwnPolygons | None = None


def open_site(
    regions: Regions,
    cover: Cover | None,
    layers: dict[str, Layer],
    layout: Layout,
    notes: Notes | None = None,
) -> Site:
    """Open every map, and report the faults of all of them together."""
    problems = Problems()
    with problems:
        polygons = open_regions(regions, notes)
    if cover:
        with problems:
            cover_map = open_cover(cover)
    grid = own = None
    if not problems:
        with problems:
            if layout.path is None:
                grid = choose_grid(polygons, cover_map.source, layout)
            else:
                said = Notes() if notes is None else notes
                own = open_polygons(layout, layers, regions, polygons, said)
                grid, cover_map = own.grid, cover_map if cover else uniform_cover(own.shapes)
            if cover:
                cover_map = replace(cover_map, source=cover_map.source.fitted_to(grid))
    fit = not problems
    maps: dict[str, NamedMap] = {}
    for name in layers:
        with problems:
            refuse_reserved(name)
            if layers[name].is_attribute:
                maps |= {name: own.attribute(name, layers[name])} if own else {}
                continue
            maps[name] = open_layer(name, layers)
            if grid and fit:
                maps[name] = maps[name].fitted_to(grid)
    problems.raise_any()
    assert grid is not None
    if notes is not None:
        for source in cover_map.source, *maps.values():
            source.note_picture(notes)
    polygons = ground.reproject(polygons, grid.crs, grid.bounds)
    return Site(grid, polygons, cover_map, maps, layers, with_polygons=layout.polygons, own=own)


def refuse_reserved(name: str) -> None:
    # A GeoPackage does not tell names apart by their case.
    if name.lower() in _RESULT_COLUMNS or name.lower().startswith(_RESULT_PREFIXES):
        raise InputError(
            f"layer '{name}' would clash with a column of the result. "
            f"Give it another name, such as 'layer_{name}'."
        )
