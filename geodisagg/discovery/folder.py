"""Look at every file in a folder, and sort them by what they hold."""

import os
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.errors import RasterioError

from geodisagg.discovery.rasters import look_at_raster
from geodisagg.discovery.tables import look_at_table
from geodisagg.discovery.vectors import look_at_polygons, zipped, zipped_vectors
from geodisagg.errors import InputError

MOST_FILES = 1000
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".gz", ".xlsx", ".parquet")
_VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gdb")
_RASTERS = (".tif", ".tiff", ".asc", ".img", ".vrt", ".bil", ".nc", ".grd", ".jp2")

Kind = TypeVar("Kind")


@dataclass
class Findings:
    """What the files hold, and why each of the others is of no use as it stands."""

    files: list[object] = field(default_factory=list)
    unused: dict[Path, str] = field(default_factory=dict)

    def of(self, kind: type[Kind]) -> list[Kind]:
        return [file for file in self.files if isinstance(file, kind)]


def look_at_folder(folder: Path) -> Findings:
    """The suffix only chooses how to open a file. Side files and documents are passed over."""
    findings, paths = Findings(), list(_data_files(folder))
    if len(paths) > MOST_FILES:
        raise InputError(
            f"{folder} holds {len(paths):,} maps and tables, and at most {MOST_FILES:,} are "
            "looked at. Put one study's inputs in a folder of their own."
        )
    for path in paths:
        try:
            findings.files += _look_at(path)
        except InputError as error:
            findings.unused[path] = str(error).rstrip(".")
        except (DataSourceError, DataLayerError, RasterioError, zipfile.BadZipFile, OSError):
            findings.unused[path] = "it cannot be read"
    return findings


def _data_files(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        databases = [name for name in folders if name.lower().endswith(".gdb")]
        folders[:] = sorted(
            name for name in folders if name[0] not in "._" and name not in databases
        )
        for name in sorted(files + databases):
            if name[0] != "." and name.lower().endswith((*_TABLES, *_VECTORS, *_RASTERS, ".zip")):
                yield Path(parent, name)


def _look_at(path: Path) -> Sequence[object]:
    suffix = path.suffix.lower()
    if suffix in _RASTERS:
        return [look_at_raster(path)]
    if suffix in _VECTORS or (suffix == ".zip" and zipped_vectors(path)):
        if not (layers := list(look_at_polygons(path))):
            raise InputError("it holds no polygons")
        return layers
    if suffix == ".zip" and any(
        name.lower().endswith((*_RASTERS, ".zip")) for name in zipped(path)
    ):
        raise InputError("rasters and archives are not read inside a zip file. Unpack it")
    return [look_at_table(path)]
