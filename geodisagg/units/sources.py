"""Open the maps that a study names, and choose the grid to overlay them on."""

import math
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geodisagg.core.limits import refuse_fine_grid
from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, suggestion
from geodisagg.io.cells import as_text
from geodisagg.io.longitudes import TURN, in_degrees
from geodisagg.io.raster_files import RasterSource
from geodisagg.io.rasters import SENTINELS, open_raster
from geodisagg.io.vectors import read_polygons
from geodisagg.units import ground
from geodisagg.units.grid import Grid
from geodisagg.units.maps import Map, PolygonMap, RasterMap, Slope
from geodisagg.units.settings import Layer, Layout, MapSettings, Regions
from geodisagg.units.zones import read_zones, refuse_overlaps

_DEFAULT_RESOLUTION = 100.0
_DEFAULT_CELLS = (40_000, 50_000_000)
_TORN_METRES = 10_000_000


@dataclass(frozen=True)
class NamedMap:
    """A map, how messages call it, and the texts that its codes stand for if it holds text."""

    name: str
    map: Map
    texts: np.ndarray | None = None

    def fitted_to(self, grid: Grid) -> "NamedMap":
        """The map, ready to be laid on the grid. It must meet the grid somewhere."""
        crs, bounds = self.map.extent
        if not _meet(crs, bounds, grid):
            raise InputError(
                f"{self.name} does not meet the regions: "
                f"it lies {ground.whereabouts(crs, bounds)}, "
                f"and they lie {ground.whereabouts(grid.crs, grid.bounds)}. "
                "Check each one's CRS (`crs` overrides it), and that x and y are not swapped."
            )
        if isinstance(self.map, RasterMap):
            return replace(self, map=self.map.fitted_to(grid))
        polygons = ground.reproject(self.map.polygons, grid.crs, grid.bounds)
        return replace(self, map=PolygonMap(polygons, self.map.values))

    def note_picture(self, notes: Notes) -> None:
        """Warn of classes that are read from one colour band."""
        map = self.map
        if isinstance(map, RasterMap) and map.categorical and map.raster.sheets[0].is_picture:
            notes.warn(
                "units",
                f"The bands of {self.name} are red, green and blue. If it is a picture, classes "
                "whose colours agree in the chosen band are merged: get the raster of codes that "
                "it was drawn from.",
            )


def open_regions(settings: Regions, notes: Notes | None = None) -> gpd.GeoSeries:
    regions = read_zones(
        settings.path,
        settings.id,
        layer=settings.layer,
        where=settings.where,
        crs=settings.crs,
        encoding=settings.encoding,
        notes=notes,
    )
    refuse_overlaps(regions, describe(settings.path))
    return regions


def open_map(
    source: RasterSource | pd.DataFrame, settings: MapSettings, role: str, categorical: bool
) -> NamedMap:
    """A raster, or polygons if the settings name a field."""
    name = f"{role} ({describe(source)})"
    if settings.field is None:
        if isinstance(source, pd.DataFrame):
            raise InputError(f"{name} holds polygons. Name the attribute to use with `field`.")
        raster = open_raster(
            source,
            band=settings.band,
            variable=settings.variable,
            crs=settings.crs,
            nodata=settings.nodata,
        )
        return NamedMap(name, RasterMap(raster, categorical))
    features = read_polygons(
        source,
        settings.field,
        layer=settings.layer,
        where=settings.where,
        crs=settings.crs,
        encoding=settings.encoding,
    )
    return field_map(name, features[settings.field], features.geometry, settings, categorical)


def field_map(
    name: str, field: pd.Series, shapes: gpd.GeoSeries, settings: MapSettings, categorical: bool
) -> NamedMap:
    """Polygons with the numbers or classes in one of their fields."""
    texts = as_text(field)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    words = texts[texts.notna() & numbers.isna()]
    if categorical and (len(words) or (numbers % 1 > 0).any()):
        codes, distinct = pd.factorize(texts, sort=True)
        polygons = PolygonMap(shapes, np.where(codes < 0, np.nan, codes))
        return NamedMap(name, polygons, np.asarray(distinct, dtype=object))
    if len(words):
        raise InputError(
            f"{name}: '{words.iloc[0]}' in the field {settings.field} is not a number. "
            "If the field holds classes, set categorical = true."
        )
    numbers = numbers.mask(numbers.isin([*SENTINELS, settings.nodata, np.inf, -np.inf]))
    return NamedMap(name, PolygonMap(shapes, numbers.to_numpy()))


def open_layer(name: str, layers: dict[str, Layer]) -> NamedMap:
    settings = layers[name]
    if settings.path is not None:
        return open_map(settings.path, settings, f"layer '{name}'", settings.categorical)
    basis = str(settings.slope_of)
    if basis not in layers:
        raise InputError(
            f"layer '{name}': slope_of names no layer '{basis}'. {suggestion(basis, layers)}"
        )
    elevation = None if layers[basis].path is None else open_layer(basis, layers).map
    if not isinstance(elevation, RasterMap) or elevation.categorical:
        raise InputError(f"layer '{name}': slope_of needs an elevation raster, unlike '{basis}'.")
    return NamedMap(f"layer '{name}'", RasterMap(Slope(**vars(elevation.raster)), False))


def choose_grid(regions: gpd.GeoSeries, cover: NamedMap, layout: Layout) -> Grid:
    """The cover's own grid unless the layout asks for another, cut or extended to the regions."""
    cover_crs, cover_bounds = cover.map.extent
    crs = CRS(layout.crs or cover_crs).to_wkt()
    crs, projected = in_one_piece(regions, crs)
    bounds = tuple(projected.total_bounds)
    centre = np.reshape(bounds, (2, 2)).mean(axis=0)
    if not np.isfinite([*bounds, *ground.metres_per_unit(crs, *centre)]).all():
        where = ground.whereabouts(regions.crs.to_wkt(), tuple(regions.total_bounds))
        raise InputError(
            f"The regions lie {where}, which {CRS(crs).name} cannot show; {cover.name} lies "
            f"{ground.whereabouts(cover_crs, cover_bounds)}. Check each one's CRS."
        )
    along_x, along_y = ground.metres_per_unit(crs, *centre)
    own = _own_grid(cover.map, ground.middle(regions)[0])
    if own and not math.isfinite(own.cell_metres):
        raise InputError(
            f"{cover.name} lies {ground.whereabouts(cover_crs, cover_bounds)}. "
            "Check its CRS (`crs` overrides it)."
        )
    lattice = own if own and CRS(crs) == CRS(own.crs) else Grid(crs, 0, 0, 1, 1, 1, 1)
    if layout.resolution or lattice is not own:
        extent = (bounds[2] - bounds[0]) * along_x * (bounds[3] - bounds[1]) * along_y
        side = layout.resolution or (own.cell_metres if own else round_resolution(extent))
        lattice = replace(lattice, cell_width=side / along_x, cell_height=side / along_y)
    grid = lattice.part(lattice.window_around(bounds))
    land_cells = shapely.area(projected.to_numpy()).sum() / (grid.cell_width * grid.cell_height)
    refuse_fine_grid(grid.rows * grid.columns, land_cells, grid.cell_metres)
    return grid


def in_one_piece(regions: gpd.GeoSeries, crs: str) -> tuple[str, gpd.GeoSeries]:
    """This CRS, or another if it tears the regions apart, and the regions in it."""
    projected = ground.reproject(regions, crs)
    if _is_torn(projected, regions):
        crs = CRS(ground.equal_area_crs("EPSG:4326", *ground.middle(regions))).to_wkt()
        projected = ground.reproject(regions, crs)
    return crs, projected


def _is_torn(projected: gpd.GeoSeries, regions: gpd.GeoSeries) -> bool:
    """Whether a map of the world shows regions that lie close together at its two edges."""
    west, _, east, _ = projected.total_bounds
    if projected.crs.is_geographic or not _TORN_METRES < east - west < math.inf:
        return False
    west, _, east, _ = ground.reproject(regions, "EPSG:4326").total_bounds
    return bool(east - west < TURN / 2 and max(east, -west) > TURN / 2)


def _own_grid(cover: Map, longitude: float) -> Grid | None:
    if isinstance(cover, PolygonMap):
        return None
    cover = replace(cover, raster=cover.raster.facing(longitude))
    crs, (west, _, _, north) = cover.extent
    a, b, _, d, e, _ = cover.raster.transform[:6]
    width, height = math.hypot(a, d), math.hypot(b, e)
    return Grid(crs, west, north, width, height, cover.raster.columns, cover.raster.rows)


def round_resolution(
    square_metres: float,
    wanted: float = _DEFAULT_RESOLUTION,
    cells: tuple[int, int] = _DEFAULT_CELLS,
) -> float:
    """The round size nearest the wanted one that keeps the number of cells between two limits."""
    coarsest, finest = (math.sqrt(square_metres / count) for count in cells)
    sizes = [step * 10.0**power for power in range(-1, 5) for step in (1, 2, 5)]
    fitting = [size for size in sizes if finest <= size <= coarsest] or sizes
    return min(fitting, key=lambda size: abs(math.log(size / wanted)))


def _meet(crs: str, bounds: tuple[float, float, float, float], grid: Grid) -> bool:
    west, south, east, north = ground.transformer(grid.crs, crs).transform_bounds(*grid.bounds)
    if not np.isfinite([west, south, east, north]).all():
        return False
    shifts: np.ndarray = np.zeros(1)
    if in_degrees(crs):
        east += TURN * (east < west)
        shifts = TURN * np.arange(-2, 3)
    seen = shapely.box(west + shifts, south, east + shifts, north)
    return bool(shapely.intersects(seen, shapely.box(*bounds)).any())
