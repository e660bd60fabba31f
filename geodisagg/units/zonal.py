"""Make units of the user's own polygons: what each map holds on each of them."""

from collections.abc import Iterator, Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy
import shapely
from affine import Affine

from geodisagg.core.notes import Notes
from geodisagg.errors import counted, listing
from geodisagg.units import ground
from geodisagg.units.build import COVER, Nearest, Units, report_gap
from geodisagg.units.coverage import cells_under
from geodisagg.units.footprints import Footprints, find_runs, in_order
from geodisagg.units.grid import Grid
from geodisagg.units.maps import MISSING, Map, PolygonMap, RasterMap
from geodisagg.units.outlines import fractions_in, largest, overlapping
from geodisagg.units.overlay import Overlaid, map_keys
from geodisagg.units.own import SOURCE_ID, OwnPolygons
from geodisagg.units.site import Site
from geodisagg.units.sources import NamedMap
from geodisagg.units.zones import SLIVER

_STAGE = "units"
_NOISE = 1e-6  # of a polygon


def describe_polygons(site: Site, cuts: Mapping[str, gpd.GeoSeries], notes: Notes) -> Units:
    """One unit for each polygon. ``cuts`` are sets of zones, to one of which each goes whole."""
    own = site.own
    assert own is not None
    ids = pd.RangeIndex(1, len(own.shapes) + 1)
    _report_polygons(own, site.regions, notes)

    covers = _covers(site, own, notes)
    x, y = shapely.get_coordinates(shapely.centroid(own.shapes.array)).T
    cover = _commonest(covers).reindex(ids)
    table = pd.DataFrame(
        {"region": own.region, COVER: cover, "area_ha": own.hectares, "x": x, "y": y}, ids
    )
    layers = {name: _layer(site, own, name, table, notes) for name in site.layers}
    mixes = {name: _mix(_without_overlaps(mask), own) for name, mask in site.masks.items()}
    masks = pd.DataFrame({name: _commonest(mix) for name, mix in mixes.items()}, ids, dtype="Int64")
    zones = {name: _zones(name, cut, own, notes) for name, cut in cuts.items()}
    given = gpd.GeoDataFrame({SOURCE_ID: own.ids}, geometry=own.features.geometry).set_axis(ids)
    return Units(
        table,
        pd.DataFrame(layers, ids),
        masks.mask(masks == MISSING),
        pd.DataFrame(zones, ids),
        site.regions,
        Footprints(site.grid, _picture(own.shapes, site.grid), own.shapes),
        small_regions=[],
        given=given,
        mixes={COVER: covers, **mixes},
    )


def area_means(map: Map, shapes: gpd.GeoSeries, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each polygon's mean of the values that are known, and the part of it that has them."""
    total, known, whole = np.zeros((3, len(shapes)))
    for polygon, value, weight in _pieces(map, shapes, grid):
        has = ~np.isnan(value)
        np.add.at(total, polygon[has], value[has] * weight[has])
        np.add.at(known, polygon[has], weight[has])
        np.add.at(whole, polygon, weight)
    return total / np.where(known > 0, known, np.nan), known / np.where(whole > 0, whole, 1)


def _pieces(
    map: Map, shapes: gpd.GeoSeries, grid: Grid
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """In batches: a polygon's position, a value on it or NaN, and that value's relative area."""
    if isinstance(map, RasterMap):
        yield from _raster_pieces(map.fitted_to(grid), shapes)
    elif map.polygons is shapes:
        yield np.arange(len(shapes)), map.values, np.ones(len(shapes))
    else:
        shared = fractions_in(shapes, map.polygons).tocoo()
        yield shared.col, map.values[shared.row], shared.data
        bare = 1 - shared.sum(axis=0)
        polygon = np.flatnonzero(bare > _NOISE)
        yield polygon, np.full(len(polygon), np.nan), bare[polygon]


def _raster_pieces(
    map: RasterMap, shapes: gpd.GeoSeries
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """On the raster's own cells, so that nothing is resampled. They go on beyond its edge."""
    raster, (crs, extent) = map.raster, map.extent
    shapes = ground.reproject(shapes, crs, extent)
    bounds = shapely.bounds(shapes.array)
    bounds = bounds[np.isfinite(bounds).all(axis=1)]
    if not len(bounds):
        return
    column, row = ~raster.transform @ (bounds[:, [0, 0, 2, 2]], bounds[:, [1, 3, 1, 3]])
    cells = Grid(crs, 0, 0, 1, 1, raster.columns, raster.rows)
    around = cells.window_around((column.min(), -row.max(), column.max(), -row.min()))
    for window in cells.windows(around):
        transform = raster.transform @ Affine.translation(window.col_off, window.row_off)
        values = None
        for polygon, cell, part in cells_under(shapes, transform, (window.height, window.width)):
            if values is None:
                values = raster.read(window).ravel()
            yield polygon, values[cell], part * _cell_areas(crs, transform, cell, window.width)


def _cell_areas(crs: str, transform: Affine, cell: np.ndarray, columns: int) -> np.ndarray:
    """In proportion to the true areas. They vary smoothly, so only a lattice is measured."""
    if not len(cell):
        return np.empty(0)
    row, column = np.divmod(cell, columns)
    axes = [np.linspace(each.min(), max(each.max(), each.min() + 1), 33) for each in (row, column)]
    down, across = np.meshgrid(*axes, indexing="ij")
    step = abs(transform.determinant) ** 0.5 / 100
    x, y = transform @ (across + 0.5, down + 0.5)
    area = ground.square_metres(crs, x, y, step, step)
    area = np.where(np.isfinite(area), area, np.median(area[np.isfinite(area)]))
    return scipy.interpolate.RectBivariateSpline(*axes, area, kx=1, ky=1).ev(row, column)


def _mix(named: NamedMap, own: OwnPolygons) -> pd.DataFrame:
    """The rows of `Units.mixes` for a map of classes. Its gaps have the value `MISSING`."""
    found = [
        pd.DataFrame({"unit": [], "value": [], "part": []}).astype({"unit": int, "value": int})
    ]
    for polygon, value, weight in _pieces(named.map, own.shapes, own.grid):
        keys = map_keys(Overlaid(named.name, named.map), value)
        rows = pd.DataFrame({"unit": polygon + 1, "value": keys, "part": weight})
        found.append(rows.groupby(["unit", "value"], as_index=False).sum())
    rows = pd.concat(found)
    unseen = np.setdiff1d(np.arange(len(own.shapes)) + 1, rows["unit"])
    return _summed(pd.concat([rows, pd.DataFrame({"unit": unseen, "value": MISSING, "part": 1.0})]))


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each unit and value, with parts that add up to one."""
    mix = rows.groupby(["unit", "value"]).sum().reset_index("value")
    return mix.assign(part=mix["part"] / mix["part"].groupby("unit").transform("sum"))


def _commonest(mix: pd.DataFrame) -> pd.Series:
    return mix["value"].iloc[largest(mix.index.to_numpy(), mix["part"].to_numpy())]


def _covers(site: Site, own: OwnPolygons, notes: Notes) -> pd.DataFrame:
    mix = _mix(site.cover.source, own)
    gap = mix[mix["value"] == MISSING]
    hectares = gap["part"].to_numpy() * own.hectares[gap.index - 1]
    rule = "That land is a cover of its own"
    report_gap(site.cover.source.name, hectares, own.hectares, rule, notes)
    return _summed(mix.assign(value=site.cover.decode(mix["value"].to_numpy())).reset_index())


def _layer(
    site: Site, own: OwnPolygons, name: str, table: pd.DataFrame, notes: Notes
) -> np.ndarray:
    layer = site.layers[name]
    if site.layer_settings[name].categorical:
        mix = _mix(layer, own).query(f"value != {MISSING}")
        values = _commonest(mix).reindex(table.index, fill_value=0).to_numpy()
        known = np.bincount(mix.index - 1, mix["part"], len(table))
    else:
        values, known = area_means(layer.map, own.shapes, own.grid)
    rule = "A polygon takes the value on the rest of its land"
    if len(bare := own.shapes.index[known == 0]):
        rule = f"Polygons without any value take the nearest polygon's: {listing(bare)}"
    report_gap(layer.name, own.hectares * (1 - known), own.hectares, rule, notes)
    return Nearest(table).filled(layer, values, known > 0)


def _without_overlaps(mask: NamedMap) -> NamedMap:
    """Where polygons of a mask overlap, the last one counts, as it does on a grid."""
    if not isinstance(mask.map, PolygonMap):
        return mask
    polygons = mask.map.polygons
    shapes = np.array(polygons.array)
    for earlier, later, _ in zip(*overlapping(polygons), strict=True):
        shapes[earlier] = shapes[earlier].difference(polygons.iloc[later])
    return NamedMap(mask.name, PolygonMap(gpd.GeoSeries(shapes, crs=polygons.crs), mask.map.values))


def _zones(name: str, cut: gpd.GeoSeries, own: OwnPolygons, notes: Notes) -> pd.Categorical:
    """The zone that holds most of each polygon, unless more of its land lies in none."""
    shared = fractions_in(own.shapes, ground.reproject(cut, own.grid.crs, own.grid.bounds)).tocoo()
    best = largest(shared.col, shared.data)
    polygon, part = shared.col[best], shared.data[best]
    in_none = np.maximum(own.in_study - shared.sum(axis=0), 0)[polygon]
    codes, elsewhere = np.full(len(own.shapes), -1), np.zeros(len(own.shapes))
    codes[polygon] = np.where(part >= in_none, shared.row[best], -1)
    elsewhere[polygon] = own.in_study[polygon] - np.maximum(part, in_none)
    rule = "Each counts whole in the zone that holds most of it"
    _report_parts(own, elsewhere, f"across the borders of {name}", rule, notes)
    return pd.Categorical.from_codes(codes, cut.index)


def _picture(shapes: gpd.GeoSeries, grid: Grid) -> np.ndarray:
    """Runs of the cells that are at least half covered, each for the polygon that covers most."""
    found = []
    for window in grid.windows():
        part = grid.part(window)
        most, total = np.zeros((2, part.rows * part.columns))
        labels = np.full(len(most), -1, dtype=np.int32)
        for polygon, cell, covered in cells_under(shapes, part.transform, part.shape):
            np.add.at(total, cell, covered)
            np.maximum.at(most, cell, covered)
            wins = covered == most[cell]
            labels[cell[wins]] = polygon[wins] + 1
        runs = find_runs(np.where(total < 0.5, -1, labels).reshape(part.shape))
        found.append(runs + np.array([window.row_off, window.col_off, window.col_off, 0], np.int32))
    unseen = np.setdiff1d(np.arange(len(shapes)) + 1, np.concatenate([r[:, 3] for r in found]))
    inside = shapely.get_coordinates(shapely.point_on_surface(shapes.array[unseen - 1]))
    column, row = np.clip(grid.place(*inside.T), 0, [[grid.columns - 1], [grid.rows - 1]]) // 1
    found.append(np.column_stack([row, column, column + 1, unseen]).astype(np.int32))
    return in_order(np.concatenate(found))


def _report_polygons(own: OwnPolygons, regions: gpd.GeoSeries, notes: Notes) -> None:
    ids, region_area = own.shapes.index, ground.hectares(regions)
    notes.info(
        _STAGE,
        f"The units are the {counted(len(ids), 'polygon')} of {own.name}, with "
        f"{own.hectares.sum():,.0f} ha; the regions hold {region_area.sum():,.0f} ha.",
    )
    if len(invalid := ids[~shapely.is_valid(own.features.geometry.array)]):
        notes.info(
            _STAGE,
            f"Invalid polygons are measured as repaired, and kept as given: {listing(invalid)}.",
        )
    if ids.has_duplicates:
        notes.warn(
            _STAGE,
            "Some ids are repeated. Each of their polygons is a unit of its own: "
            f"{listing(ids[ids.duplicated()].unique())}.",
        )
    rule = "Each counts whole in the region that holds most of it"
    _report_parts(own, own.in_study - own.in_region, "in more than one region", rule, notes)
    rule = "Each counts whole, and that land may hold crops"
    _report_parts(own, 1 - own.in_study, "partly outside the regions", rule, notes)

    one, other, part = overlapping(own.shapes)
    twice = part * own.hectares[one]
    if (real := twice > _NOISE * np.minimum(own.hectares[one], own.hectares[other])).any():
        worst = np.argsort(-twice)[: real.sum()]
        large = twice > SLIVER * np.minimum(own.hectares[one], own.hectares[other])
        (notes.warn if large.any() else notes.info)(
            _STAGE,
            f"Polygons overlap on {twice.sum():,.1f} ha. Each keeps its whole area, so that land "
            f"counts twice: {listing(ids[one[worst]] + ' with ' + ids[other[worst]])}.",
        )
    shared = pd.Series(twice).groupby(own.region[one]).sum().reindex(regions.index, fill_value=0)
    gaps = (region_area - own.land + shared).clip(lower=0, upper=region_area)
    if (noted := gaps > 100 * _NOISE * region_area).any():
        parts = (gaps / region_area)[noted].sort_values(ascending=False)
        (notes.warn if parts.iloc[0] > SLIVER else notes.info)(
            _STAGE,
            f"There are gaps: {gaps.sum():,.0f} ha of the regions lie in no polygon, and get no "
            f"crops. Totals go whole to the polygons. By region: "
            f"{listing(f'{region} {gap:.1%}' for region, gap in parts.items())}.",
        )
    if len(empty := regions.index.difference(pd.unique(own.region))):
        notes.warn(_STAGE, f"No polygon belongs to the regions {listing(empty)}.")


def _report_parts(own: OwnPolygons, part: np.ndarray, where: str, rule: str, notes: Notes) -> None:
    """Note the polygons of which a `part` is counted where it does not lie."""
    if len(some := np.flatnonzero(part > _NOISE)):
        hectares = (part * own.hectares)[some]
        (notes.warn if part.max() > SLIVER else notes.info)(
            _STAGE,
            f"Lying {where}, by {hectares.sum():,.1f} ha: {counted(len(some), 'polygon')} "
            f"({listing(own.shapes.index[some[np.argsort(-hectares, kind='stable')]])}). {rule}.",
        )
