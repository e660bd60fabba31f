"""Predict units that are too wide for their centroid to say where they lie, part by part."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geodisagg.io import scratch
from geodisagg.priors.interface import Evidence
from geodisagg.units.tiles import cut_into_parts, default_tile


def wide_parts(evidence: Evidence) -> pd.DataFrame | None:
    """The units' parts as `cut_into_parts` gives them, or None if their tiles are small enough."""
    area = evidence.units["area_ha"]
    side = default_tile(area.sum())
    if evidence.tile is None or 0 < evidence.tile <= 3 * side:
        return None
    return cut_into_parts(evidence.footprints, area, side)


def in_parts(evidence: Evidence, parts: pd.DataFrame | None) -> Evidence:
    """The evidence with a row for each part, under its unit's id."""
    if parts is None:
        return evidence
    units = parts.assign(cover=evidence.units["cover"].loc[parts.index].to_numpy())
    return replace(evidence, units=units, unit_layers=evidence.unit_layers.loc[parts.index])


def mean_of_parts(
    values: pd.DataFrame, evidence: Evidence, parts: pd.DataFrame | None
) -> pd.DataFrame:
    if parts is None:
        return values
    unit, area = evidence.units.index.get_indexer(parts.index), evidence.units["area_ha"]
    weights = parts["area_ha"].to_numpy() / area.to_numpy()[unit]
    return scratch.map_columns(
        lambda own: np.bincount(unit, weights * own, len(area)), values, area.index
    )
