"""The layouts in which Eurostat's crop statistics are downloaded: SDMX-CSV and TSV."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.io.tables import Table, read_table
from geodisagg.totals.statistics import Statistics, years_in

DIMENSIONS = ("geo", "crops", "strucpro")
_LABEL = r"\s*:.*"
_FLAGS = r"[A-Za-z@ ]*$"
_WORTH_KEEPING = 10_000  # bytes. A tiny file can be rewritten within one tick of the clock


@dataclass(frozen=True)
class Download:
    """A file whose `cells` have a column for each dimension, with codes and no labels.

    SDMX-CSV has a line for each year, and its cells also have ``year``, ``value`` and ``flags``.
    """

    file: Table
    cells: pd.DataFrame

    def years(self, lines: pd.Index) -> list[str]:
        """The years that these lines have a cell for."""
        if "year" in self.cells:
            return list(self.cells.loc[lines, "year"].dropna().unique())
        return self.file.columns[1:] if len(lines) else []

    def of_year(self, year: str, lines: pd.Index) -> pd.DataFrame:
        """The cells of one year in these lines, with ``value`` and ``flags`` as text."""
        cells = self.cells.loc[lines].astype(dict.fromkeys(DIMENSIONS, "string"))
        if "year" in cells:
            return cells[cells["year"] == year]
        texts = self.file.text(year).loc[lines]
        return cells.assign(
            value=texts.str.replace(rf"([\d:]){_FLAGS}", r"\1", regex=True),
            flags=texts.str.extract(f"({_FLAGS})", expand=False).fillna("").str.lower(),
        )


def open_download(settings: Statistics) -> Download:
    """The last file stays parsed, since a study may ask it for many years and tables."""
    path = settings.path
    if isinstance(path, Path) and path.is_file():
        status = path.stat()
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if status.st_size > _WORTH_KEEPING:
            return _kept(path.resolve(), settings.sheet, settings.encoding, version)
    return _parse(path, settings.sheet, settings.encoding)


@lru_cache(maxsize=1)
def _kept(path: Path, sheet: str | None, encoding: str | None, version: object) -> Download:
    return _parse(path, sheet, encoding)


def _parse(path: Path | pd.DataFrame, sheet: str | None, encoding: str | None) -> Download:
    file = read_table(path, sheet=sheet, decimal=".", encoding=encoding)
    cells = _unpack_tsv(file) if "\\" in file.columns[0] else _unpack_sdmx(file)
    if cells is None or not set(DIMENSIONS) <= set(cells):
        raise InputError(
            f"{file.name} is not laid out as Eurostat's crop statistics: it needs "
            f"{listing(DIMENSIONS)}, TIME_PERIOD and OBS_VALUE, but has {listing(file.columns)}. "
            "Download apro_cpshr as SDMX-CSV or TSV, or remove `preset` and name the columns."
        )
    codes = {name: cells[name].fillna("").astype("category") for name in DIMENSIONS}
    return Download(file, cells.assign(**codes))


def _unpack_sdmx(file: Table) -> pd.DataFrame | None:
    """A label column may differ from its code column by letter case alone, and comes second."""
    cells = pd.DataFrame()
    for column in file.columns:
        if (name := column.partition(":")[0].strip().lower()) not in cells:
            cells[name] = file.text(column)
    table = Table(file.name, cells)
    time, value = table.find("time_period", "time"), table.find("obs_value", "values")
    if not (time and value):
        return None
    for column in cells.columns.drop(value):
        cells[column] = cells[column].str.replace(_LABEL, "", regex=True)
    flags = cells.filter(["obs_flag", "conf_status"]).fillna("")
    return cells.assign(
        year=years_in(cells[time]),
        value=cells[value],
        flags=sum((flags[name] for name in flags), pd.Series("", cells.index)).str.lower(),
    )


def _unpack_tsv(file: Table) -> pd.DataFrame:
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
    cells = keys.str.split(",", expand=True).set_axis(names, axis="columns")
    return cells.apply(lambda column: column.str.replace(_LABEL, "", regex=True))
