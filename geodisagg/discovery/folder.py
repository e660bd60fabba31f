"""Sort a folder's files by what they hold. Tables are recognised by their columns."""

import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.errors import RasterioError

from geodisagg.discovery.geodata import RasterFile, inspect_polygons, inspect_rasters
from geodisagg.discovery.mosaics import join_tiles
from geodisagg.errors import InputError
from geodisagg.io import formats
from geodisagg.io.presets import read_preset
from geodisagg.io.raster_files import is_raster
from geodisagg.io.tables import Table, read_table
from geodisagg.io.text import read_bytes
from geodisagg.survey.lucas import LucasPreset, stated_position
from geodisagg.totals.eurostat import EurostatPreset

MOST_FILES = 1000
_SUFFIXES = (*formats.TABLES, *formats.VECTORS, *formats.RASTERS, *formats.PARQUET, ".zip")

Kind = TypeVar("Kind")

_DIMENSIONS = ("geo", "crops", "strucpro")
_GUESSES = {
    "x": r"x|lon|long|longitude|easting",
    "y": r"y|lat|latitude|northing",
    "class": r".*(class|crop|land.?use|cover).*",
    "region": r".*(region|nuts|zone|district|province|county|municip).*|geo|id|code",
    "value": r"(.*[ _])?(area|ha|hectares|value)([ _].*)?",
}


@dataclass(frozen=True, eq=False)
class LucasFile:
    """``digest`` is the same for copies of one survey."""

    path: Path
    points: gpd.GeoSeries
    years: set[int]
    digest: bytes


@dataclass(frozen=True, eq=False)
class EurostatFile:
    """``figures`` has the ``zone`` and ``year`` of each area that is known."""

    path: Path
    figures: pd.DataFrame


@dataclass(frozen=True)
class OtherTable:
    """``keys`` guesses the columns that a study's ``[points]`` or ``[totals]`` would name."""

    path: Path
    keys: dict[str, str]


@dataclass
class Findings:
    """What the files hold, and why each of the others is of no use as it stands."""

    files: list[object] = field(default_factory=list)
    unused: dict[Path, str] = field(default_factory=dict)

    def of(self, kind: type[Kind]) -> list[Kind]:
        return [file for file in self.files if isinstance(file, kind)]


def inspect_folder(folder: Path) -> Findings:
    """The suffix only chooses how to open a file. Side files and documents are passed over."""
    findings, paths = Findings(), list(_data_files(folder))
    if len(paths) > MOST_FILES:
        raise InputError(
            f"{folder} holds {len(paths):,} maps and tables, and at most {MOST_FILES:,} are "
            "looked at. Put one study's inputs in a folder of their own."
        )
    for path in paths:
        try:
            findings.files += _inspect(path)
        except InputError as error:
            findings.unused[path] = str(error).rstrip(".")
        except (DataSourceError, DataLayerError, RasterioError, zipfile.BadZipFile, OSError):
            findings.unused[path] = "it cannot be read"
    others = [file for file in findings.files if not isinstance(file, RasterFile)]
    findings.files = [*others, *join_tiles(findings.of(RasterFile))]
    return findings


def _data_files(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        databases = [name for name in folders if name.lower().endswith(".gdb")]
        folders[:] = sorted(
            name for name in folders if name[0] not in "._" and name not in databases
        )
        for name in sorted(files + databases):
            if name[0] != "." and name.lower().endswith(_SUFFIXES):
                yield Path(parent, name)


def _inspect(path: Path) -> Sequence[object]:
    suffix = path.suffix.lower()
    if suffix in formats.RASTERS or (suffix == ".zip" and is_raster(path)):
        if not (rasters := list(inspect_rasters(path))):
            raise InputError("it holds no georeferenced raster with data")
        return rasters
    if formats.is_vector(path):
        if not (layers := list(inspect_polygons(path))):
            raise InputError("it holds no polygons")
        return layers
    if suffix in formats.PARQUET:
        with suppress(InputError):  # it is a plain table
            if layers := list(inspect_polygons(path)):
                return layers
    if suffix == ".zip" and formats.zipped(path, ".zip"):
        raise InputError("archives are not read inside a zip file. Unpack it")
    return [inspect_table(path)]


def inspect_table(path: Path) -> LucasFile | EurostatFile | OtherTable:
    table = read_table(path)
    if not len(table) or len(table.columns) < 2:
        raise InputError("it holds no table")
    return _as_eurostat(path, table) or _as_lucas(path, table) or _as_other(path, table)


def _as_lucas(path: Path, table: Table) -> LucasFile | None:
    preset = read_preset("lucas", LucasPreset)
    layouts = preset.layouts.values()
    if not any(all(map(table.find, (layout.x, layout.y, layout.cover))) for layout in layouts):
        return None
    x, y, crs = stated_position(table, preset)
    placed = np.isfinite(x) & np.isfinite(y)
    years = table.numbers("year").dropna().astype(int) if table.find("year") else ()
    points = gpd.GeoSeries.from_xy(x[placed], y[placed], crs=crs)
    return LucasFile(path, points, set(years), sha256(read_bytes(path)).digest())


def _as_eurostat(path: Path, table: Table) -> EurostatFile | None:
    rows = _observations(table)
    if rows is None:
        return None
    preset = read_preset("eurostat", EurostatPreset)
    rows = rows.dropna().astype(str)
    zone, measure = (
        rows[key].str.replace(r"\s*:.*", "", regex=True) for key in ("geo", "strucpro")
    )
    known = (
        rows["value"].str.match(r"\d")
        & rows["year"].str.fullmatch(r"\d{4}")
        & measure.isin(preset.measures)
        & zone.str.fullmatch("[A-Z]{2}[0-9A-Z]{0,3}")
        & ~zone.isin(list(filter(preset.aggregates.fullmatch, zone.unique())))
    )
    if not known.any():
        raise InputError("it is Eurostat's crop statistics, but has no area under a NUTS code")
    return EurostatFile(path, pd.DataFrame({"zone": zone, "year": rows["year"]})[known])


def _observations(table: Table) -> pd.DataFrame | None:
    """The ``geo``, ``strucpro``, ``year`` and ``value`` of TSV or SDMX-CSV, as text."""
    first, *others = table.columns
    packed = first.partition("\\")[0].lower().split(",")
    if set(_DIMENSIONS) <= set(packed):
        keys = table.text(first).str.split(",", expand=True).reindex(columns=range(len(packed)))
        wide = keys.set_axis(packed, axis="columns")[["geo", "strucpro"]]
        wide = wide.assign(**{y: table.text(y) for y in others})
        return wide.melt(["geo", "strucpro"], var_name="year")
    # Of a code column and a label column with the same name, the first holds the codes.
    named = {column.partition(":")[0].strip().lower(): column for column in table.columns[::-1]}
    year = named.get("time_period") or named.get("time")
    value = named.get("obs_value") or named.get("values")
    if not (year and value and set(_DIMENSIONS) <= set(named)):
        return None
    columns = {"geo": named["geo"], "strucpro": named["strucpro"], "year": year, "value": value}
    rows = pd.DataFrame({key: table.text(column) for key, column in columns.items()})
    return rows.assign(year=rows["year"].str[:4])


def _as_other(path: Path, table: Table) -> OtherTable:
    keys: dict[str, str] = {}
    for key, pattern in _GUESSES.items():
        for column in table.columns:
            if column not in keys.values() and re.fullmatch(pattern, column, re.IGNORECASE):
                keys.setdefault(key, column)
    for wanted in ("x", "y", "class"), ("region", "class", "value"):
        if set(wanted) <= set(keys):
            return OtherTable(path, {key: keys[key] for key in wanted})
    raise InputError("its columns do not suggest points or areas")
