"""A scenario's QGIS project: which layers it holds, and how each is drawn."""

from pathlib import Path
from xml.etree.ElementTree import Element

import pandas as pd

from geodisagg.export.gradients import ORANGE_RED
from geodisagg.export.qgis.document import (
    Group,
    Layer,
    StoredTable,
    attribute,
    column,
    hectares,
    map_tip,
    percent,
    project_xml,
)
from geodisagg.export.qgis.legends import SD_RAMP, SHARE_RAMP
from geodisagg.export.qgis.project import (
    land_bounds,
    plain_tables,
    region_outlines,
    write_archive,
)
from geodisagg.export.qgis.styles import by_class, fill, filled, fraction_ranges
from geodisagg.scenario.hindcast import CHANGES
from geodisagg.scenario.outcome import LEVEL, Outcome

CHANGE_RAMP = ORANGE_RED
_TABLES = ("notes", "balance", "transitions", "hindcast")


def write_project(outcome: Outcome, tables: dict[str, StoredTable], geopackage: Path) -> None:
    """The last period's map is shown. Every other layer lies above it, so one tick shows it."""
    projection, uses, first = outcome.projection, outcome.land.uses, outcome.years[-1]
    maps = {first: projection.map()} | {
        period: projection.map(period) for period in projection.areas
    }
    stored = {year: tables[f"map_{'start' if year == first else year}"] for year in maps}
    # One legend for all periods, so that they can be compared.
    every, later = pd.concat(maps.values()), list(projection.areas)
    area, fields = every["area_ha"], stored[later[-1]].fields

    def layer(year: object, name: str, renderer: Element) -> Layer:
        own = stored[year].fields
        tip = {"Region": attribute(own["region"]), "Area": hectares(attribute(own["area_ha"]))}
        tip |= {f"Share of {use}": percent(attribute(own[f"share_{use}"])) for use in uses.index}
        return stored[year].layer(name, "Polygon", style=[renderer], tip=map_tip(tip))

    changed = f"{column(fields['changed_ha'])} / {column(fields['area_ha'])}"
    by_change = filled(changed, fraction_ranges(every["changed_ha"] / area, area, CHANGE_RAMP))
    change = [layer(year, f"Changed by {year}", by_change) for year in later]
    shares, widths = [], []
    for use in uses.index:
        ranges = fraction_ranges(every[f"share_{use}"], area, SHARE_RAMP)
        for year in maps:
            field = column(stored[year].fields[f"share_{use}"])
            shares.append(layer(year, f"{use} in {year}", filled(field, ranges)))
        if projection.draws:
            lower, upper = f"lower_{use}", f"upper_{use}"
            ranges = fraction_ranges((every[upper] - every[lower]).fillna(0), area, SD_RAMP)
            by_width = filled(f"{column(fields[upper])} - {column(fields[lower])}", ranges)
            widths += [layer(year, f"{use} in {year}: width", by_width) for year in later]
    by_use = by_class(fields["dominant"], uses, fill)
    *earlier, last = (layer(year, f"Largest use in {year}", by_use) for year in maps)
    last.shown = True

    tree: list[Layer | Group] = [
        region_outlines(tables["regions"]),
        _hindcast(outcome, tables),
        Group(f"{LEVEL:.0%} interval of the share", widths, exclusive=True),
        Group("Share of the land", shares, exclusive=True),
        Group(f"Change since {first}", change, exclusive=True),
        Group("Earlier maps", earlier, exclusive=True),
        last,
        Group("Tables", plain_tables([tables[name] for name in _TABLES if name in tables])),
    ]
    footprints = outcome.land.units.footprints
    xml = project_xml(outcome.name, footprints.grid.crs, land_bounds(footprints), tree, [])
    write_archive(xml, geopackage)


def _hindcast(outcome: Outcome, tables: dict[str, StoredTable]) -> Group:
    if not outcome.hindcast:
        return Group("Hindcast", [])
    change, (first, last) = outcome.hindcast.change, outcome.hindcast.years
    tip = map_tip({name.capitalize(): percent(attribute(name)) for name in CHANGES})
    ranges = fraction_ranges(change["predicted"], change["area_ha"], CHANGE_RAMP)
    layers = [
        tables["map_hindcast"].layer(
            f"{name.capitalize()} change", "Polygon", style=[filled(name, ranges)], tip=tip
        )
        for name in CHANGES
    ]
    return Group(f"Hindcast of {first} to {last}", layers, exclusive=True)
