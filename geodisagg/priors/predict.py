"""Gather the evidence, and predict every unit's prior with the chosen model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.priors.auto import auto_prior
from geodisagg.priors.classifier import ClassifierSettings, classifier_prior
from geodisagg.priors.cover import CoverSettings, cover_prior
from geodisagg.priors.earlier import Earlier, ResultSettings, earlier_prior
from geodisagg.priors.evidence import Evidence, Prior
from geodisagg.priors.kempen import KempenSettings, kempen_prior
from geodisagg.priors.raster import RasterSettings, raster_prior
from geodisagg.priors.settings import PriorSettings
from geodisagg.priors.spatial_logit import SpatialLogitSettings, spatial_logit_prior
from geodisagg.survey.join import Survey
from geodisagg.units import ground
from geodisagg.units.build import Units
from geodisagg.units.cover import CoverPreset
from geodisagg.units.footprints import Footprints
from geodisagg.units.tiles import cut_into_parts, default_tile


@dataclass(frozen=True)
class Background:
    """What some models draw on besides the evidence. ``tile`` is the user's own, if any."""

    footprints: Footprints
    polygons: Callable[[], gpd.GeoSeries]
    tile: float | None
    preset: CoverPreset | None
    earlier: Earlier | None


def gather_evidence(
    units: Units, survey: Survey, classes: list[str], excluded: pd.Series, categorical: list[str]
) -> Evidence:
    """The units that may hold crops and the points that are used, in metres."""
    grid = units.footprints.grid
    to_metres = ground.transformer(grid.crs, grid.metric_crs).transform
    table = units.table[~excluded].copy()
    table["x"], table["y"] = to_metres(table["x"].to_numpy(), table["y"].to_numpy())
    used = survey.points[survey.points["dropped"].isna()]
    points = pd.DataFrame(used[["unit_id", "class", "weight"]]).astype({"unit_id": int})
    points = points.join(table[["region", "cover"]], on="unit_id")
    points["x"], points["y"] = to_metres(used.geometry.x.to_numpy(), used.geometry.y.to_numpy())
    unit_layers, point_layers = units.layers[~excluded], survey.layers.loc[used.index]
    types = {
        name: pd.CategoricalDtype(sorted({*unit_layers[name], *point_layers[name]}))
        for name in categorical
    }
    regions: gpd.GeoSeries = ground.reproject(units.regions, grid.metric_crs)
    return Evidence(
        table, unit_layers.astype(types), points, point_layers.astype(types), regions, classes
    )


def predict_prior(
    evidence: Evidence,
    settings: PriorSettings,
    unit_ids: pd.Index,
    background: Background,
    runner: Runner,
    notes: Notes,
) -> Prior:
    """The prior of all units. Those that the evidence leaves out hold only ``OTHER``."""
    prior = _predict(evidence, settings, background, runner, notes)
    shares = prior.shares.reindex(unit_ids, fill_value=0.0)
    shares.loc[~unit_ids.isin(evidence.units.index), OTHER] = 1.0
    return replace(prior, shares=shares, variance=prior.variance.reindex(unit_ids, fill_value=0.0))


def _predict(
    evidence: Evidence,
    settings: PriorSettings,
    background: Background,
    runner: Runner,
    notes: Notes,
) -> Prior:
    preset = background.preset
    if isinstance(settings, ResultSettings):
        assert background.earlier
        return earlier_prior(evidence, background.earlier, background.footprints, preset, notes)
    if isinstance(settings, RasterSettings):
        return raster_prior(evidence, settings, background.footprints, preset, notes)
    if isinstance(settings, CoverSettings) or evidence.points.empty:
        return cover_prior(evidence, preset, notes)
    if isinstance(settings, ClassifierSettings):
        return classifier_prior(evidence, settings, notes)
    if isinstance(settings, SpatialLogitSettings):
        return spatial_logit_prior(evidence, settings, background.polygons, notes)
    if isinstance(settings, KempenSettings):
        return kempen_prior(evidence, settings, runner, notes)
    area, parts = evidence.units["area_ha"], None
    side = default_tile(area.sum())
    if background.tile is not None and not 0 < background.tile <= 3 * side:
        parts = cut_into_parts(background.footprints, area, side)
    return auto_prior(evidence, runner, notes, parts)
