"""Read the user's own polygons, and give each its region."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geodisagg.core.limits import refuse_beyond_limit, refuse_fine_grid
from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, counted, listing
from geodisagg.io.cells import as_text
from geodisagg.io.vectors import as_polygons, read_vectors
from geodisagg.units import ground
from geodisagg.units.grid import Grid
from geodisagg.units.outlines import batches, fractions_in, largest
from geodisagg.units.settings import Layer, Layout, Regions
from geodisagg.units.sources import NamedMap, field_map, in_one_piece, round_resolution
from geodisagg.units.zones import SLIVER, refuse_blank_ids, same_file

SOURCE_ID = "source_id"

_CELLS_ACROSS = 4  # the median polygon
_CELLS = (1_000_000, 25_000_000)


@dataclass(frozen=True)
class OwnPolygons:
    """The polygons that lie in a region, in the order of their file.

    ``features`` are as they were read, and ``shapes`` as `Footprints` holds them. ``in_region`` is
    the part of each that lies in its ``region``, and ``in_study`` the part in any. ``land`` is the
    hectares of polygons in each region. The grid serves for pictures.
    """

    name: str
    ids: pd.Series
    features: gpd.GeoDataFrame
    shapes: gpd.GeoSeries
    hectares: np.ndarray
    region: np.ndarray
    in_region: np.ndarray
    in_study: np.ndarray
    land: np.ndarray
    grid: Grid

    def attribute(self, name: str, layer: Layer) -> NamedMap:
        role, field = f"layer '{name}' ({self.name})", self.features[layer.field]
        return field_map(role, field, self.shapes, layer, layer.categorical)


def open_polygons(
    layout: Layout, layers: dict[str, Layer], where: Regions, regions: gpd.GeoSeries, notes: Notes
) -> OwnPolygons:
    """Read the polygons. Each goes whole to the region that holds most of it."""
    assert layout.path is not None
    name, id = describe(layout.path), str(layout.id)
    fields = [id, *(str(layer.field) for layer in layers.values() if layer.is_attribute)]
    name_regions = same_file(layout, where) and where.where in (None, layout.where)
    fields = list(dict.fromkeys(fields + [where.id] * name_regions))
    features = read_vectors(
        layout.path,
        layer=layout.layer,
        where=layout.where,
        crs=layout.crs or (where.crs if same_file(layout, where) else None),
        encoding=layout.encoding,
        fields=fields,
    )[[*fields, "geometry"]]
    refuse_beyond_limit("units", len(features), "Select fewer polygons with `where`.")
    refuse_blank_ids(as_text(features[id]), name)
    shapes = _repaired(features, id, name)
    if (landless := shapes.is_empty).any():
        raise InputError(
            f"{name}: {id} {listing(shapes.index[landless])} has no polygon. "
            "Repair it, or leave it out with `where`."
        )
    crs, shapes = in_one_piece(shapes, shapes.crs.to_wkt())
    hectares = _hectares(shapes)

    if name_regions:
        region = regions.index.get_indexer(as_text(features[where.id]))
        polygon, part = np.arange(len(shapes)), np.ones(len(shapes))
    else:
        placed = ground.reproject(regions, crs, shapes.total_bounds)
        shared = fractions_in(shapes, placed, match=False).tocoo()
        region, polygon, part = shared.row, shared.col, shared.data
    best = largest(polygon, part)
    smaller = np.minimum(hectares[polygon[best]], ground.hectares(regions)[region[best]])
    in_study = np.bincount(polygon, part)[polygon[best]]
    best = best[more := in_study * hectares[polygon[best]] > SLIVER * smaller]
    kept = polygon[best]
    if not len(kept):
        lie = [ground.whereabouts(s.crs.to_wkt(), tuple(s.total_bounds)) for s in (shapes, regions)]
        raise InputError(
            f"No polygon of {name} lies in a region: they lie {lie[0]}, and the regions {lie[1]}. "
            "Check each one's CRS (`crs` overrides it)."
        )
    if len(outside := np.setdiff1d(np.arange(len(shapes)), kept)):
        notes.warn(
            "units",
            f"{name}: left out, since outside the regions: {counted(len(outside), 'polygon')} of "
            f"{hectares[outside].sum():,.0f} ha ({listing(shapes.index[outside])}).",
        )
    land = np.bincount(region, part * hectares[polygon] * np.isin(polygon, kept), len(regions))
    features, shapes = features.iloc[kept], shapes.iloc[kept]
    return OwnPolygons(
        name,
        features[id],
        features,
        shapes,
        hectares[kept],
        regions.index.to_numpy()[region[best]],
        part[best],
        in_study[more],
        land,
        _grid(shapes, crs, hectares[kept], layout.resolution),
    )


def stored_shapes(units: gpd.GeoDataFrame, count: int, grid: Grid) -> gpd.GeoSeries:
    """`Footprints.shapes` from a result's units. Those that were removed since are empty."""
    named = units.assign(**{SOURCE_ID: units.get(SOURCE_ID, units.index)})
    shapes = ground.reproject(_repaired(named, SOURCE_ID, "The result"), grid.crs, grid.bounds)
    row = units.index.get_indexer(pd.RangeIndex(1, count + 1))
    found = np.where(row < 0, shapely.Polygon(), np.asarray(shapes.array)[row])
    return gpd.GeoSeries(found, shapes.index[row].where(row >= 0, ""), crs=shapes.crs)


def _repaired(features: gpd.GeoDataFrame, id: str, name: str) -> gpd.GeoSeries:
    """Valid polygons by their ids as text, and empty ones for features without land."""
    given = np.asarray(features.geometry.array)
    numbered = gpd.GeoDataFrame({"row": np.arange(len(given))}, geometry=given, crs=features.crs)
    valid = as_polygons(numbered, name)
    shapes = np.full(len(given), shapely.Polygon())
    shapes[valid["row"]] = valid.geometry.array
    # Most need no repair, and then need no second copy either.
    shapes = np.where(shapely.equals_identical(shapes, given), given, shapes)
    return gpd.GeoSeries(shapes, pd.Index(as_text(features[id]).fillna("")), crs=features.crs)


def _hectares(shapes: gpd.GeoSeries) -> np.ndarray:
    """True areas. In an equal-area projection they are the drawn ones, to the last digit."""
    true = np.concatenate([ground.hectares(shapes.iloc[own]) for own in batches(len(shapes))])
    drawn = shapely.area(shapes.array) / ground.SQUARE_METRES_PER_HECTARE
    return drawn if np.allclose(drawn, true, rtol=1e-5, atol=0) else true


def _grid(shapes: gpd.GeoSeries, crs: str, hectares: np.ndarray, side: float | None) -> Grid:
    west, south, east, north = shapes.total_bounds
    along_x, along_y = ground.metres_per_unit(crs, (west + east) / 2, (south + north) / 2)
    square_metres = hectares * ground.SQUARE_METRES_PER_HECTARE
    extent = (east - west) * along_x * (north - south) * along_y
    side = side or round_resolution(extent, np.median(square_metres) ** 0.5 / _CELLS_ACROSS, _CELLS)
    lattice = Grid(crs, 0, 0, side / along_x, side / along_y, 1, 1)
    grid = lattice.part(lattice.window_around((west, south, east, north)))
    refuse_fine_grid(grid.rows * grid.columns, square_metres.sum() / side**2, side)
    return grid
