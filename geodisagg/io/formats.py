"""Which suffixes belong to which kind of file, and which kind a file is."""

import zipfile
from pathlib import Path

RASTERS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".bil", ".grd", ".nc", ".nc4", ".jp2", ".hgt")
VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gdb", ".kml", ".gml")
TABLES = (".csv", ".tsv", ".tab", ".txt", ".gz", ".xlsx", ".parquet")
PARQUET = (".parquet", ".geoparquet")
"""These may hold a plain table or vectors, and are not read through GDAL."""

ZIPPED_VECTORS = (".gpkg", ".shp", ".geojson")
ZIPPED_TABLES = ((".csv", ".tsv", ".parquet"), (".xlsx",), (".txt", ".tab"))
"""In order of preference: a .txt file or a workbook beside a CSV file describes it."""


def is_vector(path: Path) -> bool:
    """Whether a file has the suffix of vectors, or is a zip archive that holds such a file."""
    if path.suffix.lower() == ".zip":
        return zipfile.is_zipfile(path) and bool(zipped(path, ZIPPED_VECTORS))
    return path.suffix.lower() in VECTORS


def zipped(path: Path, suffixes: str | tuple[str, ...] = "") -> list[str]:
    """The names in a zip archive that have one of the suffixes; by default, all of them."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    return [name for name in names if name.lower().endswith(suffixes)]
