"""The hectares of each class in any polygons."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.export.contents import Contents
from geodisagg.export.tables import long_table
from geodisagg.export.years import YEAR
from geodisagg.io import scratch
from geodisagg.quantities.tables import UNITS, by_class
from geodisagg.uncertainty.intervals import check_level
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.units import ground
from geodisagg.units.apportion import apportion, covered
from geodisagg.units.zones import read_zones

_STAGE = "aggregate"
_MOSTLY_INSIDE = 0.99
_NOISE = 1e-8
_SLIVERS = 1e-4


def aggregate(
    contents: Contents,
    source: Path | gpd.GeoDataFrame,
    id: str,
    layer: str | None = None,
    where: str | None = None,
    interval: float | None = None,
    long: bool = False,
    quantity: str | None = None,
) -> pd.DataFrame:
    """Hectares, zones x classes, and NaN for a zone that holds none of the result's land.

    With `interval`, the long table, with the ends of each figure's interval. With `quantity`, the
    long table of its amounts. A series gives one year below the other, with a column of years.
    """
    if interval is not None:
        check_level("interval", interval)
    if quantity is not None:
        _check_quantity(contents, quantity, interval)
    notes = Notes()
    given = read_zones(source, id, layer=layer, where=where, notes=notes)
    fractions, held = _overlay(contents, given, describe(source), notes)

    def by_zone(values: np.ndarray, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, held, columns).reindex(given.index)

    def of_year(one: Contents) -> pd.DataFrame:
        if quantity is not None:
            amounts = amounts_by_id(one, quantity)
            return long_table(
                {"amount": by_zone(scratch.times(fractions, amounts), amounts.columns)}
            )
        hectares = hectares_by_id(one)
        table = by_zone(scratch.times(fractions, hectares), hectares.columns)
        if interval is None:
            return long_table({"area_ha": table}) if long else table
        margins = _margins(one, fractions, interval, notes)
        low, high = (table + by_zone(m.to_numpy(), m.columns)[table.columns] for m in margins)
        low = low.mask(low < _NOISE * table, 0)
        return long_table({"area_ha": table, "low_ha": low, "high_ha": high})

    if contents.series is None:
        table = of_year(contents)
    else:
        years = [of_year(contents[year]) for year in contents.years]
        is_long = long or interval is not None or quantity is not None
        table = pd.concat(years, ignore_index=is_long)
        table.insert(int(is_long), YEAR, np.repeat(contents.years, len(years[0])))
    table.attrs["notes"] = Notes(dict.fromkeys(notes))
    return table


def _check_quantity(contents: Contents, name: str, interval: float | None) -> None:
    names = list(contents.tables[UNITS]["name"]) if UNITS in contents.tables else []
    if name not in names:
        advice = suggestion(name, names) if names else "Its study has no [quantities]."
        raise InputError(f"The result has no quantity '{name}'. {advice}")
    if interval is not None:
        raise InputError("Only hectares have intervals. Leave out `interval` or `quantity`.")


def _overlay(
    contents: Contents, given: gpd.GeoSeries, source: str, notes: Notes
) -> tuple[sparse.csr_array, pd.Index]:
    """The fraction of each unit id (columns) in each zone that holds any land, and those zones."""
    grid, area = contents.footprints.grid, by_id(contents, contents._units["area_ha"])
    regions = ground.reproject(contents.regions.set_index("region").geometry, grid.crs, grid.bounds)
    zones = ground.reproject(given, grid.crs, grid.bounds)
    zones = zones[np.isfinite(zones.bounds).all(axis="columns")]
    unit_region = contents._units["region"].reindex(area.index)
    fractions = apportion(contents.footprints, unit_region, regions, zones)

    cells = shapely.area(zones.to_numpy()) / (grid.cell_width * grid.cell_height)
    noise = _NOISE * np.minimum(cells, 1) * grid.cell_metres**2 / ground.SQUARE_METRES_PER_HECTARE
    held = fractions @ area.to_numpy() > noise
    if not held.any():
        raise InputError(
            f"{source} does not meet the result: it lies "
            f"{ground.whereabouts(given.crs.to_wkt(), tuple(given.total_bounds))}, and the result "
            f"lies {ground.whereabouts(grid.crs, grid.bounds)}. Check the zones' CRS."
        )
    inside = covered(contents.footprints, regions, zones[held])
    _note_zones(given.index, pd.Series(inside, zones.index[held]).sort_values(), notes)
    _note_land(area.to_numpy(), fractions.sum(axis=0), notes)
    return fractions[np.flatnonzero(held)], zones.index[held]


def _margins(
    contents: Contents, fractions: sparse.csr_array, level: float, notes: Notes
) -> list[pd.DataFrame]:
    """How far the two ends of each interval lie from the estimate."""
    error = contents._map_error(notes)
    settings = Uncertainty(**contents.settings.get("uncertainty", {}))
    sums = error.sums(fractions[:, error.map.conditions.unit_ids - 1], settings)
    ends = sums.interval(level, settings.field_ha)
    return [pd.DataFrame(end - sums.mean, columns=error.map.seasons.classes) for end in ends]


def hectares_by_id(contents: Contents) -> pd.DataFrame:
    """Units x classes, as `by_id` lays them out."""
    shares, area = contents.shares, contents._units["area_ha"]
    ids = by_id(contents, area).index
    hectares = scratch.Filling(ids, shares.columns)
    for some in scratch.batches(shares.shape[1], len(ids)):
        part = shares.iloc[:, some].mul(area, axis="index")
        hectares.values[:, some] = part.reindex(ids, fill_value=0)
    return hectares.table


def amounts_by_id(contents: Contents, quantity: str) -> pd.DataFrame:
    """Units x the quantity's classes in the year of `units`, as `by_id` lays them out.

    A unit without land has zero, and an unknown amount is NaN.
    """
    assert contents.year_amounts is not None
    ids, amounts = by_id(contents, contents._units["area_ha"]).index, contents.year_amounts
    every = scratch.Filling(ids, pd.Categorical(amounts["class"].array).categories.astype(str))
    names = []
    for (own, name), rows in by_class(amounts):
        if own == quantity:
            rows = rows[rows["unit_id"].isin(contents._units.index)]
            every.values[rows["unit_id"] - 1, every.table.columns.get_loc(name)] = rows["amount"]
            names.append(name)
    return scratch.side_by_side(dict(every.table.items()), names).set_axis(ids)


def by_id(contents: Contents, values: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """A row for each unit id from 1, which is zero if the unit was removed."""
    return values.reindex(pd.RangeIndex(1, contents.footprints.last_id + 1), fill_value=0)


def _note_zones(names: pd.Index, inside: pd.Series, notes: Notes) -> None:
    if len(outside := names.difference(inside.index)):
        notes.warn(
            _STAGE,
            f"{len(outside):,} of {len(names):,} zones hold none of the result's land, "
            f"so their hectares are missing: {listing(outside)}.",
        )
    if len(partial := inside[inside < _MOSTLY_INSIDE]):
        notes.warn(
            _STAGE,
            "Some zones reach beyond the result, and only the part inside is counted: "
            f"{listing(f'{zone} ({part:.0%})' for zone, part in partial.items())}.",
        )


def _note_land(area: np.ndarray, times_counted: np.ndarray, notes: Notes) -> None:
    """Lower bounds, since a gap and an overlap within one unit cancel out."""
    left_out, repeated = (area @ np.maximum(sign * (1 - times_counted), 0) for sign in (1, -1))
    if left_out > _SLIVERS * area.sum():
        notes.info(
            _STAGE, f"At least {left_out:,.0f} of the result's {area.sum():,.0f} ha lie in no zone."
        )
    if repeated > _SLIVERS * area.sum():
        notes.warn(_STAGE, f"Zones overlap, so at least {repeated:,.0f} ha are counted again.")
