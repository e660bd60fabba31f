"""Small synthetic rasters, polygons and studies.

Unless told otherwise, all lie on one grid of 100 m cells in an equal-area CRS, so a cell is a
hectare. `at` and `block` give places on it in columns and rows from the north-west corner.
"""

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine

import geodisagg as gd

CRS = "EPSG:3035"
WEST, NORTH, CELL = 4_400_000.0, 2_500_000.0, 100.0


def north_up(west=WEST, north=NORTH, cell=CELL):
    return Affine(cell, 0, west, 0, -cell, north)


def at(column, row):
    return WEST + np.multiply(column, CELL), NORTH - np.multiply(row, CELL)


def block(left, top, right, bottom):
    return shapely.box(*at(left, bottom), *at(right, top))


def outline(*corners):
    return shapely.Polygon([at(*corner) for corner in corners])


def centres(shape, transform=None):
    """The x and y of every cell's centre."""
    row, column = np.indices(shape) + 0.5
    return (transform or north_up()) @ (column, row)


def patches(shape, classes, seed, side=3):
    """Random squares of the classes 1, 2, ..."""
    coarse = np.random.default_rng(seed).integers(1, classes + 1, shape, dtype="int16")
    return coarse.repeat(side, axis=0).repeat(side, axis=1)[: shape[0], : shape[1]]


def write_raster(path, values, transform=None, crs=CRS, nodata=None, scale=1.0, offset=0.0):
    """Write a GeoTIFF of one band, or of several if the values have three axes."""
    bands = np.array(values, ndmin=3)
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform or north_up(), bands.dtype, nodata
    ) as file:
        file.write(bands)
        file.scales, file.offsets = [scale] * count, [offset] * count
    return path


def features(shapes, crs=CRS, **fields):
    return gpd.GeoDataFrame(fields, geometry=list(shapes), crs=crs)


def cells(**layers):
    """A polygon for every cell, with its value in each array."""
    x, y = (place.ravel() for place in centres(next(iter(layers.values())).shape))
    squares = shapely.box(x - CELL / 2, y - CELL / 2, x + CELL / 2, y + CELL / 2)
    return features(squares, **{name: values.ravel() for name, values in layers.items()})


def points(column, row, crop="wheat", **settings):
    """A ``[points]`` table."""
    shapes = shapely.points(*at(column, row))
    return {"path": features(shapes, crop=np.resize(crop, len(shapes))), "class": "crop"} | settings


def study(folder, cover, regions=None, crs=CRS, **tables):
    """A study. ``cover`` is an array or a ``[cover]`` table, and ``regions`` maps ids to polygons.

    By default one region holds the whole array, and no tiles cut the units.
    """
    if isinstance(cover, np.ndarray):
        regions = regions or {"A": block(0, 0, *cover.shape[::-1])}
        cover = {"path": write_raster(folder / "cover.tif", cover)}
    polygons = features(regions.values(), crs, id=list(regions))
    tables["units"] = {"tile": 0} | tables.get("units", {})
    return gd.Study(regions={"path": polygons, "id": "id"}, cover=cover, **tables)


def notes(table):
    return "\n".join(note.text for note in table.attrs["notes"])
