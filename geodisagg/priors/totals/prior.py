"""Put the totals' model to use: for all classes, or for those that a survey hardly saw."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from geodisagg.core.batches import in_slices
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.errors import counted, listing
from geodisagg.io import scratch
from geodisagg.models.sums.ridge import FEWEST_ROWS
from geodisagg.priors.cover import ASSUMED_ERROR, by_unit, variance_of
from geodisagg.priors.interface import Evidence, Prior, named_maps, note_unseen
from geodisagg.priors.parts import in_parts, mean_of_parts, wide_parts
from geodisagg.priors.totals.model import TotalsModel, legend_of
from geodisagg.totals.placement import Total

_STAGE = "prior"
_FEW_POINTS = 5  # of a class. With none the totals decide, and with this many the survey alone
_TINY = 1e-30


def legend_prior(evidence: Evidence) -> Prior:
    """The shares that the covers' labels suggest, before any total is seen."""
    crops = legend_of(evidence).room / len(evidence.crops)
    by_cover = crops.assign(**{OTHER: 1 - crops.sum(axis="columns")})
    shares = by_unit(by_cover, evidence.units["cover"])
    return Prior(shares, variance_of(shares, ASSUMED_ERROR))


def totals_prior(prior: Prior, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
    """The prior of a study with no survey. The tables are ``effects`` and ``left_out``."""
    totals, earlier = _lessons(evidence)
    if not _has_land(totals, evidence):
        notes.warn(_STAGE, "No point and no total shows any crop, so the legend alone places them.")
        return prior
    model = TotalsModel(evidence, [*totals, *earlier], runner)
    shares = _predict(model, evidence)
    _note_use(model, evidence, bool(earlier), notes)
    tables = {"effects": model.effects} | ({} if earlier else {"left_out": model.left_out})
    return Prior(
        shares,
        variance_of(shares, ASSUMED_ERROR),
        tables,
        model.predict,
        from_earlier=bool(earlier),
    )


def with_rare_classes(prior: Prior, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
    """Let the totals tell which of the survey's cropland its rarest classes take."""
    totals, earlier = _lessons(evidence)
    seen = evidence.points["class"].value_counts().reindex(evidence.crops, fill_value=0)
    grown = {name for total in totals if total.area_ha > 0 for name in total.classes}
    rare = [name for name in seen.index[seen < _FEW_POINTS] if name in grown]
    note_unseen([name for name in evidence.classes if name not in rare], evidence.points, notes)
    if not rare or not _has_land(totals, evidence):
        return prior
    index, units = prior.shares.index, evidence.units.index
    cropland = scratch.row_sums(prior.shares, evidence.crops)[index.get_indexer(units)]
    if seen.sum() >= _FEW_POINTS:
        model, land = TotalsModel(evidence, [*totals, *earlier], runner, rare, cropland), cropland
    else:  # the survey does not show the cropland either
        model, land = TotalsModel(evidence, [*totals, *earlier], runner), np.ones(len(units))
    learned, place = _predict(model, evidence), units.get_indexer(index)

    def task(rows: slice) -> tuple[Prior, pd.DataFrame]:
        told = place[rows][place[rows] >= 0]
        return prior.at(rows), scratch.rows_at(learned, told)[rare].mul(land[told], axis="index")

    (notes.info if seen[rare].all() else notes.warn)(
        _STAGE,
        f"The survey saw too little of {listing(rare, most=30)}, so where these grow is learned "
        f"from the totals of {counted(model.zone_count, 'zone')} too.",
    )
    batches, blend = in_slices(*prior.shares.shape), partial(_blended, seen[rare] / _FEW_POINTS)
    blended = runner.for_tasks(len(batches)).in_order(blend, map(task, batches))
    return prior.replaced_by(zip(batches, blended, strict=True))


def _blended(trust: pd.Series, task: tuple[Prior, pd.DataFrame]) -> Prior:
    """Each rare class keeps the survey's prior as far as its `trust` goes."""
    before, learned = task
    told, rare, shares = learned.index, learned.columns, before.shares.copy()
    own, new = shares.loc[told, rare] + _TINY, learned + _TINY
    shares.loc[told, rare] = own**trust * new ** (1 - trust)
    shares = shares.div(shares.sum(axis="columns"), axis="index")
    return Prior(shares, before.variance.assign(**variance_of(shares[rare], ASSUMED_ERROR)))


def _lessons(evidence: Evidence) -> tuple[list[Total], list[Total]]:
    """The totals of crops, and the nearest year's earlier figures of crops that it had."""
    totals = [total for total in evidence.totals if OTHER not in total.classes]
    if not evidence.earlier:
        return totals, []
    year = evidence.year or max(record.year or 0 for record in evidence.earlier)
    nearest = min(evidence.earlier, key=lambda record: abs((record.year or 0) - year))
    grown = {total.classes for total in nearest.totals if total.area_ha > 0}
    return totals, [total for total in nearest.totals if total.classes in grown]


def _has_land(totals: Sequence[Total], evidence: Evidence) -> bool:
    rows, count = evidence.positions
    usable = np.zeros(count, dtype=bool)
    usable[rows] = True
    return any(total.area_ha > 0 and usable[total.units].any() for total in totals)


def _predict(model: TotalsModel, evidence: Evidence) -> pd.DataFrame:
    parts = wide_parts(evidence)
    split = in_parts(evidence, parts)
    return mean_of_parts(model.predict(split.units, split.unit_layers), evidence, parts)


def _note_use(model: TotalsModel, evidence: Evidence, with_earlier: bool, notes: Notes) -> None:
    understood, area = model.legend.understood, evidence.units["area_ha"]
    known = np.average(evidence.units["cover"].map(understood), weights=area)
    figures = "totals and earlier figures" if with_earlier else "totals"
    notes.info(
        _STAGE,
        f"There are no survey points, so the prior is learned from the {figures} of "
        f"{counted(model.zone_count, 'zone')}, with {named_maps(evidence)}. "
        f"It starts from what the legend tells of {known:.0%} of the land.",
    )
    if model.zone_count < FEWEST_ROWS:
        basis = (
            "so the map rests mostly on the legend. Finer totals, [earlier] or [points] would help."
            if known > 0.5
            else "and the legend tells little, so the map is close to allocation by area. Set "
            "`preset`, `legend` or `exclude` under [cover], or add [earlier] or [points]."
        )
        notes.warn(_STAGE, f"So few zones hardly show what each class prefers, {basis}")
