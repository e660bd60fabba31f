"""Read published areas by zone and class: the totals, and the figures to validate on."""

from typing import Literal, Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from geodisagg.errors import InputError, listing
from geodisagg.io.area_units import hectares_in
from geodisagg.io.tables import Table, read_table
from geodisagg.notes import Notes
from geodisagg.settings import Crs, Settings, Source

_STAGE = "statistics"
_YEAR_COLUMNS = ("year", "time_period", "time", "jahr", "anno", "année", "annee", "año", "ano")
_UNIT_COLUMNS = ("unit", "units", "uom", "unit_measure")
_SUMS = ("total", "totals", "grand total", "totale", "insgesamt")


class Zones(Settings):
    """The polygons that a table's figures refer to, when they are not the regions."""

    path: Source
    id: str
    layer: str | None = None
    where: str | None = None
    crs: Crs | None = None


class Statistics(Settings):
    """A table of areas: long, with `class` and `value`, or wide, with a column for each class."""

    path: Source
    region: str = "region"
    class_: str | None = Field(None, alias="class")
    value: str | None = None
    sd: str | None = None
    groups: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    unit: str = "ha"
    year: int | str | None = None
    zones: Zones | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("unit")
    @classmethod
    def _is_an_area(cls, unit: str) -> str:
        if hectares_in(unit) is None:
            raise ValueError(f"unknown unit '{unit}'. Use ha, 1000 ha, km2, m2 or acres.")
        return unit

    @model_validator(mode="after")
    def _is_long_or_wide(self) -> Self:
        if (self.class_ is None) != (self.value is None):
            raise ValueError(
                "give both `class` and `value`, or neither if each class has its own column."
            )
        return self


def read_statistics(settings: Statistics, notes: Notes) -> pd.DataFrame:
    """Read a table of areas by zone and class.

    Returns
    -------
    DataFrame
        `zone` and `class` as text and `area_ha`, which is NaN where the figure is missing or
        suppressed, sorted by zone and class.
    """
    table = read_table(
        settings.path,
        [column for column in (settings.region, settings.class_, settings.value) if column],
        sheet=settings.sheet,
        decimal=settings.decimal,
        encoding=settings.encoding,
    )
    table.report(notes, _STAGE)
    if settings.class_ and settings.value:
        figures = _long_figures(table, settings.region, settings.class_, settings.value)
    else:
        figures = _wide_figures(table, settings.region, notes)
    figures = _without_sums(figures, table.name, notes)
    figures = _of_year(figures, table, settings.year, notes)
    _check_unit(figures, table, settings.unit)
    _check_figures(figures, table.name)
    if missing := figures["value"].isna().sum():
        notes.info(
            _STAGE,
            f"{table.name}: {missing} of {len(figures)} figures are missing or suppressed. "
            "They count as unknown, not as zero.",
        )
    hectares = hectares_in(settings.unit)
    sd = table.numbers(settings.sd).loc[figures.index].fillna(0).to_numpy() if settings.sd else 0.0
    areas = figures.assign(area_ha=figures["value"] * hectares, sd_ha=sd * hectares)
    return areas.drop(columns="value").sort_values(["zone", "class"], ignore_index=True)


def _long_figures(table: Table, region: str, class_: str, value: str) -> pd.DataFrame:
    columns = {"zone": table.text(region), "class": table.text(class_)}
    return pd.DataFrame(columns | {"value": table.numbers(value)}).dropna(how="all")


def _wide_figures(table: Table, region: str, notes: Notes) -> pd.DataFrame:
    keys = (table.require(region), table.find(*_YEAR_COLUMNS), table.find(*_UNIT_COLUMNS))
    others = [column for column in table.columns if column not in keys]
    labels = [column for column in others if table.is_text(column)]
    classes = [column for column in others if column not in labels]
    zones = table.text(region)
    repeats = (
        pd.DataFrame({"zone": zones, "year": _years(table)})
        .dropna(subset="zone")
        .duplicated()
        .any()
    )
    if not classes or (labels and repeats):
        raise InputError(
            f"{table.name} does not have one row for each zone and one column for each class. "
            f"Set `class` and `value` to two of its columns: {listing(others)}."
        )
    if labels:
        notes.info(_STAGE, f"{table.name}: skipped the text in columns {listing(labels)}.")
    figures = pd.concat(
        pd.DataFrame({"zone": zones, "class": name, "value": table.numbers(name)})
        for name in classes
    )
    return figures.astype({"class": zones.dtype}).dropna(how="all", subset=["zone", "value"])


def _years(table: Table) -> pd.Series | None:
    column = table.find(*_YEAR_COLUMNS)
    if column is None:
        return None
    # Spreadsheets and DataFrames may hold a year as a date.
    return table.text(column).str.replace(r"-\d\d-\d\d( 00:00:00)?$", "", regex=True)


def _without_sums(figures: pd.DataFrame, name: str, notes: Notes) -> pd.DataFrame:
    sums = figures["zone"].str.lower().isin(_SUMS) | figures["class"].str.lower().isin(_SUMS)
    if sums.any():
        notes.info(_STAGE, f"{name}: skipped {sums.sum()} figures labelled as a sum of others.")
    return figures[~sums]


def _of_year(
    figures: pd.DataFrame, table: Table, wanted: int | str | None, notes: Notes
) -> pd.DataFrame:
    years = _years(table)
    if years is None or years.isna().all():
        if wanted is not None:
            notes.warn(
                _STAGE,
                f"{table.name} has no column of years, so all its figures are taken for {wanted}.",
            )
        return figures
    years = years.loc[figures.index]
    present = sorted(years.dropna().unique())
    if wanted is None:
        if len(present) > 1:
            raise InputError(
                f"{table.name} holds several years. Set `year` to one of: {listing(present, 30)}."
            )
        return figures
    if years.isna().any():
        raise InputError(f"{table.name}, {_lines(years[years.isna()])}: no year. Fill it in.")
    if str(wanted) not in present:
        raise InputError(
            f"{table.name} has nothing for {wanted}. Set `year` to one of: {listing(present, 30)}."
        )
    return figures[(years == str(wanted)).to_numpy(dtype=bool)]


def _check_unit(figures: pd.DataFrame, table: Table, unit: str) -> None:
    column = table.find(*_UNIT_COLUMNS)
    if column is None:
        return
    for line, stated in table.text(column).loc[figures.index].dropna().drop_duplicates().items():
        if hectares_in(stated) not in (None, hectares_in(unit)):
            raise InputError(
                f"{table.name}, line {line} is in '{stated}', but `unit` is '{unit}'. "
                "Set `unit`, and give all figures in that unit."
            )


def _check_figures(figures: pd.DataFrame, name: str) -> None:
    if figures["value"].isna().all():
        raise InputError(f"{name} holds no figures. Check the file and the columns named.")
    for column in ("zone", "class"):
        if (blank := figures[column].isna()).any():
            raise InputError(
                f"{name}, {_lines(figures[blank])}: the {column} is blank. "
                "Fill it in, or delete the row."
            )
    if len(negative := figures[figures["value"] < 0]):
        zone, class_, value = negative.iloc[0]
        raise InputError(
            f"{name}, {_lines(negative)}: an area cannot be negative ({value:g} for {class_} in "
            f"{zone}). Leave the cell blank if the figure is unknown."
        )
    if len(repeated := figures[figures.duplicated(["zone", "class"])]):
        zone, class_, _ = repeated.iloc[0]
        same = figures[(figures["zone"] == zone) & (figures["class"] == class_)]
        raise InputError(
            f"{name}, {_lines(same)}: {class_} in {zone} is given more than once. "
            "Keep one row of areas for each zone and class."
        )


def _lines(rows: pd.DataFrame | pd.Series) -> str:
    lines = sorted(rows.index.unique())
    return f"{'lines' if len(lines) > 1 else 'line'} {listing(lines)}"
