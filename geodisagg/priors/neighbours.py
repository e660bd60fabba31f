"""The ``weights`` key of a study: a rule for neighbours, a weights file, or a libpysal object."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, get_args

import geopandas as gpd
import pandas as pd
from pydantic import PlainValidator, ValidationInfo, model_validator

from geodisagg.core.settings import Metres, Settings, resolve_file
from geodisagg.errors import suggestion
from geodisagg.models.weights import Kind, Weights, check_rule, spatial_weights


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
