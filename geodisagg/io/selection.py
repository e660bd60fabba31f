"""Choose the rows of a table of statistics, and check the figures in them."""

from collections.abc import Mapping, Sequence

import pandas as pd

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.tables import Table


def filtered_lines(table: Table, wanted: Mapping[str, Sequence[str]]) -> pd.Index:
    """The lines whose cells are among the wanted values, whatever their case."""
    lines = table.text(table.columns[0]).index
    for column, values in wanted.items():
        cells = table.text(column).dropna()
        for value in values:
            if not (cells.str.casefold() == value.casefold()).any():
                raise InputError(
                    f"{table.name} has no row with {column} = '{value}', as `filter` asks. "
                    f"{suggestion(value, cells.unique())}"
                )
        kept = cells.str.casefold().isin([value.casefold() for value in values])
        lines = lines.intersection(cells.index[kept])
    if wanted and lines.empty:
        raise InputError(f"No row of {table.name} meets all of `filter`. Ask for less.")
    return lines


def years_in(cells: pd.Series) -> pd.Series:
    """Spreadsheets and DataFrames may hold a year as a date."""
    return cells.str.replace(r"-\d\d-\d\d( 00:00:00)?$", "", regex=True)


def choose_year(present: Sequence[str], wanted: int | str | None, name: str) -> str:
    """The wanted year, or else the only one."""
    remedy = f"Set `year` to one of: {listing(sorted(present), 30)}."
    if wanted is None and len(present) > 1:
        raise InputError(f"{name} holds several years. {remedy}")
    if wanted is not None and str(wanted) not in present:
        raise InputError(f"{name} has nothing for {wanted}. {remedy}")
    return present[0] if wanted is None else str(wanted)


def check_figures(figures: pd.DataFrame, table: Table) -> None:
    """Refuse blank, negative and repeated `zone`, `class` and `value`, indexed by line."""
    name = table.name
    if figures["value"].isna().all():
        raise InputError(f"{name} holds no figures. Check the file and the columns named.")
    for column in ("zone", "class"):
        if (blank := figures[column].isna()).any():
            raise InputError(
                f"{name}, {lines_of(figures[blank])}: the {column} is blank. "
                "Fill it in, or delete the row."
            )
    if len(negative := figures[figures["value"] < 0]):
        zone, class_, value = negative.iloc[0][["zone", "class", "value"]]
        raise InputError(
            f"{name}, {lines_of(negative)}: an area cannot be negative ({value:g} for {class_} in "
            f"{zone}). Leave the cell blank if the figure is unknown."
        )
    if len(repeated := figures[figures.duplicated(["zone", "class"])]):
        zone, class_ = repeated.iloc[0][["zone", "class"]]
        same = figures[(figures["zone"] == zone) & (figures["class"] == class_)]
        raise InputError(
            f"{name}, {lines_of(same)}: {class_} in {zone} is given more than once. "
            f"Keep one row of areas for each zone and class{_telling_filter(table, same.index)}."
        )


def _telling_filter(table: Table, lines: pd.Index) -> str:
    """A `filter` on the first column of words that tells the lines apart."""
    for column in table.columns:
        values = table.text(column).loc[lines].dropna().unique()
        if len(values) > 1 and table.is_text(column):
            return f", as with filter = {{ '{column}' = '{values[0]}' }}"
    return ""


def lines_of(rows: pd.DataFrame | pd.Series) -> str:
    """How a message refers to rows that are indexed by line."""
    lines = sorted(rows.index.unique())
    return f"{'lines' if len(lines) > 1 else 'line'} {listing(lines)}"
