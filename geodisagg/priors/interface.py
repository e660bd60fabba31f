"""What every prior model is given, what it must offer, and what it returns."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER, Settings
from geodisagg.errors import counted, listing
from geodisagg.io import scratch
from geodisagg.models.local_logit.strata import StratumFit
from geodisagg.survey.join import Survey
from geodisagg.totals.cropping import Seasons
from geodisagg.totals.earlier import Earlier
from geodisagg.totals.placement import Total
from geodisagg.units import ground
from geodisagg.units.build import Units
from geodisagg.units.cover import CoverPreset
from geodisagg.units.footprints import Footprints
from geodisagg.units.settings import TileShape


class MappedShares(Protocol):
    """The part of a result that a prior needs."""

    @property
    def footprints(self) -> Footprints: ...

    @property
    def shares(self) -> pd.DataFrame: ...


ResultLoader = Callable[[Path], MappedShares]


@dataclass(frozen=True)
class Evidence:
    """Units and survey points on the covers that may hold crops. Coordinates are true metres.

    Attributes
    ----------
    units
        Indexed by ``unit_id``: ``region``, ``cover``, ``area_ha``, and the centroid ``x``, ``y``.
    points
        ``unit_id``, ``region``, ``cover``, ``class``, ``weight``, ``x``, ``y``. May be empty.
        Where dates matter, also ``year``.
    unit_layers, point_layers
        One column per layer, on the same index as ``units`` and ``points``, with nothing missing.
        A categorical layer has pandas' category type, with the same categories in both.
    regions
        Polygons indexed by region, in the coordinates of ``x`` and ``y``.
    classes
        The classes to predict, ``OTHER`` last. Some may have no point at all.
    land
        All the study's units with their cells and polygons, for models that read a map.
    tile
        The study's own ``tile``, if it sets one.
    preset
        What is known of the covers, if the study names a preset.
    load_result
        Opens a result file.
    dated_covers
        If there are maps of several dates: the cover of all of ``land`` at each.
    cover_labels
        What the legend calls each cover, by code.
    totals
        The totals to be met. Their ``units`` are positions among all of ``land``.
    earlier
        Figures of other years, for the study's classes. Their units are rows of ``land.table``.
    year
        The year of the totals, if a study with earlier figures tells it.
    cropping
        The classes' seasons. A model's `refine` is given one season at a time.
    """

    units: pd.DataFrame
    unit_layers: pd.DataFrame
    points: pd.DataFrame
    point_layers: pd.DataFrame
    regions: gpd.GeoSeries
    classes: list[str]
    land: Units | None = None
    tile: float | None = None
    preset: CoverPreset | None = None
    load_result: ResultLoader | None = None
    dated_covers: Mapping[int, pd.Series] = field(default_factory=dict)
    cover_labels: pd.Series | None = None
    totals: Sequence[Total] = ()
    earlier: Sequence[Earlier] = ()
    year: int | None = None
    cropping: Seasons | None = None

    @property
    def seasons(self) -> Seasons:
        return self.cropping or Seasons(self.classes)

    @property
    def footprints(self) -> Footprints:
        assert self.land is not None
        return self.land.footprints

    def polygons(self) -> gpd.GeoSeries:
        assert self.land is not None
        return self.land.polygons()

    @property
    def positions(self) -> tuple[np.ndarray, int]:
        """Where ``units`` stand among all the study's units, and the number of those."""
        every = self.units.index if self.land is None else self.land.table.index
        return every.get_indexer(self.units.index), len(every)

    @property
    def crops(self) -> list[str]:
        return [name for name in self.classes if name != OTHER]


class Stratum(NamedTuple):
    """The units of one region and cover, their standardised terms, and the fit that they share."""

    unit_ids: pd.Index
    matrix: np.ndarray
    fit: StratumFit


class HeldOut(NamedTuple):
    """Survey points with their ``fold``, and the shares predicted for each without that fold."""

    points: pd.DataFrame
    shares: pd.DataFrame


class Anchor(NamedTuple):
    """Figures for zones about ``zone_m`` metres across have removed most of the error.

    ``remaining`` is, by class, the fraction of the error's variance that is left in such a zone.
    A class that it lacks keeps its whole error. ``before`` is the shares that had that error.
    """

    zone_m: float
    remaining: pd.Series
    before: pd.DataFrame


@dataclass(frozen=True)
class Prior:
    """Predicted shares, units by classes, with the tables that explain them.

    ``variance`` is the error of the prediction, not the chance variation within a unit.
    ``predict`` gives the shares of imagined units, from tables shaped like the evidence's
    ``units`` and ``unit_layers``. A prior that does not depend on the layers has none.
    ``strata`` are the models behind the shares, if their coefficients can be adjusted.

    The error that neighbouring units share is measured on ``held_out``, and on the totals. A prior
    that learns from the totals must give the table ``left_out``: ``zone``, ``class``, ``land_ha``,
    ``area_ha``, and ``predicted_ha`` as predicted without that zone. ``anchor`` says how much of
    the measured error finer figures have removed since. ``from_earlier`` tells that the model
    itself was learned from those figures.
    """

    shares: pd.DataFrame
    variance: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    predict: Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame] | None = None
    strata: tuple[Stratum, ...] = ()
    held_out: HeldOut | None = None
    anchor: Anchor | None = None
    from_earlier: bool = False

    def moved_to(self, shares: pd.DataFrame) -> "Prior":
        """The prior after a shift of its odds, which leaves their error as it was."""
        old, new, variance = (
            one[shares.columns].to_numpy() for one in (self.shares, shares, self.variance)
        )
        before, after = old * (1 - old), new * (1 - new)
        error = (variance / before.clip(1e-30)).clip(max=1)
        moved = after**2 * error / (after * error + before * (1 - error)).clip(1e-30)
        return replace(self, shares=shares, variance=pd.DataFrame(moved, *shares.axes), strata=())

    def at(self, rows: scratch.Rows) -> "Prior":
        """The shares and variances alone, of the units at these positions."""
        return Prior(scratch.rows_at(self.shares, rows), scratch.rows_at(self.variance, rows))

    def replaced_by(self, batches: Iterable[tuple[scratch.Rows, "Prior"]]) -> "Prior":
        """With the shares and variances of these batches, which together hold all the units."""
        shares, variance = (scratch.Filling(*self.shares.axes) for _ in range(2))
        for rows, batch in batches:
            shares[rows], variance[rows] = batch.shares, batch.variance
        return replace(self, shares=shares.table, variance=variance.table)

    def on_all(self, unit_ids: pd.Index) -> "Prior":
        """The prior of all units. Those that the evidence left out hold only ``OTHER``."""
        rows = unit_ids.get_indexer(self.shares.index)

        def padded(table: pd.DataFrame, other: float) -> pd.DataFrame:
            def column(name: str) -> np.ndarray:
                values = np.full(len(unit_ids), other * (name == OTHER))
                values[rows] = table[name]
                return values

            return scratch.from_columns(map(column, table.columns), unit_ids, table.columns)

        return replace(self, shares=padded(self.shares, 1.0), variance=padded(self.variance, 0.0))


class PriorModel(Settings):
    """A way to predict shares from evidence. Its fields are the keys of ``[prior]``.

    Attributes
    ----------
    wants_tiles
        Whether its shares vary from place to place, so that units need a default tile.
    tile_shape
        The shape of its tiles, unless the study says otherwise.
    default_exclude
        The covers of a preset that hold no crops, unless the study says otherwise.
    has_strata
        Whether its prior comes with ``strata``, which ``method = "coefficients"`` adjusts.
    """

    model: str
    wants_tiles: ClassVar[bool] = True
    tile_shape: ClassVar[TileShape] = "land"
    default_exclude: ClassVar[list[int | str] | None] = None
    has_strata: ClassVar[bool] = False

    @abstractmethod
    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        """The shares of the evidence's units. They are cached, so the totals must play no part."""

    def refine(self, prior: Prior, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        """That prior, or a better one that has learned from the evidence's totals."""
        return prior

    def mapped_classes(self, load_result: ResultLoader) -> list[str] | None:
        """The classes in the model's own file, if it has one. A check of the study opens it."""
        return None

    def unit_count(self, load_result: ResultLoader) -> int | None:
        """How many units the model's own file was made for, if it refers to units."""
        return None


def named_maps(evidence: Evidence) -> str:
    """The maps that a model may draw on, for a note."""
    layers = list(evidence.unit_layers)
    covers = counted(evidence.units["cover"].nunique(), "cover")
    return f"{covers} and {f'the layers {listing(layers)}' if layers else 'no layer'}"


def note_unseen(classes: list[str], points: pd.DataFrame, notes: Notes) -> None:
    surveyed = set(points["class"].unique())
    if unseen := [name for name in classes if name not in surveyed]:
        notes.warn("prior", f"No point holds {listing(unseen)}: the survey cannot place them.")


def gather_evidence(
    units: Units, survey: Survey, classes: list[str], excluded: pd.Series, categorical: list[str]
) -> Evidence:
    """The units that may hold crops and the points that are used, in metres."""
    grid = units.footprints.grid
    to_metres = ground.transformer(grid.crs, grid.metric_crs).transform
    table = units.table[~excluded].copy()
    table["x"], table["y"] = to_metres(table["x"].to_numpy(), table["y"].to_numpy())
    used = survey.points[survey.points["dropped"].isna()]
    points = pd.DataFrame(used.filter(["unit_id", "class", "weight", "year"])).astype(
        {"unit_id": int}
    )
    points = points.join(table[["region", "cover"]], on="unit_id")
    points["x"], points["y"] = to_metres(used.geometry.x.to_numpy(), used.geometry.y.to_numpy())
    unit_layers, point_layers = units.layers[~excluded], survey.layers.loc[used.index]
    types = {
        name: pd.CategoricalDtype(sorted({*unit_layers[name], *point_layers[name]}))
        for name in categorical
    }
    regions: gpd.GeoSeries = ground.reproject(units.regions, grid.metric_crs)
    return Evidence(
        table,
        unit_layers.astype(types),
        points,
        point_layers.astype(types),
        regions,
        classes,
        units,
    )
