"""Read Eurostat's crop statistics as downloaded: SDMX-CSV or TSV."""

import re

import pandas as pd
from pydantic import Field, field_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing
from geodisagg.io.tables import Table, read_table
from geodisagg.totals.area_units import checked_unit, hectares_in
from geodisagg.totals.crosswalk import Crosswalk, translate
from geodisagg.totals.nuts import COUNTRIES
from geodisagg.totals.recoding import report_absent
from geodisagg.totals.statistics import (
    Statistics,
    check_figures,
    choose_year,
    filtered_lines,
    years_in,
)

_STAGE = "statistics"
_DIMENSIONS = ("geo", "crops", "strucpro")
_CODE = r"[A-Z][A-Z0-9_-]*"
_LABEL = r"\s*:.*"
_FLAGS = r"[A-Za-z@ ]*$"
_FLAG_MEANINGS = {
    "e": "estimated",
    "p": "provisional",
    "f": "forecast",
    "u": "of low reliability",
    "d": "differently defined",
    "c": "confidential",
}


class EurostatPreset(Crosswalk):
    """What ``layers/eurostat.toml`` holds."""

    unit: str = "1000 ha"
    measures: list[str] = Field(min_length=1)
    aggregates: re.Pattern[str] = re.compile("")
    countries: list[list[str]] = Field(default_factory=lambda: list(map(list, COUNTRIES.items())))

    _is_an_area = field_validator("unit")(checked_unit)

    def spellings(self, zone: str) -> list[str]:
        """The zone's code under each code of its country."""
        codes = next((codes for codes in self.countries if zone[:2] in codes), [zone[:2]])
        return [code + zone[2:] for code in codes]


def read_eurostat(
    settings: Statistics, preset: EurostatPreset, notes: Notes
) -> tuple[pd.DataFrame, dict[str, tuple[str, ...]]]:
    """The table that `read_statistics` would give, and the groups among its classes."""
    file = _open(settings)
    file.report(notes, _STAGE)
    source = file.name
    if hectares_in(settings.unit) not in (1, hectares_in(preset.unit)):
        raise InputError(f"{source} is in {preset.unit}, not {settings.unit}. Remove `unit`.")
    table, rows = _observations(file, settings)
    rows = _of_places(_of_area(rows, table, preset), preset, source, notes)
    recode = {code.upper(): class_ for code, class_ in settings.recode.items()}
    report_absent([*recode, *settings.skip], rows["class"].unique(), source, notes)
    skip = [code.upper() for code in settings.skip]
    recode |= {code: OTHER for code in skip if code in preset.class_of_codes({})}
    rows = rows[~rows["class"].isin(skip)]
    _report_flags(rows, source, notes)

    published = rows.pivot(index="zone", columns="class", values="value")
    areas, groups = translate(published * hectares_in(preset.unit), preset, recode, source, notes)
    if areas.isna().all(axis=None):
        raise InputError(
            f"{source} gives no area for any class. Its crop codes are "
            f"{listing(published.columns)}. Give them classes in `recode`, or download others."
        )
    long = areas.round(6).reset_index().melt("zone", var_name="class", value_name="area_ha")
    long = long[long["area_ha"].notna() | ~long["class"].isin(list(groups))]
    return long.assign(sd_ha=0.0).sort_values(["zone", "class"], ignore_index=True), groups


def eurostat_years(settings: Statistics) -> list[str]:
    """The years for which a download holds figures."""
    file = _open(settings)
    if "\\" in file.columns[0]:
        return [year for year in file.columns[1:] if file.text(year).str.contains(r"\d").any()]
    table = Table(file.name, _by_dimension(file))
    time, value = table.find("time_period", "time"), table.find("obs_value", "values")
    if not (time and value):
        return []
    years = years_in(table.text(time).str.replace(_LABEL, "", regex=True))
    return sorted(years[table.text(value).str.contains(r"\d", na=False)].dropna().unique())


def _open(settings: Statistics) -> Table:
    return read_table(settings.path, sheet=settings.sheet, decimal=".", encoding=settings.encoding)


def _by_dimension(file: Table) -> pd.DataFrame:
    """A label column may differ from its code column by letter case alone, and comes second."""
    cells = pd.DataFrame()
    for column in file.columns:
        if (name := column.partition(":")[0].strip().lower()) not in cells:
            cells[name] = file.text(column)
    return cells


def _observations(file: Table, settings: Statistics) -> tuple[Table, pd.DataFrame]:
    """The file with a column for each dimension, and the chosen rows of one year."""
    cells = _unpack_tsv(file, settings.year) if "\\" in file.columns[0] else _by_dimension(file)
    table = Table(file.name, cells)
    time, value = table.find("time_period", "time"), table.find("obs_value", "values")
    if not (time and value and all(map(table.find, _DIMENSIONS))):
        raise InputError(
            f"{file.name} is not laid out as Eurostat's crop statistics: it needs "
            f"{listing(_DIMENSIONS)}, TIME_PERIOD and OBS_VALUE, but has {listing(file.columns)}. "
            "Download apro_cpshr as SDMX-CSV or TSV, or remove `preset` and name the columns."
        )
    for column in cells.columns.drop(value):
        cells[column] = cells[column].str.replace(_LABEL, "", regex=True)
    lines = filtered_lines(table, settings.filter)
    years = years_in(table.text(time).loc[lines]).dropna()
    if years.empty:
        raise InputError(f"{file.name} holds no figures. Download it again.")
    lines = years.index[years == choose_year(list(years.unique()), settings.year, file.name)]
    resaved = cells[value].str.contains(",").any()  # Eurostat itself writes decimal points.
    table = Table(file.name, cells.loc[lines], settings.decimal or (None if resaved else "."))
    flags = cells.loc[lines].filter(["obs_flag", "conf_status"]).fillna("")
    rows = pd.DataFrame(
        {
            "zone": _codes(table, "geo"),
            "class": _codes(table, "crops"),
            "measure": _codes(table, "strucpro"),
            "value": table.numbers(value),
            "flags": sum((flags[name] for name in flags), pd.Series("", lines)).str.lower(),
        }
    )
    withheld = rows["flags"].str.contains("c") & (rows["value"] == 0)
    return table, rows.assign(value=rows["value"].mask(withheld))


def _unpack_tsv(file: Table, year: int | str | None) -> pd.DataFrame:
    """One year of the TSV layout, in the columns of SDMX-CSV."""
    packed, *years = file.columns
    names = packed.partition("\\")[0].lower().split(",")
    keys = file.text(packed).fillna("")
    if not years or keys.empty:
        raise InputError(f"{file.name} holds no figures. Download it again.")
    if len(odd := keys[keys.str.count(",") != len(names) - 1]):
        raise InputError(
            f"{file.name}, line {odd.index[0]}: '{odd.iloc[0]}' should give {listing(names)}. "
            "Download the file again."
        )
    chosen = choose_year(years, year, file.name)
    cells = file.text(chosen)
    return (
        keys.str.split(",", expand=True)
        .set_axis(names, axis="columns")
        .assign(
            time_period=chosen,
            obs_value=cells.str.replace(rf"([\d:]){_FLAGS}", r"\1", regex=True),
            obs_flag=cells.str.extract(f"({_FLAGS})", expand=False),
        )
    )


def _codes(table: Table, column: str) -> pd.Series:
    codes = table.text(column)
    if len(labels := codes[~codes.fillna("").str.fullmatch(_CODE)]):
        raise InputError(
            f"{table.name}, line {labels.index[0]}: '{labels.fillna('').iloc[0]}' under {column} "
            "is not a code. Download the table with codes, or with both codes and labels."
        )
    return codes


def _of_area(rows: pd.DataFrame, table: Table, preset: EurostatPreset) -> pd.DataFrame:
    """For each zone and code, the first measure of area that is known."""
    areas = [rows[rows["measure"] == measure] for measure in preset.measures]
    if not any(map(len, areas)):
        raise InputError(
            f"{table.name} holds no areas, only {listing(rows['measure'].unique())}. "
            f"Download it with one of: {listing(preset.measures)}."
        )
    areas = [area for area in areas if len(area)]
    for area in [area for area in areas if area["value"].notna().any()] or areas:
        check_figures(area, table)
    known_first = pd.concat(areas).sort_values("value", key=pd.isna, kind="stable")
    return known_first.drop_duplicates(["zone", "class"])


def _of_places(
    rows: pd.DataFrame, preset: EurostatPreset, source: str, notes: Notes
) -> pd.DataFrame:
    """Without the zones that no map has."""
    zones = sorted(rows["zone"].unique())
    aggregates = [zone for zone in zones if preset.aggregates.fullmatch(zone)]
    if aggregates:
        notes.info(_STAGE, f"{source}: skipped zones that are no region: {listing(aggregates)}.")
    composites = [zone for zone in zones if re.search("[_-]", zone) and zone not in aggregates]
    with_figures = set(rows.dropna(subset="value")["zone"])
    if lost := [zone for zone in composites if zone in with_figures]:
        notes.warn(
            _STAGE,
            f"{source}: left out the figures of {listing(lost)}, each for several regions "
            "together. To use them, give them in a table of their own, with `zones`.",
        )
    rows = rows[~rows["zone"].isin(aggregates + composites)]
    if rows.empty:
        raise InputError(
            f"{source} has no figure for a region, only for {listing(zones)}. "
            "Download it with the regions."
        )
    return rows


def _report_flags(rows: pd.DataFrame, source: str, notes: Notes) -> None:
    if missing := rows["value"].isna().sum():
        notes.info(
            _STAGE,
            f"{source}: {missing} of {len(rows)} areas are missing or suppressed. "
            "They count as unknown, not as zero.",
        )
    counts = [
        f"{count} {meaning}"
        for flag, meaning in _FLAG_MEANINGS.items()
        if (count := rows["flags"].str.contains(flag).sum())
    ]
    if counts:
        notes.info(_STAGE, f"{source}: of {len(rows)} areas, Eurostat flags {listing(counts)}.")
