"""What a prior model is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import listing
from geodisagg.models.local_logit.strata import StratumFit


@dataclass(frozen=True)
class Evidence:
    """Units and survey points on the covers that may hold crops. Coordinates are true metres.

    Attributes
    ----------
    units
        Indexed by ``unit_id``: ``region``, ``cover``, ``area_ha``, and the centroid ``x``, ``y``.
    points
        ``unit_id``, ``region``, ``cover``, ``class``, ``weight``, ``x``, ``y``. May be empty.
    unit_layers, point_layers
        One column per layer, on the same index as ``units`` and ``points``, with nothing missing.
        A categorical layer has pandas' category type, with the same categories in both.
    regions
        Polygons indexed by region, in the coordinates of ``x`` and ``y``.
    classes
        The classes to predict, ``OTHER`` last. Some may have no point at all.
    """

    units: pd.DataFrame
    unit_layers: pd.DataFrame
    points: pd.DataFrame
    point_layers: pd.DataFrame
    regions: gpd.GeoSeries
    classes: list[str]

    @property
    def crops(self) -> list[str]:
        return [name for name in self.classes if name != OTHER]


class Stratum(NamedTuple):
    """The units of one region and cover, their standardised terms, and the fit that they share."""

    unit_ids: pd.Index
    matrix: np.ndarray
    fit: StratumFit


@dataclass(frozen=True)
class Prior:
    """Predicted shares, units by classes, with the tables that explain them.

    ``variance`` is the error of the prediction, not the chance variation within a unit.
    ``predict`` gives the shares of imagined units, from tables shaped like the evidence's
    ``units`` and ``unit_layers``. A prior that does not depend on the layers has none.
    ``strata`` are the models behind the shares, if their coefficients can be adjusted.
    """

    shares: pd.DataFrame
    variance: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    predict: Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame] | None = None
    strata: tuple[Stratum, ...] = ()


def note_unseen(classes: list[str], points: pd.DataFrame, notes: Notes) -> None:
    surveyed = set(points["class"])
    if unseen := [name for name in classes if name not in surveyed]:
        notes.warn("prior", f"No point holds {listing(unseen)}: the survey cannot place them.")
