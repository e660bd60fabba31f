"""A projection as one GeoPackage, and back.

The maps and tables are for people. The tables named ``geodisagg_*`` hold the exact labels and
hectares. The first release wrote none of those, so its files are read from their maps.
"""

import json
import sqlite3
from collections.abc import Hashable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from geodisagg.core.notes import Note, Notes
from geodisagg.errors import InputError, listing
from geodisagg.export.geopackage.arrays import pack_arrays, unpack_arrays
from geodisagg.export.geopackage.dataframes import read_frame, storable_names, to_json, write_frame
from geodisagg.export.geopackage.result_file import (
    METADATA,
    check_row_counts,
    check_suffix,
    table_names,
)
from geodisagg.export.geopackage.stored import DATABASE_ERRORS, reading
from geodisagg.export.qgis.styles import add_default_style, dominant_style, fill, marker
from geodisagg.io.atomic import replacing
from geodisagg.projection.land import labelled_flows
from geodisagg.projection.targets import STAGE

if TYPE_CHECKING:
    from geodisagg.projection.result import Projection

_FORMAT_VERSION = 2
_CONTENTS, _ARRAYS = "geodisagg_projection", "geodisagg_arrays"
_USES, _PERIODS = "geodisagg_uses", "geodisagg_periods"
_START = "map_start"


def write_projection(projection: "Projection", path: Path, colours: pd.DataFrame) -> None:
    """Replace `path` only when the new file is complete."""
    check_suffix(path)
    with replacing(path) as draft:
        try:
            _write(projection, draft, colours)
        except DATABASE_ERRORS as error:
            raise OSError(str(error)) from error


def holds_projection(path: Path) -> bool:
    try:
        tables = table_names(path)
    except sqlite3.Error:  # the reader of results says what is wrong
        return False
    return _CONTENTS in tables or (_START in tables and METADATA not in tables)


def read_projection(path: Path) -> dict[str, Any]:
    """The fields of a `Projection`."""
    with reading(path, "project again"):
        return _read(path) if _CONTENTS in table_names(path) else _read_maps(path)


def _layer_names(periods: list[Hashable]) -> list[str]:
    return storable_names([_START, *(f"map_{period}" for period in periods)], reserved=())


def _write(projection: "Projection", path: Path, colours: pd.DataFrame) -> None:
    periods, units = list(projection.areas), projection.start.index
    unnamed = units.names == [None]
    layers = []
    for name, period in zip(_layer_names(periods), [None, *periods], strict=True):
        frame = projection.map(period)
        layers.append(write_frame(path, name, frame.rename_axis("unit_id") if unnamed else frame))
    tables = {
        "balance": projection.balance,
        "transitions": projection.transitions,
        "notes": pd.DataFrame(list(projection.notes), columns=list(Note._fields)),
        _USES: pd.DataFrame({"use": projection.start.columns}),
        _PERIODS: pd.DataFrame({"period": periods}),
        _ARRAYS: pack_arrays(_arrays(projection)),
    }
    written = {name: write_frame(path, name, table) for name, table in tables.items()}
    contents = {
        "format_version": _FORMAT_VERSION,
        "unnamed_units": unnamed,
        "tables": {_START: layers[0], **written},
    }
    last = write_frame(path, _CONTENTS, pd.DataFrame({"json": [to_json(contents)]}))
    with closing(sqlite3.connect(path)) as database, database:
        check_row_counts(database, [*layers, *written.values(), last])
        if projection.geometry is not None:
            points = projection.geometry.geom_type.isin(["Point", "MultiPoint"]).all()
            for layer in layers:
                style = dominant_style(colours, layer, marker if points else fill)
                add_default_style(database, layer["table"], "Dominant use", style)


def _arrays(projection: "Projection") -> dict[str, np.ndarray]:
    start, flows = projection.start, projection.flows
    arrays = {"start": start.to_numpy()}
    for number, (period, areas) in enumerate(projection.areas.items()):
        arrays[f"areas {number}"] = areas.to_numpy()
        if len(flows):
            part = flows[flows.index.get_level_values(0).isin([period])]
            unit = start.index.to_flat_index().get_indexer(part.index.get_level_values(1))
            use = start.columns.get_indexer(part.index.get_level_values(2))
            arrays |= {f"parcels {number}": np.array([unit, use]), f"flows {number}": part.values}
        # One row each, since SQLite limits the size of a value.
        for draw, hectares in enumerate(projection.draws.get(period, ())):
            arrays[f"draw {number} {draw}"] = hectares
    return arrays


def _read(path: Path) -> dict[str, Any]:
    contents = json.loads(pyogrio.read_dataframe(path, layer=_CONTENTS)["json"][0])
    if (version := contents["format_version"]) > _FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this geodisagg reads projections up to "
            f"version {_FORMAT_VERSION}. Upgrade geodisagg to open it."
        )
    _require_tables(path, list(contents["tables"]))
    tables = {name: read_frame(path, table) for name, table in contents["tables"].items()}
    first = tables[_START].rename_axis(None) if contents["unnamed_units"] else tables[_START]
    uses, arrays = pd.Index(tables[_USES]["use"].tolist()), unpack_arrays(tables[_ARRAYS])
    start = pd.DataFrame(arrays["start"], first.index, uses)
    areas, flows, draws = {}, {}, {}
    for number, period in enumerate(tables[_PERIODS]["period"].tolist()):
        areas[period] = pd.DataFrame(arrays[f"areas {number}"], first.index, uses)
        if f"flows {number}" in arrays:
            unit, use = arrays[f"parcels {number}"]
            flows[period] = labelled_flows(start, unit, use, arrays[f"flows {number}"])
        if drawn := [array for name, array in arrays.items() if name.startswith(f"draw {number} ")]:
            draws[period] = np.array(drawn)
    return {"start": start, "areas": areas, "draws": draws} | _rest(first, uses, tables, flows)


def _read_maps(path: Path) -> dict[str, Any]:
    _require_tables(path, names := ["balance", "transitions", "notes"])
    tables = {name: pyogrio.read_dataframe(path, layer=name) for name in names}
    periods = tables["transitions"]["period"].drop_duplicates().tolist()
    uses = pd.Index(tables["transitions"]["end"].drop_duplicates().tolist())
    _require_tables(path, layers := _layer_names(periods))
    maps = [pyogrio.read_dataframe(path, layer=layer) for layer in layers]
    ids = list(maps[0].columns[: maps[0].columns.get_loc("region")])
    maps = [each.set_index(ids) for each in maps]
    shares = storable_names([f"share_{use}" for use in uses], reserved=())
    # A unit without land has no shares.
    start, *later = (
        each[shares].mul(each["area_ha"], axis=0).mask(each["area_ha"] == 0, 0.0, axis=0)
        for each in maps
    )
    fields = _rest(maps[0], uses, tables, {})
    fields["notes"].info(STAGE, "This file holds no flows by unit, so `flows` is empty.")
    areas = {p: each.set_axis(uses, axis=1) for p, each in zip(periods, later, strict=True)}
    return {"start": start.set_axis(uses, axis=1), "areas": areas} | fields


def _rest(
    first: pd.DataFrame,
    uses: pd.Index,
    tables: dict[str, pd.DataFrame],
    flows: dict[Hashable, pd.DataFrame],
) -> dict[str, Any]:
    levels = ["period", "unit", "start"]
    empty = pd.DataFrame(index=pd.MultiIndex.from_tuples([], names=levels), columns=uses)
    notes = tables["notes"][list(Note._fields)].itertuples(index=False)
    return {
        "flows": pd.concat(flows, names=levels) if flows else empty.astype(float),
        "_transitions": None if flows else tables["transitions"],
        "balance": tables["balance"],
        "region": first["region"],
        "geometry": first.geometry if isinstance(first, gpd.GeoDataFrame) else None,
        "notes": Notes(Note(*row) for row in notes),
    }


def _require_tables(path: Path, names: list[str]) -> None:
    present = table_names(path)
    if lost := [name for name in names if name not in present]:
        raise InputError(f"{path} has lost these tables: {listing(lost)}. Project again.")
