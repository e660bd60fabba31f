"""Read published areas by zone and class: the totals, and the figures to validate on."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, field_validator, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER, Name, PresetName, Settings, Source
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.cells import key
from geodisagg.io.tables import Table, read_table
from geodisagg.totals.area_units import (
    SCALE_COLUMNS,
    UNIT_COLUMNS,
    checked_unit,
    hectares_per_figure,
    stated_multiples,
    with_row_of_units,
)
from geodisagg.totals.recoding import recode_names
from geodisagg.units.settings import Zones

_STAGE = "statistics"
_YEAR_COLUMNS = (
    "year",
    "time_period",
    "time",
    "jahr",
    "zeit",
    "anno",
    "année",
    "annee",
    "año",
    "ano",
)
_ABSURD_HA = 1e15
_SUMS = ("total", "totals", "grand total", "totale", "insgesamt")


def _as_texts(given: object) -> object:
    """One value or a list of them, numbers included, as a list of text."""
    values = given if isinstance(given, list | tuple) else [given]
    return [str(value).strip() if isinstance(value, str | int) else value for value in values]


_Texts = Annotated[tuple[Name, ...], BeforeValidator(_as_texts)]


class Statistics(Settings):
    """A table of areas: long, with `class` and `value`, or wide, with a column for each class.

    Attributes
    ----------
    preset
        ``"eurostat"``, or the path of a preset like it, in place of the columns and the unit.
    unit
        The unit of the figures. Without it, the one that the table states, or else hectares.
    sd
        The column of standard errors, in the table's unit.
    filter
        The values that a row must have in these columns to be read.
    recode
        The class of each published name. The names of one class are summed.
    skip
        Published names to leave out, such as parents of others.
    groups
        The classes whose sum a name stands for.
    """

    holds_areas: ClassVar[bool] = True

    path: Source
    preset: PresetName | None = None
    region: str = "region"
    class_: str | None = Field(None, alias="class")
    value: str | None = None
    sd: str | None = None
    filter: dict[str, _Texts] = Field(default_factory=dict)
    recode: dict[Name, Name] = Field(default_factory=dict)
    skip: _Texts = ()
    groups: dict[Name, _Texts] = Field(default_factory=dict)
    unit: str = "ha"
    year: int | str | None = None
    zones: Zones | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("unit")
    @classmethod
    def _is_an_area(cls, unit: str) -> str:
        return checked_unit(unit) if cls.holds_areas else unit

    @model_validator(mode="after")
    def _is_long_or_wide(self) -> Self:
        if self.preset and (self.class_ or self.value or self.sd or self.region != "region"):
            raise ValueError("a preset finds the columns. Remove `region`, `class`, `value`, `sd`.")
        if (self.class_ and not self.value) or (
            self.value and not self.class_ and self.holds_areas
        ):
            raise ValueError(
                "give both `class` and `value`, or neither if each class has its own column."
            )
        if self.sd and not self.value:
            raise ValueError("`sd` needs a long table. Give `class` and `value` too.")
        return self

    @model_validator(mode="after")
    def _names_classes(self) -> Self:
        for name, class_ in self.recode.items():
            if not class_.strip():
                raise ValueError(f"`recode` gives '{name}' no class. List it in `skip` instead.")
        for name, members in self.groups.items():
            if not members or len(set(members)) < len(members):
                raise ValueError(f"the group '{name}' must list its classes, each once.")
            if members != (name,) and (inner := [one for one in members if one in self.groups]):
                raise ValueError(f"the group '{name}' holds the group '{inner[0]}'. List classes.")
        return self


def read_statistics(settings: Statistics, notes: Notes) -> pd.DataFrame:
    """Read a table of areas by zone and class.

    Returns
    -------
    DataFrame
        `zone` and `class` as text, `area_ha`, which is NaN where the figure is missing or
        suppressed, and `sd_ha`, sorted by zone and class. ``attrs["unit_ha"]`` is the size of the
        unit that they were published in.
    """
    table = _open(settings)
    table.report(notes, _STAGE)
    lines = filtered_lines(table, settings.filter)
    if settings.value:
        figures = _long_figures(table, settings.region, settings.class_, settings.value)
    else:
        figures = _wide_figures(table, settings, lines, notes)
    figures = _without_sums(figures[figures.index.isin(lines)], table.name, notes)
    figures = _of_year(figures, table, settings.year, notes)
    check_figures(figures, table)
    hectares = _hectares(figures, table, settings, notes)
    if missing := figures["value"].isna().sum():
        notes.info(
            _STAGE,
            f"{table.name}: {missing} of {len(figures)} figures are missing or suppressed. "
            "They count as unknown, not as zero.",
        )
    sd = _standard_errors(figures, table, settings.sd, notes) if settings.sd else 0.0
    areas = figures.assign(area_ha=figures["value"] * hectares, sd_ha=sd * hectares)
    absurd = areas[(areas[["area_ha", "sd_ha"]] > _ABSURD_HA).any(axis="columns")]
    if len(absurd) and settings.holds_areas:
        raise InputError(
            f"{table.name}, {lines_of(absurd)}: the area is far larger than the Earth. Correct it."
        )
    if settings.recode or settings.skip:
        areas = recode_names(areas, settings.recode, settings.skip, table.name, notes)
        if areas["area_ha"].isna().all():
            raise InputError(f"{table.name} has no figure left. Check `recode` and `skip`.")
    areas = areas[["zone", "class", "area_ha", "sd_ha"]]
    areas.attrs["unit_ha"] = float(np.nanmin(hectares))
    return areas.sort_values(["zone", "class"], ignore_index=True)


def statistics_years(settings: Statistics) -> list[str]:
    """The years for which a table holds figures. It may have no column of years."""
    table = _open(settings)
    years = _years(table)
    if years is None:
        return []
    lines = filtered_lines(table, settings.filter)
    values = (
        table.numbers(settings.value)
        if settings.value
        else _wide_figures(table, settings, lines, Notes())["value"]
    )
    return sorted(years.loc[lines.intersection(values.dropna().index)].dropna().unique())


def _open(settings: Statistics) -> Table:
    table = read_table(
        settings.path,
        [column for column in (settings.region, settings.class_, settings.value) if column],
        sheet=settings.sheet,
        decimal=settings.decimal,
        encoding=settings.encoding,
    )
    return with_row_of_units(table, settings.region)


def _standard_errors(figures: pd.DataFrame, table: Table, column: str, notes: Notes) -> pd.Series:
    sd = table.numbers(column).loc[figures.index]
    if len(negative := sd[sd < 0]):
        raise InputError(
            f"{table.name}, {lines_of(negative)}: a standard error cannot be negative "
            f"({negative.iloc[0]:g}). Leave the cell blank if the figure is exact."
        )
    if blank := (sd.isna() & figures["value"].notna()).sum():
        notes.info(_STAGE, f"{table.name}: {blank} figures with no standard error count as exact.")
    return sd.fillna(0)


def _long_figures(table: Table, region: str, class_: str | None, value: str) -> pd.DataFrame:
    zones = table.text(region)
    columns = {
        "zone": zones,
        "class": table.text(class_) if class_ else zones.mask(zones.notna(), value),
    }
    return pd.DataFrame(columns | {"value": table.numbers(value)}).dropna(how="all")


def _wide_figures(
    table: Table, settings: Statistics, lines: pd.Index, notes: Notes
) -> pd.DataFrame:
    keys = [table.find(*_YEAR_COLUMNS), table.find(*UNIT_COLUMNS), table.find(*SCALE_COLUMNS)]
    keys += [table.require(column) for column in (settings.region, *settings.filter)]
    others = [column for column in table.columns if column not in keys]
    labels = [column for column in others if table.is_text(column)]
    classes = [column for column in others if column not in labels]
    zones = table.text(settings.region)
    repeats = (
        pd.DataFrame({"zone": zones, "year": _years(table)})
        .loc[lines]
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
    return None if column is None else years_in(table.text(column))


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
    if years.empty:
        return figures
    if wanted is not None and years.isna().any():
        raise InputError(f"{table.name}, {lines_of(years[years.isna()])}: no year. Fill it in.")
    year = choose_year(list(years.dropna().unique()) or [""], wanted, table.name)
    return figures[(years.fillna(year) == year).to_numpy(dtype=bool)]


def _hectares(
    figures: pd.DataFrame, table: Table, settings: Statistics, notes: Notes
) -> np.ndarray:
    """The size of each figure's unit. What is skipped may be in any unit."""
    skipped = [*settings.skip, *(name for name, to in settings.recode.items() if to == OTHER)]
    wanted = ~figures["class"].map(key).isin(set(map(key, skipped))).to_numpy()
    if not wanted.any():
        return np.ones(len(figures))
    unit = settings.unit if "unit" in settings.model_fields_set else None
    sizes = np.full(len(figures), np.nan)
    if not settings.holds_areas:
        sizes[wanted] = stated_multiples(table, figures.index[wanted], settings.unit, notes)
        return sizes
    sizes[wanted] = hectares_per_figure(table, figures[wanted], settings.value, unit, notes)
    return sizes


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
            f"{name}, {lines_of(negative)}: a figure cannot be negative ({value:g} for {class_} in "
            f"{zone}). Leave the cell blank if the figure is unknown."
        )
    if len(repeated := figures[figures.duplicated(["zone", "class"])]):
        zone, class_ = repeated.iloc[0][["zone", "class"]]
        same = figures[(figures["zone"] == zone) & (figures["class"] == class_)]
        raise InputError(
            f"{name}, {lines_of(same)}: {class_} in {zone} is given more than once. "
            f"Keep one row for each zone and class{_telling_filter(table, same.index)}."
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
