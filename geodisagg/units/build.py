"""Join the windows' pieces into units."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window
from scipy import sparse
from scipy.spatial import KDTree

from geodisagg.core.limits import refuse_beyond_limit
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import InputError, listing
from geodisagg.io import scratch
from geodisagg.units import ground
from geodisagg.units.apportion import apportion, covered
from geodisagg.units.footprints import Footprints, in_order
from geodisagg.units.maps import MISSING, PolygonMap
from geodisagg.units.overlay import Overlaid, OverlayTask, Pieces, overlay_window
from geodisagg.units.own import SOURCE_ID
from geodisagg.units.settings import TileShape
from geodisagg.units.site import Site
from geodisagg.units.sources import NamedMap
from geodisagg.units.tiles import Tiles, lay_tiles
from geodisagg.units.tracing import Tracing

COVER = "cover"

_ROUNDING = 1e-9
_WARN_ABOVE = 0.02
_FEWER_UNITS = "Use a larger `tile`, fewer `breaks`, or fewer categorical layers."


Found = TypeVar("Found")
_OVERLAYS_KEPT = 6


@dataclass(frozen=True)
class Units:
    """Homogeneous units, indexed by ids that count from one.

    Attributes
    ----------
    table
        ``region``, ``cover``, ``area_ha``, and the centroid ``x``, ``y`` in the grid's CRS.
    layers
        Each numeric layer's area-weighted mean, and each categorical layer's class.
    masks
        The number that each of the site's masks has in a unit, or NA.
    zones
        For each set of polygons that cut the units, the one that a unit lies in, or NA.
    regions
        The regions' polygons in the grid's CRS.
    footprints
        The cells of each unit.
    small_regions
        Regions that hold no cell's centre. Each is one unit, with the region's own outline.
    with_polygons
        Whether `to_frame` traces the polygons.
    given
        If the user's polygons are the units: their ``source_id`` and geometry, as they were read.
    mixes
        Such a polygon may hold several covers and several numbers of a mask. Under `COVER` and each
        mask's name: rows of ``value`` and ``part`` of the unit, indexed by unit id.
    """

    table: pd.DataFrame
    layers: pd.DataFrame
    masks: pd.DataFrame
    zones: pd.DataFrame
    regions: gpd.GeoSeries
    footprints: Footprints
    small_regions: list[str]
    with_polygons: bool = True
    given: gpd.GeoDataFrame | None = None
    mixes: dict[str, pd.DataFrame] = field(default_factory=dict)

    def polygons(self) -> gpd.GeoSeries:
        """One valid MultiPolygon per unit, or the user's own polygons."""
        if self.given is not None:
            return self.given.geometry
        return gpd.GeoSeries(self.tracing().shapes(), self.table.index, self.footprints.grid.crs)

    def tracing(self) -> Tracing:
        regions = self.table["region"]
        small = regions[regions.isin(self.small_regions)].items()
        given = {
            unit: shapely.multipolygons(shapely.get_parts(self.regions[name]))
            for unit, name in small
        }
        return Tracing(self.footprints, given)

    def attributes(self) -> pd.DataFrame:
        """Each unit's id, region, cover, hectares and layers."""
        columns = self.table[["region", "cover", "area_ha"]].join(self.layers)
        columns.insert(0, "unit_id", columns.index)
        if self.given is not None:
            columns.insert(1, SOURCE_ID, self.given[SOURCE_ID])
        return columns

    def to_frame(self) -> gpd.GeoDataFrame | pd.DataFrame:
        """The attributes, and the polygons unless the study wants none."""
        if not self.with_polygons:
            return self.attributes()
        return gpd.GeoDataFrame(self.attributes(), geometry=self.polygons())

    def excluded(self, covers: pd.DataFrame) -> pd.Series:
        """Whether each unit's cover holds only ``OTHER``."""
        return self.excluded_part(covers) == 1

    def excluded_part(self, covers: pd.DataFrame) -> pd.Series:
        return self.part_of(COVER, covers.index[covers["excluded"]])

    def mix(self, name: str) -> pd.DataFrame:
        """The rows of `mixes`, also for units that each hold one value."""
        if name in self.mixes:
            return self.mixes[name]
        values = self.table[COVER] if name == COVER else self.masks[name].dropna()
        return pd.DataFrame({"value": values, "part": 1.0})

    def part_of(self, name: str, values: Iterable[object]) -> pd.Series:
        """The part of each unit in which the cover, or a mask, has one of these values."""
        mix = self.mix(name)
        rows = mix[mix["value"].isin(values)]
        part = np.bincount(rows.index, rows["part"], len(self.table) + 1)[1:]
        return pd.Series(np.where(part > 1 - _ROUNDING, 1.0, part), self.table.index)

    def cover_hectares(self) -> pd.Series:
        mix = self.mix(COVER)
        hectares = mix["part"] * self.table["area_ha"].loc[mix.index].to_numpy()
        return hectares.groupby(mix["value"].to_numpy()).sum().rename_axis(COVER)

    def fractions_in(self, zones: gpd.GeoSeries, runner: Runner = SERIAL) -> sparse.csr_array:
        """The fraction of each unit (columns) that lies in each zone (rows)."""
        return self._about(
            zones,
            partial(apportion, self.footprints, self.table["region"], self.regions, runner=runner),
        )

    def covered(self, zones: gpd.GeoSeries) -> np.ndarray:
        """The part of each zone that the regions cover."""
        return self._about(zones, partial(covered, self.footprints, self.regions))

    def _about(self, zones: gpd.GeoSeries, overlay: "partial[Found]") -> Found:
        """Every year of a series asks about the same zones, so the last answers are kept."""
        key = overlay.func, zones.bounds.to_numpy().tobytes(), shapely.area(zones.array).tobytes()
        if key not in self._overlays:
            if len(self._overlays) >= _OVERLAYS_KEPT:
                del self._overlays[next(iter(self._overlays))]
            self._overlays[key] = overlay(zones)
        return self._overlays[key]

    @cached_property
    def _overlays(self) -> dict[object, Any]:
        return {}


def overlay_site(
    site: Site,
    tile: float | Tiles | None,
    shape: TileShape,
    cuts: Mapping[str, gpd.GeoSeries],
    notes: Notes,
    runner: Runner = SERIAL,
) -> Units:
    """Build the units. ``cuts`` are further sets of polygons that no unit may cross."""
    region_area = pd.Series(ground.hectares(site.regions), index=site.regions.index)
    tiles = tile if isinstance(tile, Tiles) else None
    if tile and not isinstance(tile, Tiles):
        side = max(tile, site.grid.cell_metres)
        refuse_beyond_limit("units", region_area.sum() * 1e4 / side**2, _FEWER_UNITS)
        tiles = lay_tiles(site, tile, shape, runner)
    maps = _maps(site, cuts)
    window_rows = next(site.grid.windows()).height
    pieces = list(_parked(_overlay_windows(site, maps, tiles, runner), window_rows))
    seen = {number for piece in pieces for number in np.unique(piece.keys[:, 0])}
    small = [number for number in range(len(site.regions)) if number not in seen]
    pieces += [_small_region(site, maps, tiles, number, region_area) for number in small]
    keys, sums, runs = _merge(pieces, window_rows)

    ids = pd.RangeIndex(1, len(keys) + 1)
    key_columns, sum_columns = iter(keys.T), iter(sums.T)
    region, cover, area = next(key_columns), next(key_columns), next(sum_columns)
    rule = "Those cells form units of their own"
    report_gap(site.cover.source.name, area * (cover == MISSING), area, rule, notes)
    table = pd.DataFrame(
        {
            "region": site.regions.index[region],
            "cover": site.cover.decode(cover),
            "area_ha": area,
            "x": next(sum_columns) / area,
            "y": next(sum_columns) / area,
        },
        index=ids,
    )
    layers = _layers(site, table, key_columns, sum_columns, notes)
    masks = pd.DataFrame({name: next(key_columns) for name in site.masks}, ids, dtype="Int64")
    masks = masks.mask(masks == MISSING)
    zones = {
        name: pd.Categorical.from_codes(np.maximum(next(key_columns), -1), polygons.index)
        for name, polygons in cuts.items()
    }
    small_regions = list(site.regions.index[small])
    _report_land(table, region_area, small_regions, site.grid.cell_metres, notes)
    footprints, cut_by = Footprints(site.grid, runs), pd.DataFrame(zones, ids)
    return Units(
        table, layers, masks, cut_by, site.regions, footprints, small_regions, site.with_polygons
    )


def _maps(site: Site, cuts: Mapping[str, gpd.GeoSeries]) -> list[Overlaid]:
    """The maps in the order in which their keys and sums are read back."""
    maps = [
        Overlaid("the regions", PolygonMap.numbered(site.regions)),
        Overlaid(site.cover.source.name, site.cover.source.map),
    ]
    for name, layer in site.layers.items():
        settings = site.layer_settings[name]
        maps.append(Overlaid(layer.name, layer.map, settings.categorical, tuple(settings.breaks)))
    maps += [Overlaid(mask.name, mask.map) for mask in site.masks.values()]
    for name, polygons in cuts.items():
        placed = ground.reproject(polygons, site.grid.crs, site.grid.bounds)
        maps.append(Overlaid(name, PolygonMap.numbered(placed)))
    return maps


def _task(site: Site, maps: list[Overlaid], tiles: Tiles | None, window: Window) -> OverlayTask:
    grid = site.grid.part(window)
    maps = [replace(overlaid, map=overlaid.map.near(grid)) for overlaid in maps]
    return OverlayTask(site.grid, window, maps, tiles and tiles.near(grid))


def _overlay_windows(
    site: Site, maps: list[Overlaid], tiles: Tiles | None, runner: Runner
) -> Iterator[Pieces]:
    windows = [
        window
        for window in site.grid.windows()
        if len(site.regions.sindex.query(shapely.box(*site.grid.part(window).bounds), "intersects"))
    ]
    tasks = (_task(site, maps, tiles, window) for window in windows)
    count = 0
    for pieces in filter(None, runner.map(overlay_window, tasks, "Overlaying maps", len(windows))):
        count += len(pieces.keys)
        refuse_beyond_limit("units", count, _FEWER_UNITS)
        yield pieces


def _parked(pieces: Iterator[Pieces], window_rows: int) -> Iterator[Pieces]:
    """The pieces, with the runs of each row of windows out of memory if they are many."""
    for _, group in groupby(pieces, lambda piece: piece.runs[0, 0] // window_rows):
        band = list(group)
        runs = np.concatenate([piece.runs for piece in band], out=_room_for_runs(band))
        scratch.release()
        ends = np.cumsum([len(piece.runs) for piece in band])
        for piece, own in zip(band, np.split(runs, ends[:-1]), strict=True):
            yield replace(piece, runs=own)


def _room_for_runs(pieces: list[Pieces]) -> np.ndarray:
    return scratch.zeros((4, sum(len(piece.runs) for piece in pieces)), np.int32).T


def _small_region(
    site: Site, maps: list[Overlaid], tiles: Tiles | None, number: int, area: pd.Series
) -> Pieces:
    """The one unit of a region without a cell: it takes after the cell that it lies in."""
    inside = site.regions.iloc[number].representative_point()
    column, row = site.grid.place(inside.x, inside.y)
    window = Window(int(column), int(row), 1, 1)
    cell = gpd.GeoSeries([shapely.box(*site.grid.part(window).bounds)], crs=site.grid.crs)
    only_region = replace(maps[0], map=PolygonMap(cell, np.array([float(number)])))
    pieces = overlay_window(_task(site, [only_region, *maps[1:]], tiles, window))
    assert pieces is not None
    return replace(pieces, sums=pieces.sums * area.iloc[number] / pieces.sums[0, 0])


def _merge(pieces: list[Pieces], window_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keys and sums by unit, sorted by key so that ids do not depend on the windows; and runs.

    The list is emptied, so that no run is in memory twice.
    """
    keys = np.concatenate([piece.keys for piece in pieces])
    order = np.lexsort(keys.T[::-1])
    is_first = np.r_[True, np.diff(keys.take(order, axis=0), axis=0).any(axis=1)]
    unit_ids = np.empty(len(keys), dtype=np.int32)
    unit_ids[order] = is_first.cumsum()
    sums = np.concatenate([piece.sums for piece in pieces])
    runs, done = _room_for_runs(pieces), 0
    for band in _bands(pieces, unit_ids, window_rows):
        runs[done : (done := done + len(band))] = band
        scratch.release()

    first = np.flatnonzero(is_first)
    merged = sums.take(order[first], axis=0)
    is_split = ~(is_first & np.r_[is_first[1:], True])  # few units lie in several windows
    if is_split.any():
        starts = np.flatnonzero(is_first[is_split])
        merged[is_split[first]] = np.add.reduceat(sums[order[is_split]], starts)
    return keys[order[first]], merged, runs


def _bands(pieces: list[Pieces], unit_ids: np.ndarray, window_rows: int) -> Iterator[np.ndarray]:
    """The runs of each row of windows, in order and with their unit ids."""
    bands, offset = defaultdict(list), 0
    for piece in pieces:
        bands[piece.runs[0, 0] // window_rows].append((piece.runs, unit_ids[offset:]))
        offset += len(piece.keys)
    pieces.clear()
    for number in sorted(bands):
        band = bands.pop(number)
        runs = np.concatenate([own for own, _ in band])
        runs[:, 3] = np.concatenate([ids[own[:, 3]] for own, ids in band])
        yield in_order(runs)


def _layers(
    site: Site,
    table: pd.DataFrame,
    key_columns: Iterator[np.ndarray],
    sum_columns: Iterator[np.ndarray],
    notes: Notes,
) -> pd.DataFrame:
    area = table["area_ha"].to_numpy()
    layers, nearest = {}, Nearest(table)
    for name, layer in site.layers.items():
        settings = site.layer_settings[name]
        if settings.categorical:
            values = next(key_columns)
            known_area = area * (values != MISSING)
        else:
            if settings.breaks:
                next(key_columns)
            known_area = next(sum_columns)
            values = next(sum_columns) / np.where(known_area > 0, known_area, 1)
        rule = "Those cells take their unit's value, or else the nearest unit's"
        report_gap(layer.name, area - known_area, area, rule, notes)
        layers[name] = nearest.filled(layer, values, known_area > 0)
    return pd.DataFrame(layers, index=table.index)


class Nearest:
    """Gives a unit without a value the nearest unit's. Layers often share their gaps."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._centroids = table[["x", "y"]].to_numpy()
        self._found: dict[bytes, np.ndarray] = {}

    def filled(self, layer: NamedMap, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """A layer's column."""
        if not known.all():
            if (gaps := np.packbits(known).tobytes()) not in self._found:
                tree = KDTree(self._centroids[known], balanced_tree=False, compact_nodes=False)
                self._found[gaps] = np.flatnonzero(known)[tree.query(self._centroids[~known])[1]]
            values = values.copy()
            values[~known] = values[self._found[gaps]]
        return values if layer.texts is None else layer.texts[values]


def report_gap(name: str, gap: np.ndarray, area: np.ndarray, rule: str, notes: Notes) -> None:
    share = gap.sum() / area.sum()
    if share > 1 - 1e-9:
        raise InputError(f"{name} has no data inside the regions. Check its CRS and its `nodata`.")
    if share > 1e-12:
        text = f"{name} has no data on {gap.sum():,.0f} ha ({share:.2%}). {rule}."
        (notes.warn if share > _WARN_ABOVE else notes.info)("units", text[0].upper() + text[1:])


def _report_land(
    table: pd.DataFrame, region_area: pd.Series, small: list[str], side: float, notes: Notes
) -> None:
    error = (table.groupby("region")["area_ha"].sum() / region_area - 1).abs()
    notes.info(
        "units",
        f"The {side:.4g} m cells whose centres lie in the regions hold "
        f"{table['area_ha'].sum():,.0f} ha; "
        f"the regions' polygons hold {region_area.sum():,.0f} ha.",
    )
    if small:
        notes.info("units", f"Regions too small for a cell are one unit each: {listing(small)}.")
    if len(coarse := error[error > 0.05].sort_values(ascending=False)):
        notes.warn(
            "units",
            "The grid is coarse for some regions, and misses their area by: "
            f"{listing(f'{region} {off:.0%}' for region, off in coarse.items())}. "
            "A finer `resolution` follows them better.",
        )
