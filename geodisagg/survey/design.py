"""The survey's design: which visits count, and with what weight."""

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing
from geodisagg.io.tables import Table, read_table
from geodisagg.survey.settings import Points


def in_year(table: Table, column: str, year: int | None, notes: Notes) -> pd.Series | bool:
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


def weights_in(table: Table, column: str) -> pd.Series:
    """A column of sampling weights, by line."""
    weights = table.numbers(column)
    if len(bad := weights[weights < 0]):
        raise InputError(
            f"{table.name}, line {bad.index[0]}: the weight in '{column}' is {bad.iloc[0]:g}. "
            "A weight must be zero or more."
        )
    return weights


def joined_weights(ids: pd.Series, id_column: str, settings: Points, notes: Notes) -> pd.Series:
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
    rows = pd.DataFrame({"id": listed, "weight": weights_in(table, settings.weight)})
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


def note_revisits(files: list[pd.DataFrame], notes: Notes) -> None:
    """Say how many places are in several pooled files: a revisit, or one survey given twice."""
    places = pd.concat(file[["x", "y"]].dropna().drop_duplicates() for file in files)
    if count := len(places[places.duplicated()].drop_duplicates()):
        notes.info("points", f"Places in several files, counted once for each: {count:,}.")
