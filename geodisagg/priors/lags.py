"""``[lags.NAME]``: covariates that are a layer's mean over each unit's neighbours."""

from dataclasses import replace

import geopandas as gpd
import numpy as np

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Settings
from geodisagg.errors import InputError, counted
from geodisagg.models.weights import weight_matrix
from geodisagg.priors.neighbours import Neighbours, Rule, as_weights
from geodisagg.units.build import Units


class Lag(Settings):
    """The spatial lag of a numeric ``layer``. The ids of ``weights`` are unit ids."""

    layer: str
    weights: Neighbours = Rule(kind="nearest", k=8)


def with_lags(units: Units, lags: dict[str, Lag], notes: Notes) -> Units:
    """The units with one more layer for each lag. A survey point takes its unit's value."""
    table, layers = units.table, units.layers.copy()
    for name, lag in lags.items():
        centres = gpd.GeoSeries.from_xy(table["x"], table["y"], crs=units.footprints.grid.crs)
        try:
            matrix = weight_matrix(as_weights(lag.weights, centres, units.polygons), table.index)
        except InputError as error:
            among = counted(len(table), "unit")
            raise InputError(f"lags.{name}.weights, among {among}: {error}") from error
        own = layers[lag.layer].to_numpy(float)
        alone = matrix.sum(axis=1) == 0
        layers[name] = np.where(alone, own, matrix @ own)
        if alone.any():
            notes.info(
                "units", f"{name}: {alone.sum():,} units with no neighbour keep their value."
            )
    return replace(units, layers=layers)
