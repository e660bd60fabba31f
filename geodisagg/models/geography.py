"""Put a local model's points and regions on one plane, in metres."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geodisagg.errors import InputError, listing
from geodisagg.models.arguments import (
    require_columns,
)
from geodisagg.models.kernels import outline


def locate(
    points: pd.DataFrame, region: str, regions: gpd.GeoSeries | gpd.GeoDataFrame | None
) -> tuple[np.ndarray, dict[object, np.ndarray]]:
    """The points' coordinates, and each region's outline by name.

    Without polygons, a region is the convex hull of its points.
    """
    polygons = None if regions is None else _polygons(regions, points[region], region)
    places = _places(points, None if polygons is None else polygons.crs)
    if polygons is None:
        hulls = {
            name: shapely.multipoints(places.to_numpy()[rows]).convex_hull
            for name, rows in points.groupby(region, observed=True).indices.items()
        }
        polygons = gpd.GeoSeries(hulls, crs=places.crs)
    if places.crs and polygons.crs:
        plane = _plane(polygons)
        places, polygons = places.to_crs(plane), polygons.to_crs(plane)
    coordinates = shapely.get_coordinates(places.to_numpy())
    if len(coordinates) != len(points) or not np.isfinite(coordinates).all():
        raise InputError(
            "Each point needs one pair of finite coordinates. Drop those that lack it."
        )
    return coordinates, {name: outline(shape) for name, shape in polygons.items()}


def _places(points: pd.DataFrame, crs: object) -> gpd.GeoSeries:
    if isinstance(points, gpd.GeoDataFrame):
        return points.geometry
    require_columns(points, ["x", "y"], "points")
    return gpd.GeoSeries.from_xy(points["x"].to_numpy(), points["y"].to_numpy(), crs=crs)


def _polygons(
    regions: gpd.GeoSeries | gpd.GeoDataFrame, names: pd.Series, column: str
) -> gpd.GeoSeries:
    if isinstance(regions, gpd.GeoDataFrame) and column in regions:
        regions = regions.set_index(column)
    polygons = regions.geometry[~(regions.geometry.isna() | regions.geometry.is_empty)]
    if len(repeated := polygons.index[polygons.index.duplicated()]):
        raise InputError(f"Regions {listing(repeated.unique())} occur twice. Dissolve them first.")
    if len(unknown := names[~names.isin(polygons.index)].unique()):
        raise InputError(
            f"The points' regions {listing(unknown)} have no polygon. "
            f"Index the regions by the values of '{column}'."
        )
    return polygons


def _plane(polygons: gpd.GeoSeries) -> object:
    """The regions' own CRS if it is in metres; else an equidistant one around their middle."""
    if polygons.empty or polygons.crs.axis_info[0].unit_name == "metre":
        return polygons.crs
    west, south, east, north = polygons.to_crs(4326).total_bounds
    return f"+proj=aeqd +lon_0={(west + east) / 2} +lat_0={(south + north) / 2} +datum=WGS84"
