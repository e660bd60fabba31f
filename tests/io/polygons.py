"""Small layers of polygons."""

import geopandas as gpd
from shapely import box


def layer(shapes, crs=3035, **fields):
    return gpd.GeoDataFrame(fields, geometry=shapes, crs=crs)


def two_levels():
    """A region and its two halves."""
    shapes = [box(0, 0, 200, 100), box(100, 0, 200, 100), box(0, 0, 100, 100)]
    return layer(shapes, NUTS_ID=["A", "A2", "A1"], LEVL_CODE=[1, 2, 2], NAME=["x", "Forlì", "y"])
