"""Lay out what a run computed as the tables of a result."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes, dated_notes
from geodisagg.export.colours import complete_colours
from geodisagg.export.deferred import TracedUnits
from geodisagg.export.years import YearStore, YearTables, stacked
from geodisagg.pipeline.inputs import Inputs
from geodisagg.pipeline.year import YearMap
from geodisagg.priors.interface import Prior
from geodisagg.survey.classes import crop_classes
from geodisagg.units.build import Units


class Yearly(NamedTuple):
    """The last year's map with all years' small tables, and the store of their large ones."""

    last: YearMap
    series: YearStore | None


def gather_years(maps: Iterable[YearMap], notes: Notes) -> Yearly:
    """Take the maps one at a time, and add their notes to `notes`."""
    small: dict[str, dict[int, pd.DataFrame]] = defaultdict(dict)
    said: dict[int | None, Notes] = {}
    zones, store = [], None
    for one in maps:
        said[one.year] = one.notes
        if one.year is not None:
            store = store or YearStore()
            store[one.year] = YearTables(_year_columns(one), one.conditions, one.amounts)
            zones.append(one.validation_zones)
            own = {"balance": one.balance, "validation": one.validation, **one.tables}
            for name, table in own.items():
                small[name][one.year] = table
    notes += dated_notes(said)
    if store is None:
        return Yearly(one, None)
    tables, every = {name: stacked(each) for name, each in small.items()}, pd.concat(zones)
    last = replace(
        one,
        balance=tables.pop("balance"),
        validation=tables.pop("validation"),
        validation_zones=every[~every.index.duplicated()],
        tables=tables,
    )
    return Yearly(last, store)


def result_tables(inputs: Inputs, prior: Prior, yearly: Yearly) -> dict[str, Any]:
    """The arguments of a `Result` that hold what was read and computed."""
    last, zones = yearly.last, yearly.last.validation_zones
    dated = [cover.rename(f"cover_{year}") for year, cover in inputs.evidence.dated_covers.items()]
    units = pd.concat([inputs.units.attributes(), *dated, _year_columns(last)], axis="columns")
    tables = {"covers": inputs.covers.reset_index(), **prior.tables, **last.tables}
    tables |= inputs.quantities.tables()
    if len(last.validation):
        tables["validation_zones"] = gpd.GeoDataFrame({"zone": zones.index}, geometry=zones.array)
    no_coefficients = pd.DataFrame(columns=["class", "term", "estimate"])
    return {
        "units": _with_polygons(units, inputs.units),
        "footprints": inputs.units.footprints,
        "classes": inputs.evidence.seasons.described(_class_table(inputs.evidence.classes)),
        "layers": list(inputs.units.layers),
        "regions": _region_table(inputs),
        "points": inputs.survey.to_frame(),
        "coefficients": tables.pop("coefficients", no_coefficients),
        "balance": last.balance,
        "validation": last.validation,
        "conditions": last.conditions,
        "tables": tables,
        "year": last.year,
        "series": yearly.series,
        "year_amounts": last.amounts,
    }


def _with_polygons(table: pd.DataFrame, units: Units) -> pd.DataFrame | TracedUnits:
    if units.given is not None:
        return gpd.GeoDataFrame(table, geometry=units.polygons(), copy=False)
    return TracedUnits(table, units.tracing()) if units.with_polygons else table


def _year_columns(one: YearMap) -> pd.DataFrame:
    columns = [
        one.dominant.rename("dominant"),
        one.shares.add_prefix("share_"),
        one.prior.add_prefix("prior_"),
        one.sd.add_prefix("sd_"),
    ]
    return pd.concat(columns, axis="columns")


def _class_table(classes: list[str]) -> pd.DataFrame:
    table = crop_classes().reindex(classes)
    table["label"] = table["label"].fillna(table.index.to_series())
    return complete_colours(table)


def _region_table(inputs: Inputs) -> gpd.GeoDataFrame:
    units, points = inputs.units.table, inputs.survey.points
    regions, excluded = inputs.units.regions, inputs.units.excluded(inputs.covers)
    table = pd.DataFrame(
        {
            "area_ha": units.groupby("region")["area_ha"].sum(),
            "excluded_ha": (units["area_ha"] * excluded).groupby(units["region"]).sum(),
            "units": units["region"].value_counts(),
            "points": points.loc[points["dropped"].isna(), "region"].value_counts(),
        },
        index=regions.index,
    )
    table = table.fillna(0).astype({"units": int, "points": int})
    return gpd.GeoDataFrame(table, geometry=regions).rename_axis("region").reset_index()
