"""Spatial weights in a study: the ``weights`` key, and the ``[lags.NAME]`` made with it."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
from pydantic import PlainValidator, ValidationInfo, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Metres, Settings, resolve_file
from geodisagg.errors import InputError, counted, suggestion
from geodisagg.models.weights import (
    Kind,
    Weights,
    check_rule,
    listed_ids,
    spatial_weights,
    weight_matrix,
)
from geodisagg.units.build import Units
from geodisagg.units.settings import Layer
from geodisagg.units.site import refuse_reserved


class Rule(Settings):
    """The arguments of `spatial_weights`."""

    kind: Kind
    k: int | None = None
    radius: Metres | None = None

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        check_rule(self.kind, self.k, self.radius)
        return self


def _neighbours(given: object, info: ValidationInfo) -> object:
    if isinstance(given, str) and given in get_args(Kind):
        given = {"kind": given}
    if isinstance(given, dict):
        return Rule(**given)
    if isinstance(given, str | PathLike):
        if Path(given).suffix.lower() not in (".gal", ".gwt"):
            raise ValueError(f"not a .gal or .gwt file. {suggestion(given, get_args(Kind))}")
        return resolve_file(given, info)
    return given


Neighbours = Annotated[Any, PlainValidator(_neighbours)]


def as_weights(
    neighbours: Neighbours, centres: pd.DataFrame, polygons: Callable[[], gpd.GeoSeries]
) -> Weights:
    """The weights among some places. Their polygons are asked for only if the rule needs them."""
    if not isinstance(neighbours, Rule):
        return neighbours
    places = polygons() if neighbours.kind in ("queen", "rook") else centres
    return spatial_weights(places, neighbours.kind, k=neighbours.k, radius=neighbours.radius)


def last_unit_id(neighbours: Neighbours) -> int | None:
    """The highest id in ready-made weights, which tells the units that they were made for."""
    if neighbours is None or isinstance(neighbours, Rule):
        return None
    last = pd.to_numeric(listed_ids(neighbours), errors="coerce").max()
    return int(last) if np.isfinite(last) else None


class Lag(Settings):
    """The spatial lag of a numeric ``layer``. The ids of ``weights`` are unit ids."""

    layer: str
    weights: Neighbours = Rule(kind="nearest", k=8)


def check_lags(lags: dict[str, Lag], layers: dict[str, Layer]) -> None:
    numeric = [name for name, layer in layers.items() if not layer.categorical]
    for name, lag in lags.items():
        refuse_reserved(name)
        if name in layers:
            raise ValueError(f"'{name}' is both a layer and a lag. Rename one.")
        if lag.layer not in numeric:
            raise ValueError(
                f"lags.{name}: there is no numeric layer '{lag.layer}'. "
                + suggestion(lag.layer, numeric)
            )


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
