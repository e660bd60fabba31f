"""The default prior. A survey teaches one logit with pooled, cover-wise and local effects.

What no survey shows is learned from the totals, in `priors.totals`.
"""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.errors import counted, listing
from geodisagg.io import scratch
from geodisagg.models.multilevel.design import Effect, Features
from geodisagg.models.multilevel.model import MultilevelLogit, fit_multilevel
from geodisagg.priors.features import Described, Describer
from geodisagg.priors.interface import Evidence, HeldOut, Prior, PriorModel, named_maps
from geodisagg.priors.parts import in_parts, mean_of_parts, wide_parts
from geodisagg.priors.totals.prior import legend_prior, totals_prior, with_rare_classes
from geodisagg.units.tiles import default_tile

_STAGE = "prior"
_NEIGHBOURS = 16


class AutoModel(PriorModel):
    """The default model, which uses all the evidence and chooses its own settings."""

    model: Literal["auto"] = "auto"

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        if evidence.points.empty:
            return legend_prior(evidence)
        return auto_prior(evidence, runner, notes, wide_parts(evidence))

    def refine(self, prior: Prior, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        learn = totals_prior if evidence.points.empty else with_rare_classes
        return learn(prior, evidence, runner, notes)


def auto_prior(
    evidence: Evidence, runner: Runner, notes: Notes, parts: pd.DataFrame | None = None
) -> Prior:
    """Predict each unit's shares from the survey, with the tables ``coefficients`` and ``effects``.

    Units that come with `parts`, as `wide_parts` gives them, get the mean of those.
    """
    prior = _predict_units(in_parts(evidence, parts), runner, notes)
    shares, variance = (
        mean_of_parts(each, evidence, parts) for each in (prior.shares, prior.variance)
    )
    return replace(prior, shares=shares, variance=variance)


def _predict_units(evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
    tile = default_tile(evidence.units["area_ha"].sum())
    with runner.beside(partial(Describer, evidence, tile, runner)) as made:
        # A fixed order keeps the result independent of the file's, and neighbours close in memory.
        points = evidence.points.sort_values(["unit_id", "x", "y", "class"])
        spacing = _spacing(points[["x", "y"]].to_numpy(float), tile)
        layers, describer = evidence.point_layers.loc[points.index], made()
    described = Described(describer, points[["x", "y", "cover"]], layers)
    classes = pd.Index(evidence.classes)
    model = fit_multilevel(
        _effects(describer, described.take(np.arange(1)).features(), spacing),
        described,
        classes.get_indexer(points["class"]),
        len(classes),
        points["weight"].to_numpy(float),
        cluster=tile / 8,
        runner=runner,
    )
    _note_fit(evidence, model, notes)

    predict = partial(_predict, describer, model, classes, runner)
    shares, variance = predict(evidence.units, evidence.unit_layers)
    tables = {
        "coefficients": _coefficients(model, describer, classes),
        "effects": _effect_table(model, classes),
    }
    tuning = points.iloc[model.folds.rows].assign(fold=model.folds.fold)
    held_out = HeldOut(tuning, pd.DataFrame(model.folds.shares, tuning.index, classes))
    return Prior(shares, variance, tables, lambda *places: predict(*places)[0], held_out=held_out)


def _predict(
    describer: Describer,
    model: MultilevelLogit,
    classes: pd.Index,
    runner: Runner,
    units: pd.DataFrame,
    layers: pd.DataFrame,
) -> list[pd.DataFrame]:
    """The shares and their variances."""
    tables = [scratch.Filling(units.index, classes) for _ in range(2)]
    places = Described(describer, units[["x", "y", "cover"]], layers)
    for rows, parts in model.predict(places, runner):
        for table, part in zip(tables, parts, strict=True):
            # In the precision of the fit: further digits would only fill the cache.
            table[rows] = np.add(table.values[rows], part, dtype=np.float32)
    return [filled.table for filled in tables]


def _spacing(xy: np.ndarray, tile: float) -> float:
    """The usual distance between points, but no less than units can make use of."""
    distinct = np.unique(xy[:, 0] + 1j * xy[:, 1])  # far quicker than by rows
    xy = np.column_stack([distinct.real, distinct.imag])
    count = min(_NEIGHBOURS, len(xy) - 1)
    if count == 0:
        return tile
    reach = KDTree(xy, balanced_tree=False).query(xy[:: 1 + len(xy) // 5000], [count + 1])[0]
    spacing = max(np.median(reach) * np.sqrt(np.pi / count), tile / 4)
    return float(f"{spacing:.2g}")


def _effects(describer: Describer, points: Features, spacing: float) -> list[Effect]:
    effects = [
        Effect("constant", "constant"),
        Effect("cover", "cover", by="cover"),
        Effect("layers", "layers"),
        *(Effect(f"curve of {name}", f"curve {name}") for name in describer.numeric),
        *(Effect(f"{name} class", "one", by=f"layer {name}") for name in describer.categorical),
        Effect("pairs of layers", "pairs"),
        Effect("layers by cover", "leading layers", by="cover"),
        Effect("layers against their surroundings", "relief"),
        Effect("covers nearby", "covers near"),
        Effect("covers further around", "covers wider"),
        Effect("purity of the cover", "purity", by="cover"),
        *(Effect("place", "one", spacing=k * spacing) for k in (1.5, 3.5, 9, 24, 70)),
        *(Effect("cover by place", "one", by="cover", spacing=k * spacing) for k in (3, 12)),
        *(Effect("layers by place", "leading layers", spacing=k * spacing) for k in (8, 30)),
        Effect("covers nearby by place", "leading covers", spacing=15 * spacing),
    ]
    return [effect for effect in effects if points.blocks[effect.block].shape[1]]


def _coefficients(model: MultilevelLogit, describer: Describer, classes: pd.Index) -> pd.DataFrame:
    """The pooled slopes, in log-odds per standard deviation of each rescaled layer."""
    names = [effect.name for effect in model.fits[0].basis.effects]
    span = model.fits[0].basis.spans[names.index("layers")] if describer.numeric else slice(0)
    slopes = np.mean(
        [fit.coefficients[span, : len(classes)] for fit in model.fits], axis=0, dtype=float
    )
    index = pd.MultiIndex.from_product([classes, describer.numeric], names=["class", "term"])
    return pd.DataFrame({"estimate": slopes.T.ravel()}, index).reset_index()


def _effect_table(model: MultilevelLogit, classes: pd.Index) -> pd.DataFrame:
    """The standard deviation that cross-validation allowed each effect's coefficients."""
    covariance = np.linalg.inv(model.shrinkage.precisions())
    rows = [
        (effect.name, effect.spacing or np.nan, name, sd)
        for effect, sds in zip(
            model.fits[0].basis.effects, np.einsum("ecc->ec", covariance) ** 0.5, strict=True
        )
        for name, sd in zip(classes, sds, strict=True)
    ]
    return pd.DataFrame(rows, columns=["effect", "bandwidth_m", "class", "sd"])


def _note_fit(evidence: Evidence, model: MultilevelLogit, notes: Notes) -> None:
    points = evidence.points
    notes.info(
        _STAGE,
        f"The prior is learned from {counted(len(points), 'survey point')}, with "
        f"{named_maps(evidence)}. "
        f"Held-out points have a log-loss of {model.held_out_loss:.3f} under the model. "
        f"The same shares everywhere would give {model.null_loss:.3f}.",
    )
    if not all(fit.converged for fit in model.fits):
        notes.warn(_STAGE, "The model's fit stopped before it had converged.")
    if len(flat := evidence.point_layers.columns[evidence.point_layers.nunique() == 1]):
        notes.info(_STAGE, f"Layers that are constant at the points are not used: {listing(flat)}.")
    bare = evidence.units[~evidence.units["cover"].isin(points["cover"])]
    if len(bare):
        notes.info(
            _STAGE,
            f"Covers with no point are predicted from the other effects alone: "
            f"{listing(bare['cover'].unique())} ({bare['area_ha'].sum():,.0f} ha).",
        )
