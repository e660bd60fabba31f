"""The units as a GeoTIFF of their ids, for grids on which polygons are impractical."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from geodisagg.units.footprints import NO_UNIT, Footprints


def raster_beside(geopackage: Path) -> Path:
    """units.tif for result.gpkg. Any other result lends its name, since they may share a folder."""
    stem = geopackage.stem
    return geopackage.with_name("units.tif" if stem == "result" else f"{stem}-units.tif")


def write_unit_ids(footprints: Footprints, path: Path) -> None:
    """Write the raster one window at a time. Raises an `OSError` unless it is complete."""
    grid = footprints.grid
    try:
        with rasterio.open(
            path,
            "w",
            **grid.profile,
            count=1,
            dtype="int32",
            nodata=NO_UNIT,
            compress="deflate",
            zlevel=1,
            bigtiff="if_safer",
        ) as file:
            file.set_band_description(1, "unit_id")
            for window in grid.windows():
                if (ids := footprints.paint(window)).any():
                    file.write(ids, 1, window=window)
        _check_complete(footprints, path)
    except RasterioError as error:
        raise OSError(str(error.__cause__ or error)) from error


def _check_complete(footprints: Footprints, path: Path) -> None:
    """GDAL does some of its writing on closing a file, where a full disk raises no error."""
    for window in footprints.grid.windows():
        with rasterio.open(path) as file:  # anew, or GDAL's cache would grow with the raster
            if not np.array_equal(file.read(1, window=window), footprints.paint(window)):
                raise OSError("the raster of unit ids is incomplete")
