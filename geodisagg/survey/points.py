"""Read survey points and give each its class, or the reason why it cannot be used."""

import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing
from geodisagg.io.presets import read_preset
from geodisagg.io.tables import Table, read_table
from geodisagg.io.vectors import PARQUET_SUFFIXES, checked_crs, read_vectors
from geodisagg.survey import design, lucas
from geodisagg.survey.lucas import LucasPreset, Position
from geodisagg.survey.settings import Points

_VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gdb", ".kml", ".gml")
_X, _Y = "geometry x", "geometry y"


def read_points(settings: Points, crs: str, notes: Notes) -> gpd.GeoDataFrame:
    """Read every record of a survey, whether or not it can be used.

    Parameters
    ----------
    settings
        The ``[points]`` table.
    crs
        The coordinate system of the result.
    notes
        Gains a note on unknown codes and on positions that were corrected or are in doubt.

    Returns
    -------
    GeoDataFrame
        ``point_id`` (the file's own, or else the line number), ``code`` (as surveyed; for LUCAS
        fallow, the land use), ``class``, ``weight``, ``dropped`` (None, or the reason) and
        ``geometry`` (None without a position).
    """
    preset = read_preset(settings.preset, LucasPreset) if settings.preset else None
    files = [_read_records(source, settings, preset, CRS(crs), notes) for source in settings.path]
    design.note_revisits(files, notes)
    records = pd.concat(files, ignore_index=True)
    if settings.weight_path is not None:
        ids = records["point_id"]
        records["weight"] = design.joined_weights(ids, _id_column(preset), settings, notes)
    records["class"], unspecified = _classify(records["code"], settings.recode, preset)
    unknown = records["code"].notna() & records["class"].isna() & ~unspecified
    _note_codes(records["code"], unknown, settings, notes)

    placed = np.isfinite(records["x"]) & np.isfinite(records["y"])
    reasons = {
        "no position": ~placed,
        "no class": records["code"].isna(),
        "unspecified crop": unspecified,
        "unknown code": unknown,
        "no weight": records["weight"].isna(),
        "weight of zero": records["weight"] == 0,
    }
    first = np.select(list(reasons.values()), list(range(len(reasons))), default=len(reasons))
    records["dropped"] = pd.Series(np.array([*reasons, None])[first], dtype=object)
    geometry = np.full(len(records), None)
    geometry[placed] = shapely.points(records.loc[placed, ["x", "y"]].to_numpy())
    columns = ["point_id", "code", "class", "weight", "dropped"]
    return gpd.GeoDataFrame(records[columns], geometry=geometry, crs=crs)


def _read_records(
    source: Path | pd.DataFrame,
    settings: Points,
    preset: LucasPreset | None,
    crs: CRS,
    notes: Notes,
) -> pd.DataFrame:
    """The id, code, weight and coordinates of each record of one file."""
    table, geometry_crs = _open(source, settings)
    table.report(notes, "points")
    id_column = table.find(_id_column(preset), "id")
    lines = table.text(id_column or table.columns[0]).index
    ids = pd.Series(lines.astype(str), lines)
    if id_column:
        ids = table.text(id_column).fillna(ids)
    elif settings.weight_path is not None:
        raise InputError(
            f"{table.name} has no column '{_id_column(preset)}' or 'id' to join the weights by. "
            "Give both tables one."
        )

    position = _position(table, settings, preset, geometry_crs)
    if preset:
        codes = lucas.surveyed_codes(table, preset, settings.class_, notes)
        if preset.id and table.find(preset.id):
            position = lucas.snap_to_grid(position, ids, table.name, notes)
    else:
        codes = table.text(str(settings.class_))
    x, y, _ = position.to(crs)
    weights = design.weights_in(table, column) if (column := _own_weight(settings)) else 1.0
    records = pd.DataFrame({"point_id": ids, "code": codes, "weight": weights, "x": x, "y": y})
    year_column = preset.year if preset and preset.year else "year"
    wanted = design.in_year(table, year_column, settings.year, notes)
    records = records[~lucas.is_footer(table) & wanted]
    if records.empty:
        raise InputError(f"{table.name} holds no points. Check the file.")
    return records


def _id_column(preset: LucasPreset | None) -> str:
    return preset.id if preset and preset.id else "point_id"


def _own_weight(settings: Points) -> str | None:
    return settings.weight if settings.weight_path is None else None


def _open(source: Path | pd.DataFrame, settings: Points) -> tuple[Table, CRS | None]:
    """The records as a table, and the CRS of a vector source, whose geometry becomes columns."""
    named = list(filter(None, [settings.x, settings.y, settings.class_, _own_weight(settings)]))
    if not _is_vector(source, settings):
        table = read_table(
            source,
            named,
            sheet=settings.sheet,
            decimal=settings.decimal,
            encoding=settings.encoding,
        )
        return table, None
    if settings.x:
        raise InputError(f"{describe(source)} has its own geometry. Leave out `x` and `y`.")
    features = read_vectors(source, layer=settings.layer, crs=settings.crs, fields=named)
    shapes = features.geometry.to_numpy()
    if (extended := shapely.get_num_coordinates(shapes) > 1).any():
        raise InputError(
            f"{describe(source)}: feature {extended.argmax() + 1} is a "
            f"{shapes[extended][0].geom_type}, not one point. Give a layer of single points."
        )
    x, y = shapely.bounds(shapes)[:, :2].T
    frame = pd.DataFrame(features.drop(columns="geometry")).assign(**{_X: x, _Y: y})
    frame["feature number"] = frame.index  # or a blank feature would pass for an empty line
    return read_table(frame, decimal=settings.decimal), features.crs


def _is_vector(source: Path | pd.DataFrame, settings: Points) -> bool:
    if not isinstance(source, Path):
        return isinstance(source, gpd.GeoDataFrame) and settings.x is None
    suffix = source.suffix.lower()
    if suffix == ".zip" and zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            return any(name.lower().endswith(_VECTOR_SUFFIXES[:3]) for name in archive.namelist())
    return suffix in _VECTOR_SUFFIXES or (suffix in PARQUET_SUFFIXES and settings.x is None)


def _position(
    table: Table, settings: Points, preset: LucasPreset | None, geometry_crs: CRS | None
) -> Position:
    crs: str | CRS | None = settings.crs
    if geometry_crs is not None:
        x, y, crs = table.numbers(_X), table.numbers(_Y), geometry_crs
    elif settings.x and settings.y and preset:
        x, y = lucas.coordinates(table, settings.x, settings.y, preset)
    elif settings.x and settings.y:
        x, y = table.coordinates(settings.x), table.coordinates(settings.y)
    elif preset:
        x, y, layout_crs = lucas.stated_position(table, preset)
        crs = crs or layout_crs
    else:
        raise InputError(
            f"{table.name} is a table, so give `x`, `y` and `crs`. "
            f"Its columns are: {listing(table.columns, most=20)}."
        )
    # A few strays are a fault of their lines, such as a row of sums, and not of the CRS.
    stray = (x.abs() > 361) | (y.abs() > 91)
    name = table.name
    if 0 < stray.mean() < 0.5:
        name += f" (see line {listing(x.index[stray], most=5)})"
    return Position(x, y, checked_crs(crs, x.to_numpy(), y.to_numpy(), name))


def _classify(
    codes: pd.Series, recode: dict[str, str], preset: LucasPreset | None
) -> tuple[pd.Series, pd.Series]:
    """Each code's class, NA where it has none, and whether that is an unspecified crop."""
    if preset is None:
        classes = codes.map({code: recode.get(code, code) for code in codes.dropna().unique()})
        return classes, pd.Series(False, codes.index)
    capitals = codes.str.upper()
    classes = capitals.map(preset.crosswalk | {code.upper(): to for code, to in recode.items()})
    return classes, classes.isna() & capitals.isin([code.upper() for code in preset.unspecified])


def _note_codes(codes: pd.Series, unknown: pd.Series, settings: Points, notes: Notes) -> None:
    if unknown.any():
        counts = (f"{code} ({count})" for code, count in codes[unknown].value_counts().items())
        notes.warn(
            "points",
            f"Points with unknown codes are dropped: {listing(counts, most=20)}. "
            "Give each code a class in `recode`.",
        )
    spelling = str.upper if settings.preset else str
    surveyed = {spelling(code) for code in codes.dropna().unique()}
    if unused := [code for code in settings.recode if spelling(code) not in surveyed]:
        notes.info("points", f"No point has these codes of `recode`: {listing(unused)}.")
