"""``[points]``: read survey points, each with its class and weight or the reason to drop it."""

from pathlib import Path
from typing import Annotated, Literal, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pydantic import ConfigDict, Field, field_validator, model_validator
from pyproj import CRS

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Name, PresetName, Settings, Source, describe
from geodisagg.errors import InputError, listing
from geodisagg.io import formats
from geodisagg.io.cells import TEXT
from geodisagg.io.presets import read_preset
from geodisagg.io.tables import Table, read_table
from geodisagg.io.vectors import beyond_degrees, checked_crs, read_vectors
from geodisagg.survey import lucas
from geodisagg.survey.lucas import LucasPreset, Position

_X, _Y = "geometry x", "geometry y"


class OneSurvey(Settings):
    """Where the survey points are and how to read them.

    Attributes
    ----------
    path
        A table, vector file, DataFrame or GeoDataFrame, or a list of them to pool.
    preset
        ``"lucas"``, or the path of a preset like it. The other settings override it.
    x, y, crs
        A table's coordinate columns and their system. For a vector file, `crs` overrides its own.
    class_
        The column of surveyed codes, ``class`` in a study file.
    recode
        The class of each code. Without a preset, a code that is not listed is its own class.
    weight
        The column of sampling weights.
    weight_path
        A table that holds the `weight` column apart from the points. It is joined by their ids.
    year
        The survey to use, from files that have a column ``year``. Otherwise, the files' year.
    border
        Points nearer than this many metres to a border between covers are dropped.
    layer
        The layer of a vector file that has several.
    sheet, decimal, encoding
        For a table: its worksheet, decimal mark and text encoding, where they cannot be detected.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    path: tuple[Source, ...] = Field(min_length=1)
    preset: PresetName | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    class_: str | None = Field(None, alias="class")
    recode: dict[Name, Annotated[Name, Field(min_length=1)]] = Field(default_factory=dict)
    weight: str | None = None
    weight_path: Source | None = None
    year: int | None = None
    border: float = Field(0.0, ge=0, allow_inf_nan=False)
    layer: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("path", mode="before")
    @classmethod
    def _as_several(cls, given: object) -> object:
        return given if isinstance(given, list | tuple) else (given,)

    @model_validator(mode="after")
    def _require_what_goes_together(self) -> Self:
        if self.preset is None and self.class_ is None:
            raise ValueError('give `class`, the column of surveyed classes, or preset = "lucas".')
        if (self.x is None) != (self.y is None):
            raise ValueError("give both `x` and `y`, the columns of the coordinates.")
        if self.x is not None and self.crs is None:
            raise ValueError('give the `crs` of `x` and `y`, such as crs = "EPSG:4326".')
        if self.weight_path is not None and self.weight is None:
            raise ValueError("give `weight`, the column of weights in `weight_path`.")
        return self


class Points(OneSurvey):
    """``[points]``, or the first of several ``[[points]]``, which holds the others."""

    other_years: tuple[OneSurvey, ...] = ()


def read_surveys(settings: Points, crs: str, notes: Notes, in_series: bool) -> gpd.GeoDataFrame:
    """The records of all surveys. Where their dates matter, each has its ``year``, if it tells."""
    dated = in_series or bool(settings.other_years)
    surveys = [read_points(one, crs, notes, dated) for one in (settings, *settings.other_years)]
    points = pd.concat(surveys, ignore_index=True)
    if dated and len(years := sorted(points["year"].dropna().unique())) > 1:
        text = f"The surveys of {listing(map(str, years))} each count most for the years near them."
        notes.info("points", text)
    if dated and (len(surveys) > 1 or len(settings.path) > 1) and points["year"].isna().any():
        notes.warn(
            "points",
            f"{points['year'].isna().sum():,} points tell no year, and count alike for all years. "
            "Give each survey a [[points]] table with its `year`.",
        )
    return points


def read_points(
    settings: OneSurvey, crs: str, notes: Notes, dated: bool = False
) -> gpd.GeoDataFrame:
    """Read every record of a survey, whether or not it can be used.

    Parameters
    ----------
    settings
        The ``[points]`` table.
    crs
        The coordinate system of the result.
    notes
        Gains a note on unknown codes and on positions that were corrected or are in doubt.
    dated
        Whether to give each record's ``year`` too.

    Returns
    -------
    GeoDataFrame
        ``point_id`` (the file's own, or else the line number), ``code`` (as surveyed; for LUCAS
        fallow, the land use), ``class``, ``weight``, ``dropped`` (None, or the reason) and
        ``geometry`` (None without a position).
    """
    preset = read_preset(settings.preset, LucasPreset) if settings.preset else None
    files = [
        _read_records(source, settings, preset, CRS(crs), notes, dated) for source in settings.path
    ]
    _note_revisits(files, notes)
    records = pd.concat(files, ignore_index=True)
    if preset is None and records["code"].isna().all():
        raise InputError(
            f"{listing(map(describe, settings.path))}: the column '{settings.class_}' is blank for "
            "every point. Fill it in, or name another with `class`."
        )
    if settings.weight_path is not None:
        ids = records["point_id"]
        records["weight"] = _joined_weights(ids, _id_column(preset), settings, notes)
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
    columns = ["point_id", "code", "class", "weight", "dropped", *["year"] * dated]
    return gpd.GeoDataFrame(records[columns], geometry=geometry, crs=crs)


def _read_records(
    source: Path | pd.DataFrame,
    settings: OneSurvey,
    preset: LucasPreset | None,
    crs: CRS,
    notes: Notes,
    dated: bool,
) -> pd.DataFrame:
    """The id, code, weight and coordinates of each record of one file."""
    table, geometry_crs = _open(source, settings)
    table.report(notes, "points")
    id_column = table.find(_id_column(preset), "id")
    lines = table.text(id_column or table.columns[0]).index
    ids = pd.Series(lines, lines, "int64[pyarrow]").astype(TEXT).astype(str)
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
    weights = _weights_in(table, column) if (column := _own_weight(settings)) else 1.0
    records = pd.DataFrame({"point_id": ids, "code": codes, "weight": weights, "x": x, "y": y})
    year_column = preset.year if preset and preset.year else "year"
    wanted: pd.Series | bool = True
    if dated:
        told = table.numbers(year_column) if table.find(year_column) else np.nan
        records["year"] = pd.Series(settings.year or told, records.index).round().astype("Int64")
    if not dated or (settings.year and table.find(year_column)):
        wanted = _in_year(table, year_column, settings.year, notes)
    records = records[~lucas.is_footer(table) & wanted]
    if records.empty:
        raise InputError(f"{table.name} holds no points. Check the file.")
    return records


def _id_column(preset: LucasPreset | None) -> str:
    return preset.id if preset and preset.id else "point_id"


def _own_weight(settings: OneSurvey) -> str | None:
    return settings.weight if settings.weight_path is None else None


def _open(source: Path | pd.DataFrame, settings: OneSurvey) -> tuple[Table, CRS | None]:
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
    features = read_vectors(
        source, layer=settings.layer, crs=settings.crs, encoding=settings.encoding, fields=named
    )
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


def _is_vector(source: Path | pd.DataFrame, settings: OneSurvey) -> bool:
    if not isinstance(source, Path):
        return isinstance(source, gpd.GeoDataFrame) and settings.x is None
    is_parquet = source.suffix.lower() in formats.PARQUET
    return formats.is_vector(source) or (is_parquet and settings.x is None)


def _position(
    table: Table, settings: OneSurvey, preset: LucasPreset | None, geometry_crs: CRS | None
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
    # If only a few are out of range, their lines are at fault (a row of sums, say), not the CRS.
    stray = beyond_degrees(x, y)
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


def _note_codes(codes: pd.Series, unknown: pd.Series, settings: OneSurvey, notes: Notes) -> None:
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


# The survey's design: which visits count, and with what weight


def _in_year(table: Table, column: str, year: int | None, notes: Notes) -> pd.Series | bool:
    """Which lines belong to the wanted survey. Several in one file are easily overlooked."""
    if table.find(column) is None:
        if year is not None:
            raise InputError(f"{table.name} has no column '{column}'. Leave out `year`.")
        return True
    years = table.text(column)
    present = sorted(years.dropna().unique())
    if year is None:
        if len(present) > 1:
            notes.warn(
                "points",
                f"{table.name} holds the surveys of {listing(present)}, and all are used. "
                "To use one, set `year`.",
            )
        return True
    if str(year) not in present:
        raise InputError(
            f"{table.name} has no points of {year}. Set `year` to one of: {listing(present)}."
        )
    wanted = years.isin([str(year)])
    if others := (~wanted).sum():
        notes.info("points", f"{table.name}: left out {others:,} points that are not of {year}.")
    return wanted


def _weights_in(table: Table, column: str) -> pd.Series:
    """A column of sampling weights, by line."""
    weights = table.numbers(column)
    if len(bad := weights[weights < 0]):
        raise InputError(
            f"{table.name}, line {bad.index[0]}: the weight in '{column}' is {bad.iloc[0]:g}. "
            "A weight must be zero or more."
        )
    return weights


def _joined_weights(ids: pd.Series, id_column: str, settings: OneSurvey, notes: Notes) -> pd.Series:
    """Each point's weight from the table at ``weight_path``, NaN where that has none."""
    assert settings.weight_path is not None and settings.weight is not None
    table = read_table(
        settings.weight_path,
        [settings.weight],
        decimal=settings.decimal,
        encoding=settings.encoding,
    )
    table.report(notes, "points")
    listed = table.text(table.find(id_column, "id") or id_column)
    rows = pd.DataFrame({"id": listed, "weight": _weights_in(table, settings.weight)})
    rows = rows.dropna().drop_duplicates()
    if len(repeated := rows["id"][rows["id"].duplicated()]):
        raise InputError(
            f"{table.name}, line {repeated.index[0]}: point {repeated.iloc[0]} has a second "
            "weight. Keep one row for each point."
        )
    weights = ids.map(rows.set_index("id")["weight"]).astype(float)
    if weights.isna().all():
        raise InputError(
            f"{table.name} has weights for {listing(rows['id'], most=3)}, and for none of the "
            f"points {listing(ids, most=3)}. Give the weights of this survey."
        )
    if len(missing := ids[weights.isna()]):
        notes.warn(
            "points",
            f"{table.name} has no weight for {len(missing):,} of {len(ids):,} points, "
            f"which are dropped: {listing(missing, most=5)}.",
        )
    return weights


def _note_revisits(files: list[pd.DataFrame], notes: Notes) -> None:
    """Note how many places are in several pooled files: a revisit, or one survey given twice."""
    if len(files) < 2:
        return
    places = pd.concat(file[["x", "y"]].dropna().drop_duplicates() for file in files)
    if count := len(places[places.duplicated()].drop_duplicates()):
        notes.info("points", f"Places in several files, counted once for each: {count:,}.")
