"""What a run was made from: its settings as JSON, and digests of its inputs and of the code."""

import hashlib
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
from pydantic import BaseModel
from rasterio.errors import RasterioError

from geodisagg.core.settings import describe
from geodisagg.io import formats
from geodisagg.io.presets import shipped_folder
from geodisagg.io.raster_files import files_of, open_dataset

_SIDECARS = (".dbf", ".shx", ".prj", ".cpg", ".tfw", ".hdr", ".csvt")


_TRACEABLE = {*formats.RASTERS, *formats.VECTORS, *formats.PARQUET, *formats.TABLES}
_TRACEABLE |= {".zip", ".toml", ".gal", ".gwt"}
_TRACEABLE -= {".gml", ".kml", ".tab"}  # these may draw on other files (.tab is also MapInfo's)
_LIBRARIES = (
    *("geopandas", "libpysal", "numba", "numpy", "openpyxl", "pandas"),
    *("pyarrow", "pyogrio", "pyproj", "rasterio", "scipy", "shapely"),
)


def plain(settings: object) -> Any:
    """Settings as JSON values. A file goes by its name, which gives away no folder."""
    if isinstance(settings, BaseModel | dict):
        return {key: plain(value) for key, value in _items(settings) if value is not None}
    if isinstance(settings, list | tuple):
        return [plain(value) for value in settings]
    if isinstance(settings, Path | pd.DataFrame):
        return describe(settings)
    return settings if isinstance(settings, str | int | float | None) else repr(settings)


def _items(settings: object) -> Iterator[tuple[str, object]]:
    if isinstance(settings, BaseModel):
        for name, field in type(settings).model_fields.items():
            yield field.alias or name, getattr(settings, name)
    elif isinstance(settings, dict):
        yield from settings.items()
    elif isinstance(settings, list | tuple):
        yield from ((str(number), value) for number, value in enumerate(settings, start=1))


def files_in(settings: object) -> Iterator[Path]:
    """Every file that the settings name, with those that belong to it."""
    if isinstance(settings, Path):
        yield from with_sidecars(settings)
    for _, value in _items(settings):
        yield from files_in(value)


def with_sidecars(path: Path) -> list[Path]:
    """The file or the tiles, and those beside them that change what they mean."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    if (files := files_of(path)) != [path]:
        return [part for file in files for part in with_sidecars(file)]
    beside = [path.with_suffix(case(suffix)) for suffix in _SIDECARS for case in (str, str.upper)]
    beside += [path.with_name(path.name + ending) for ending in (".aux.xml", ".msk", "-wal")]
    return [path, *(file for file in beside if file.is_file())]


# Only formats whose every part can be found. Others may point to data elsewhere.


class _Opaque(Exception):
    """A value whose whole content cannot be seen, such as a user's classifier."""


class Digests:
    """Hashes each input once, for the result's checksums and the cache's keys."""

    def __init__(self) -> None:
        self._stamps: dict[Path, tuple[int, ...]] = {}
        self._listed: dict[Path, list[Path]] = {}
        self._files: dict[Path, str] = {}
        self._tables: dict[int, tuple[pd.DataFrame, str]] = {}

    def checksums(self, settings: object, key: str = "") -> dict[str, str]:
        """The SHA-256 of each input, by the key that names it."""
        if isinstance(settings, Path):
            return {key: self._of_file(settings)}
        if isinstance(settings, pd.DataFrame):
            return {key: self._of_table(settings)}
        return {
            name: checksum
            for step, value in _items(settings)
            for name, checksum in self.checksums(value, f"{key}.{step}".lstrip(".")).items()
        }

    def key(self, value: object) -> str | None:
        """The digest of settings, files and tables, or None if they hold anything else."""
        try:
            return hashlib.sha256(repr(self._content(value)).encode()).hexdigest()
        except (_Opaque, OSError, RasterioError, ElementTree.ParseError, RecursionError):
            return None

    def still_hold(self) -> bool:
        """Whether no file was written to or added since its digest was taken."""
        try:
            return all(_stamp(path) == stamp for path, stamp in self._stamps.items()) and all(
                with_sidecars(path) == files for path, files in self._listed.items()
            )
        except OSError:
            return False

    def _content(self, value: object) -> object:
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, BaseModel):
            return type(value).__name__, self._content(dict(value))
        if isinstance(value, dict):
            return {key: self._content(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [self._content(part) for part in value]
        if isinstance(value, pd.Series):
            return self._content(value.to_frame())
        if isinstance(value, pd.DataFrame):
            # The checksum reads cells as text, in which 1 and "1" are alike.
            kinds = pd.DataFrame(value).select_dtypes(object, exclude="string").map(type)
            return self._of_table(value), list(value.index.names), _table_checksum(kinds)
        if isinstance(value, Path):
            # Names count, since notes quote them. Folders do not, so a study can be moved.
            own = with_sidecars(value)
            others = [self._of_file(file) for file in _parts(value) if file not in own]
            sizes = [(file.name, file.stat().st_size) for file in own]
            return value.name, sizes, self._of_file(value), others
        raise _Opaque

    def _of_file(self, path: Path) -> str:
        if path not in self._files:
            digest = hashlib.sha256()
            self._listed[path] = with_sidecars(path)
            for part in self._listed[path]:
                self._stamps.setdefault(part, _stamp(part))
                with part.open("rb") as file:
                    hashlib.file_digest(file, lambda: digest)
            self._files[path] = digest.hexdigest()
        return self._files[path]

    def _of_table(self, table: pd.DataFrame) -> str:
        if id(table) not in self._tables:  # the table is kept, so that its id stays its own
            self._tables[id(table)] = table, _table_checksum(table)
        return self._tables[id(table)][1]


def _table_checksum(table: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    if isinstance(table, gpd.GeoDataFrame):
        digest.update(str(table.crs).encode())
        table = table.to_wkb(hex=True)
    digest.update(repr(table.dtypes.to_dict()).encode())
    digest.update(pd.util.hash_pandas_object(table.astype(str)).to_numpy().tobytes())
    return digest.hexdigest()


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _parts(path: Path) -> list[Path]:
    """Every file that is read for this path."""
    if (files := files_of(path)) != [path]:
        return [part for file in files for part in _parts(file)]
    suffix = path.suffix.lower()
    if suffix == ".zip" and zipfile.is_zipfile(path) and formats.zipped(path, ".vrt"):
        raise _Opaque  # it may point out of the archive
    if not path.exists() or suffix not in _TRACEABLE:
        raise _Opaque
    parts = with_sidecars(path)
    if suffix == ".vrt":
        parts += [part for source in _sources_of_vrt(path) for part in _parts(source)]
    elif suffix in formats.RASTERS:
        with open_dataset(path) as raster:
            parts += map(Path, raster.files)
    return list(dict.fromkeys(parts))


def _sources_of_vrt(path: Path) -> list[Path]:
    """Read from the XML, since GDAL's own list silently omits sources that are no plain file."""
    root = ElementTree.parse(path).getroot()
    sources = [node for node in root.iter() if node.tag in ("SourceFilename", "SourceDataset")]
    if root.tag != "VRTDataset" or not sources:
        raise _Opaque
    return [
        Path(path.parent if node.get("relativeToVRT") == "1" else "", node.text or "")
        for node in sources
    ]


def _code_digest() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted([*package.rglob("*.py"), *shipped_folder().glob("*.toml")]):
        with suppress(OSError):  # such as an editor's dangling link
            digest.update(path.name.encode() + path.read_bytes())
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            digest.update(f"{library} {metadata.version(library)}".encode())
    return digest.hexdigest()


CODE = _code_digest()
"""The package, its presets and its libraries. Taken on import, to match the code that runs."""
