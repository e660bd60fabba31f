"""Lay out what a run computed as the tables of a result."""

from typing import Any

import geopandas as gpd
import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.export.colours import complete_colours
from geodisagg.pipeline.inputs import Inputs
from geodisagg.priors.interface import Prior
from geodisagg.survey.classes import crop_classes
from geodisagg.units.build import Units
from geodisagg.validation.compare import Validation

_LEAST_CROPLAND = 0.1
"""A unit with less than this share of crops has ``OTHER`` as its dominant class."""


def unit_table(
    units: Units,
    polygons: gpd.GeoSeries | None,
    shares: pd.DataFrame,
    prior: pd.DataFrame,
    sd: pd.DataFrame,
) -> gpd.GeoDataFrame | pd.DataFrame:
    crops = shares.drop(columns=OTHER)
    dominant = crops.idxmax(axis="columns").where(1 - shares[OTHER] >= _LEAST_CROPLAND, OTHER)
    columns = [
        units.attributes(),
        dominant.rename("dominant"),
        shares.add_prefix("share_"),
        prior.add_prefix("prior_"),
        sd.add_prefix("sd_"),
    ]
    table = pd.concat(columns, axis="columns")
    return table if polygons is None else gpd.GeoDataFrame(table, geometry=polygons, copy=False)


def other_tables(
    inputs: Inputs, prior: Prior, validation: Validation, zones: gpd.GeoSeries
) -> dict[str, Any]:
    """The arguments of a `Result` that describe the inputs, the prior and the validation."""
    tables = {"covers": inputs.covers.reset_index(), **prior.tables}
    if len(validation.table):
        tables["scores"] = validation.scores.reset_index()
        tables["validation_zones"] = gpd.GeoDataFrame({"zone": zones.index}, geometry=zones.array)
    no_coefficients = pd.DataFrame(columns=["class", "term", "estimate"])
    return {
        "footprints": inputs.units.footprints,
        "classes": _class_table(inputs.evidence.classes),
        "layers": list(inputs.units.layers),
        "regions": _region_table(inputs),
        "points": inputs.survey.to_frame(),
        "coefficients": tables.pop("coefficients", no_coefficients),
        "validation": validation.table,
        "tables": tables,
    }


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
    table["points"] = table["points"].fillna(0).astype(int)
    return gpd.GeoDataFrame(table, geometry=regions).rename_axis("region").reset_index()
