"""The starting map as hectares of each use, and the region of each unit."""

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.reconciliation import checks
from geodisagg.units import ground

EVERYWHERE = "all units"


def in_order(name: str, table: pd.DataFrame | pd.Series, units: pd.Index) -> pd.DataFrame:
    """The rows of the units, matched by id. Further rows are passed over."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"{name} is a {type(table).__name__}. Give pandas data indexed by unit.")
    checks.check_unique(name, table.index, "units")
    if len(absent := units.difference(table.index, sort=False)):
        raise InputError(f"{name} lacks the units {listing(absent)}. Index it like the units.")
    return table.reindex(units)


def starting_areas(
    start: pd.DataFrame | pd.Series, area: pd.Series | None, units: pd.DataFrame
) -> pd.DataFrame:
    """Hectares, units x uses."""
    checks.check_type("units", units, pd.DataFrame)
    checks.check_unique("units", units.index, "ids")
    if not len(units):
        raise InputError("units is empty. Give a row for each unit.")
    ordered = in_order("start", start, units.index)
    if len(extra := start.index.difference(units.index, sort=False)):
        raise InputError(f"start has land in {listing(extra)}, which are not among the units.")
    if isinstance(ordered, pd.Series):
        if (unknown := ordered.isna()).any():
            raise InputError(f"start has no use for {listing(units.index[unknown])}. Give one.")
        codes, uses = pd.factorize(ordered, sort=True)
        values = np.eye(len(uses))[codes] * _hectares(area, units)[:, None]
        return pd.DataFrame(values, units.index, list(uses))
    if area is not None:
        raise InputError("start is a table of hectares, so `area` has no use. Leave it out.")
    checks.check_unique("start", ordered.columns, "uses")
    if ordered.empty or not checks.numbers("start", ordered).any():
        raise InputError("start holds no land. Give the hectares of each use in each unit.")
    values = checks.aligned_values("start", ordered, units.index, ordered.columns)
    return pd.DataFrame(values, units.index, list(ordered.columns), copy=True)


def regions(region: pd.Series | None, units: pd.Index) -> pd.Series:
    if region is None:
        return pd.Series(EVERYWHERE, units)
    checks.check_type("region", region, pd.Series)
    region = in_order("region", region, units)
    if (missing := region.isna()).any():
        raise InputError(f"region is missing for the units {listing(units[missing])}. Give one.")
    return region


def _hectares(area: pd.Series | None, units: pd.DataFrame) -> np.ndarray:
    if area is None:
        has_map = isinstance(units, gpd.GeoDataFrame) and units.active_geometry_name and units.crs
        if not (has_map and units.geom_type.isin(["Polygon", "MultiPolygon"]).all()):
            raise InputError(
                "start gives one use for each unit, but no hectares. "
                "Pass area=, or units that are polygons with a CRS."
            )
        area = pd.Series(ground.hectares(units.geometry), units.index)
    return checks.hectares(in_order("area", area, units.index), units.index)
