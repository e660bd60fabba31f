"""A scenario's table of targets, read and matched to its regions and uses."""

from collections.abc import Iterable

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, Problems, counted, listing, suggestion
from geodisagg.io.tables import read_table
from geodisagg.scenario.settings import Targets
from geodisagg.totals.area_units import hectares_per_figure

STAGE = "targets"
_KEYS = ["period", "region", "start", "end"]


def read_targets(settings: Targets, last_year: int, notes: Notes) -> pd.DataFrame:
    """The table as `project` takes it, indexed by line. ``attrs["name"]`` is the file's."""
    named = {"period": settings.period, "end": settings.use, "area": settings.value}
    optional = {"region": settings.region, "start": settings.start}
    given = [column for key, column in optional.items() if key in settings.model_fields_set]
    table = read_table(
        settings.path,
        [*named.values(), *given],
        sheet=settings.sheet,
        decimal=settings.decimal,
        encoding=settings.encoding,
    )
    table.report(notes, STAGE)
    if not len(table):
        raise InputError(f"{table.name} has no targets. Give a row for each period and use.")
    named |= {key: column for key, column in optional.items() if table.find(column)}
    if unread := [name for name in table.columns if name not in map(table.find, named.values())]:
        # A column of regions under another name would turn their targets into the whole map's.
        say = notes.info if optional.keys() <= named.keys() else notes.warn
        say(
            STAGE,
            f"{table.name}: the columns {listing(unread)} are not read. If one holds regions or "
            "starting uses, name it as `region` or `start`.",
        )
    targets = pd.DataFrame({key: table.text(named[key]) for key in _KEYS if key in named})
    targets = targets.reindex(columns=_KEYS).astype(object)
    area, years = table.numbers(settings.value), pd.to_numeric(targets["period"], errors="coerce")
    faults = {
        f"the period must be a year after {last_year}, that of the latest map": ~(
            (years > last_year) & (years % 1 == 0)
        ),
        "the use is blank. Name one": targets["end"].isna(),
        "the area is negative. Give the area itself, not its change": area < 0,
        "an earlier line has the same period, region and uses. Keep one": targets.duplicated(),
    }
    if found := [
        f"{table.name}, line {listing(targets.index[bad])}: {fault}."
        for fault, bad in faults.items()
        if bad.any()
    ]:
        raise InputError(*found)
    figures = pd.DataFrame({"zone": targets["region"], "class": targets["end"], "value": area})
    area *= hectares_per_figure(table, figures, settings.value, settings.unit, notes)
    if free := area.isna().sum():
        notes.info(STAGE, f"{table.name}: the model is left to fill {counted(free, 'blank area')}.")
    targets = targets.assign(period=years.astype(int), area=area)
    targets.attrs["name"] = table.name
    return targets


def check_labels(place: str, labels: Iterable[object], known: pd.Index, what: str) -> None:
    """Refuse, all at once, the labels that are not known."""
    if unknown := [label for label in dict.fromkeys(labels) if label not in known]:
        raise InputError(
            *(
                f"{place}: there is no {what} '{name}'. {suggestion(name, known)}"
                for name in unknown
            )
        )


def check_targets(targets: pd.DataFrame, regions: pd.Index, uses: pd.Index) -> None:
    problems, name = Problems(), targets.attrs["name"]
    with problems:
        check_labels(name, targets["region"].dropna(), regions, "mapped region")
    with problems:
        check_labels(name, pd.concat([targets["start"], targets["end"]]).dropna(), uses, "use")
    problems.raise_any()
