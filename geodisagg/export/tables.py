"""Tables for other programs: CSV, Excel and Parquet."""

import json
import re
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_object_dtype
from pyarrow import csv
from pyproj import CRS

from geodisagg.errors import InputError, listing
from geodisagg.export.contents import Contents
from geodisagg.export.deferred import UnitTable
from geodisagg.export.years import YEAR
from geodisagg.io import scratch
from geodisagg.io.atomic import replacing
from geodisagg.io.binary import bytes_of, from_bytes, offsets_of
from geodisagg.io.wkb import geometry_types

TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
_ROWS_AT_ONCE = 1_000_000
_POLYGONS_AT_ONCE = 8192
_BY_CLASS = ("share_", "prior_", "sd_")
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+\-@]|[\t\r])")


def checked_suffix(path: Path, known: Collection[str]) -> str:
    """The suffix, in lower case, that chooses the format of an output."""
    if path.suffix.lower() not in known:
        raise InputError(f"{path} names no known format. End it in one of: {listing(known)}.")
    return path.suffix.lower()


def write_parquet(contents: Contents, path: Path) -> None:
    """Write the units as GeoParquet, or as plain Parquet if they have no polygons."""
    with replacing(path) as draft:
        if isinstance(units := contents._units, UnitTable) and len(units):
            _write_in_batches(units, draft)
        else:
            contents.units.to_parquet(draft, index=False)


def _write_in_batches(units: UnitTable, path: Path) -> None:
    from pyarrow.parquet import ParquetWriter

    batches = units.by_rows()
    some, rows = next(batches)
    batches = chain([(some, rows)], batches)
    plain = schema = _schema(units, rows)
    # Looking for repeats among the shares takes long, and saves no room.
    repeating = [field.name for field in plain if not field.name.startswith(_BY_CLASS)]
    with TemporaryFile(dir=path.parent) as waiting:
        if units.crs:
            sizes, schema = _set_aside(units, waiting, plain)
        with ParquetWriter(path, schema, use_dictionary=repeating) as file:
            for some, rows in batches:
                columns = pa.Table.from_pandas(rows, plain, False, nthreads=1).columns
                if units.crs:
                    offsets = np.r_[0, sizes[some].cumsum()]
                    wkb = from_bytes(waiting.read(offsets[-1]), offsets).cast(pa.binary())
                    columns.insert(units.geometry_position, pc.if_else(sizes[some] > 0, wkb, None))
                file.write_table(pa.table(columns, schema=schema))


def _schema(units: UnitTable, first_rows: pd.DataFrame) -> pa.Schema:
    """A column of objects is looked at whole, since its first rows may all be gaps."""
    schema = pa.Schema.from_pandas(first_rows, preserve_index=False)
    for position, (name, kind) in enumerate(first_rows.dtypes.items()):
        if is_object_dtype(kind):
            whole = pa.Schema.from_pandas(units[[name]], preserve_index=False)
            schema = schema.set(position, whole.field(0))
    return schema


def _set_aside(
    units: UnitTable, file: IO[bytes], schema: pa.Schema
) -> tuple[np.ndarray, pa.Schema]:
    """GeoParquet 1.0 has the extent before the rows, so the polygons wait in a file.

    Returns the size of each, and the schema with their column.
    """
    sizes, bounds, types = np.empty(len(units), np.int64), np.empty((len(units), 4)), set()
    for rows, make in units.outlines(_POLYGONS_AT_ONCE):
        wkb, bounds[rows] = make()
        offsets = offsets_of(wkb)
        sizes[rows] = np.diff(offsets)
        types |= geometry_types(wkb)
        file.write(bytes_of(wkb)[offsets[0] : offsets[-1]].data)
    file.seek(0)
    column = {
        "encoding": "WKB",
        "geometry_types": sorted(types),
        "crs": CRS(units.crs).to_json_dict(),
        "bbox": [*np.nanmin(bounds[:, :2], axis=0), *np.nanmax(bounds[:, 2:], axis=0)],
    }
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    schema = schema.insert(units.geometry_position, pa.field("geometry", pa.binary()))
    return sizes, schema.with_metadata(schema.metadata | {b"geo": json.dumps(geo)})


def write_long_csv(contents: Contents, path: Path) -> None:
    """Write a row for each unit and class, and in a series for each year."""
    with replacing(path) as draft, draft.open("wb") as file:
        for number, rows in enumerate(_rows_by_year(contents)):
            csv.write_csv(rows, file, csv.WriteOptions(include_header=number == 0))


def long_table(figures: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each zone and class, from tables of zones x classes that each become a column."""
    first = next(iter(figures.values()))
    columns = {name: table.to_numpy().ravel() for name, table in figures.items()}
    table = pd.DataFrame({"class": np.tile(first.columns, len(first)), **columns})
    return _after_zones(table, first.index.repeat(first.shape[1]))


def wide_table(hectares: pd.DataFrame) -> pd.DataFrame:
    """Zones x classes, with the zones as the first column."""
    table = hectares.reset_index(drop=True).rename_axis(columns=None)
    return _after_zones(table, hectares.index)


def _after_zones(table: pd.DataFrame, zones: pd.Index) -> pd.DataFrame:
    name = str(zones.name)
    while name in table:
        name = f"zone_{name}"
    table.insert(0, name, zones)
    return table


def write_zone_table(table: pd.DataFrame, path: Path) -> None:
    """Write a `long_table` or a `wide_table` in the format of the suffix."""
    suffix = checked_suffix(path, TABLE_SUFFIXES)
    with replacing(path) as draft:
        if suffix == ".parquet":
            table = table.copy(deep=False)
            table.attrs = {}  # Parquet would store the notes
            table.to_parquet(draft, index=False)
        elif suffix == ".xlsx":
            _write_workbook(table, draft)
        else:
            texts = {
                key: table[key].map(_escape_formula)
                for key in table.select_dtypes(exclude="number")
            }
            table.assign(**texts).to_csv(
                draft, index=False, header=list(map(_escape_formula, table))
            )


def _rows_by_year(contents: Contents) -> Iterator[pa.Table]:
    if contents.series is None:
        yield from _long_rows(contents)
        return
    for year in contents.years:
        for rows in _long_rows(contents[year]):
            yield rows.add_column(1, YEAR, pa.array(np.full(len(rows), year)))


def _long_rows(contents: Contents) -> Iterator[pa.Table]:
    units, count = contents._units, len(contents.classes)
    classes = pa.array(map(_escape_formula, contents.classes.index))
    by_unit = pa.table(
        {"unit_id": units["unit_id"].to_numpy()}
        | {key: pa.array(map(_escape_formula, units[key].tolist())) for key in ("region", "cover")}
    )
    shares, sd, prior = (part.to_numpy() for part in (contents.shares, contents.sd, contents.prior))
    area, step = units[["area_ha"]].to_numpy(), _ROWS_AT_ONCE // count + 1
    for start in range(0, len(units), step):
        rows = np.arange(start, min(start + step, len(units)))
        table = by_unit.take(rows.repeat(count))
        table = table.append_column("class", classes.take(np.tile(np.arange(count), len(rows))))
        figures = {
            "share": shares[rows],
            "area_ha": shares[rows] * area[rows],
            "sd": sd[rows],
            "prior": prior[rows],
        }
        for name, values in figures.items():
            table = table.append_column(name, pa.array(values.ravel(), from_pandas=True))
        scratch.release()
        yield table


def _escape_formula(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) >= _EXCEL_ROWS or table.shape[1] > _EXCEL_COLUMNS:
        raise InputError(
            f"{path.name}: {len(table):,} rows of {table.shape[1]:,} columns do not fit on an "
            "Excel sheet. Write a .csv or .parquet file."
        )
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("hectares")
    sheet.freeze_panes = "B2"

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # or openpyxl would take "=..." for a formula
        return text

    for row in (table.columns, *table.itertuples(index=False, name=None)):
        sheet.append(list(map(cell, row)))
    workbook.save(path)
