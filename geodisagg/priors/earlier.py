"""Move any model's prior toward the figures that finer zones had in other years.

The work is done on *patches*: the land that lies in the same zones of every table. `ageing.carry`
says how much of each class a patch holds, and the model's prior says where in the patch.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.batches import in_batches, positions_by_code
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.core.settings import OTHER
from geodisagg.errors import counted, listing
from geodisagg.io import scratch
from geodisagg.priors.ageing import Carried, Places, carry
from geodisagg.priors.interface import Anchor, Evidence, Prior
from geodisagg.priors.totals.legend import permanent_classes
from geodisagg.totals.cropping import Seasons
from geodisagg.totals.earlier import STAGE, Earlier
from geodisagg.totals.placement import Total, label_atoms, zones_of

_UNTOLD_AGE = 5  # years: half the time between two censuses
_FULLEST = 0.98  # of the land that may hold crops, in each season
_TRACE = 1e-9  # a share that lets a figure place a crop where the model has none
_SWEEPS = 100
_CLOSE = 1e-4
_TINY = 1e-30


class Limits(Protocol):
    """Distinct rows of ``upper`` bounds on the classes, and which ``row`` each unit has."""

    @property
    def row(self) -> np.ndarray: ...

    @property
    def upper(self) -> np.ndarray: ...


def with_earlier(
    prior: Prior,
    evidence: Evidence,
    totals: Sequence[Total],
    limits: Limits,
    notes: Notes,
    runner: Runner = SERIAL,
) -> Prior:
    """The prior of all units after the earlier figures, with the table ``earlier``.

    `totals` and `limits` are those of the year to map.
    """
    if not evidence.earlier:
        return prior
    assert evidence.land is not None
    table = evidence.land.table
    area, crops = table["area_ha"].to_numpy(), evidence.crops
    records, seasons = evidence.earlier, evidence.seasons
    years, target = _years(records, evidence.year, notes)

    region = patches(len(area), totals, [])
    patch = patches(len(area), totals, records)
    summing = sparse.csr_array((area, (patch, np.arange(len(area)))))
    allowed, kind = limits.upper > 0, limits.row
    model = np.zeros((summing.shape[0], len(crops)))
    for column, name in enumerate(crops):
        shares = prior.shares[name].to_numpy() + _TRACE
        model[:, column] = summing @ (shares * allowed[:, column][kind])
        scratch.release()
    land = summing @ (allowed[:, :-1].sum(axis=1) > 0)[kind]
    places = _places(evidence, summing, land, region[np.unique(patch, return_index=True)[1]])

    now, then = Sums(totals, patch, crops), [Sums(one.totals, patch, crops) for one in records]
    # A figure is shared among its patches and classes as the other tables and the model suggest.
    expected = guide = now.fit(model)
    for number in np.argsort(-abs(years - target), kind="stable"):
        guide = then[number].fit(guide + 1e-3 * model)
    figures = np.array([np.where(one.told, one.fit(guide + 1e-3 * model), np.nan) for one in then])
    wanted = places.by_region(now.fit(guide + 1e-3 * model))
    carried = carry(
        figures,
        years,
        target,
        model,
        places,
        np.where(places.by_region(1.0 * now.told) > 0, wanted, np.nan),
        np.isin(crops, permanent_classes(crops)),
        sd=then[np.argmin(abs(years - target))].sd(guide),
        published=np.array([one.whole for one in then]),
        second=np.isin(crops, seasons.second),
        echoed=prior.from_earlier,
    )

    told = ~np.isnan(figures).all(axis=0)
    hectares = np.where(told.any(axis=0), carried.hectares, expected) * (model > 0)
    by_season = [hectares[:, pd.Index(crops).get_indexer(own[:-1])] for own in seasons.each]
    for own in by_season:
        own *= np.minimum(_FULLEST * land / np.maximum(own.sum(axis=1), _TINY), 1)[:, None]
    batches = positions_by_code(in_batches(patch, len(seasons.classes)))

    def task(rows: np.ndarray) -> _Batch:
        own, number = np.unique(patch[rows], return_inverse=True)
        wanted = [one[own] for one in by_season]
        return _Batch(prior.at(rows), allowed[kind[rows]], area[rows], number, wanted, seasons)

    tasks = map(task, batches)
    runner = runner.for_tasks(len(batches))
    moved = runner.map(_Batch.moved, tasks, "Following earlier figures", len(batches))

    summary = _summary(carried, told, land, crops)
    _note_use(records, summary, crops, target if evidence.year else None, notes)
    return replace(
        prior.replaced_by(zip(batches, moved, strict=True)),
        strata=(),
        tables=prior.tables | {"earlier": summary},
        anchor=Anchor(*_narrowing(carried, expected, told, places, crops), prior.shares),
    )


class _Batch(NamedTuple):
    """The units of some patches. ``hectares`` is, for each season, those patches x its crops."""

    prior: Prior
    allowed: np.ndarray
    area: np.ndarray
    patch: np.ndarray
    hectares: list[np.ndarray]
    seasons: Seasons

    def moved(self) -> Prior:
        shares = (self.prior.shares[self.seasons.classes] + _TRACE) * self.allowed
        patch = self.patch
        summing = sparse.csr_array((self.area, (patch, np.arange(len(patch)))))
        each = [
            pd.DataFrame(_spread(one.to_numpy(), hectares, summing, patch), *one.axes)
            for one, hectares in zip(self.seasons.split(shares), self.hectares, strict=True)
        ]
        return self.prior.moved_to(self.seasons.join(each))


class Sums:
    """Figures as sums over the cells of an array of patches by crops.

    ``told`` are the cells that a figure counts, and ``whole`` those that have one to themselves.
    """

    def __init__(self, totals: Sequence[Total], patch: np.ndarray, crops: list[str]) -> None:
        totals = [total for total in totals if OTHER not in total.classes]
        column = {name: number for number, name in enumerate(crops)}
        first = {
            key: np.unique(patch[units]) * len(crops) for key, units in zones_of(totals).items()
        }
        cells = [
            np.concatenate([first[id(total.units)] + column[name] for name in total.classes])
            for total in totals
        ]
        sizes = np.array(list(map(len, cells)), dtype=int)
        shape = (patch.max() + 1, len(crops))
        self._matrix = sparse.csr_array(
            (np.ones(sizes.sum()), np.concatenate([sizes[:0], *cells]), np.r_[0, sizes.cumsum()]),
            (len(totals), shape[0] * shape[1]),
        )
        self._hectares = np.array([total.area_ha for total in totals], dtype=float)
        self._sd = np.array([total.sd_ha for total in totals], dtype=float)
        self._count = self._matrix.sum(axis=0)
        self.told = (self._count > 0).reshape(shape)
        self.whole = (self._matrix.T @ (sizes == 1) > 0).reshape(shape)

    def fit(self, start: np.ndarray) -> np.ndarray:
        """Scale the cells until they meet the figures, or else lie between those in conflict."""
        cells = (start.ravel() + _TINY) * (self._matrix.T @ (self._hectares == 0) == 0)
        for _ in range(_SWEEPS):
            sums = self._matrix @ cells
            misses = np.log((self._hectares + _TINY) / (sums + _TINY)) * (sums > 0)
            step = self._matrix.T @ misses / np.maximum(self._count, 1)
            cells *= np.exp(step)
            if abs(step).max() < _CLOSE:
                break
        return np.asarray(cells.reshape(start.shape))

    def sd(self, cells: np.ndarray) -> np.ndarray:
        """Each cell's part of its figures' standard errors."""
        relative = self._matrix.T @ (self._sd / (self._matrix @ (cells.ravel() + _TINY)))
        return np.asarray(
            (cells + _TINY) * (relative / np.maximum(self._count, 1)).reshape(cells.shape)
        )


def patches(count: int, totals: Sequence[Total], records: Sequence[Earlier]) -> np.ndarray:
    """Number all `count` units, so that those in the same zones of every table are alike."""
    return label_atoms(
        count, zones_of([*totals, *(t for one in records for t in one.totals)]).values()
    )


def _places(
    evidence: Evidence, summing: sparse.csr_array, land: np.ndarray, region: np.ndarray
) -> Places:
    """A patch lies at the centre of its land that may hold crops."""
    assert evidence.land is not None
    xy = evidence.units[["x", "y"]].reindex(evidence.land.table.index)
    centres = summing @ xy.fillna(0).to_numpy() / np.maximum(summing @ xy.notna().to_numpy(), _TINY)
    return Places(land, centres, region)


def _years(records: Sequence[Earlier], target: int | None, notes: Notes) -> tuple[np.ndarray, int]:
    """Each record's year and the year to map, with a guess for those that are not told."""
    dated = [one.year for one in records if one.year is not None]
    if target is None or len(dated) < len(records):
        notes.info(
            STAGE,
            f"The age of the earlier figures is not told, and is taken as {_UNTOLD_AGE} years. "
            "Give `year` under both [totals] and [earlier].",
        )
    elif target in dated:
        notes.warn(
            STAGE,
            f"[earlier] holds figures for {target}, the year of the totals. The map follows them "
            "closely, so they cannot validate it. To meet them exactly, put them under [totals].",
        )
    target = max(dated, default=0) + _UNTOLD_AGE if target is None else target
    years = [target - _UNTOLD_AGE if one.year is None else one.year for one in records]
    return np.array(years, dtype=float), target


def _spread(
    shares: np.ndarray, hectares: np.ndarray, summing: sparse.csr_array, patch: np.ndarray
) -> np.ndarray:
    """Shift the odds of each crop alike in all of a patch's units, until it has its hectares."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    rest = summing.sum(axis=1) - hectares.sum(axis=1)
    wanted = np.column_stack([hectares, rest])
    for _ in range(_SWEEPS):
        held = summing @ shares
        # The limit keeps a crop that finds too little open land from displacing all else there.
        shares *= np.clip(wanted / np.maximum(held, _TINY), 1e-3, 1e3)[patch]
        shares += _TRACE**2 * (shares > 0)
        shares /= shares.sum(axis=1, keepdims=True)
        if abs(held - wanted).sum() < _CLOSE * hectares.sum():
            break
    return shares


def _narrowing(
    carried: Carried, expected: np.ndarray, told: np.ndarray, places: Places, crops: list[str]
) -> tuple[float, pd.Series]:
    """The patches' width, and how much smaller their errors are than those of the model alone."""
    alone = np.hypot(carried.sd, carried.hectares - expected)
    left = np.where(told, carried.sd, alone).sum(axis=0)
    remaining = ((left + 1) / (alone.sum(axis=0) + 1)) ** 2
    typical = np.median(places.land[told.any(axis=1)])
    return max(100 * float(typical) ** 0.5, 1.0), pd.Series(remaining, crops)


def _summary(
    carried: Carried, told: np.ndarray, land: np.ndarray, crops: list[str]
) -> pd.DataFrame:
    """A row for each class with figures."""
    hectares = carried.hectares + _TINY
    table = pd.DataFrame(
        {
            "class": crops,
            "land_covered": land @ told / land.sum(),
            "weight": np.average(carried.weight, axis=0, weights=hectares),
            "speed": carried.speed,
            "speed_from": np.where(carried.learned, "earlier years", "totals and defaults"),
        }
    )
    return table[told.any(axis=0)].reset_index(drop=True)


def _note_use(
    records: Sequence[Earlier],
    summary: pd.DataFrame,
    crops: list[str],
    target: int | None,
    notes: Notes,
) -> None:
    totals = [total for one in records for total in one.totals]
    years = sorted({one.year for one in records if one.year is not None})
    notes.info(
        STAGE,
        f"The prior{f' for {target}' if target else ''} draws on {counted(len(totals), 'figure')}"
        f"{f' of {listing(map(str, years), 30)}' if years else ''} for "
        f"{counted(len(zones_of(totals)), 'zone')}, from "
        f"{listing(dict.fromkeys(total.source for total in totals))}.",
    )
    if lacking := [name for name in crops if name not in set(summary["class"])]:
        notes.info(STAGE, f"{listing(lacking)} have no earlier figures, and follow the model.")
    if len(gaps := summary[summary["land_covered"] < 0.995]):
        parts = listing(f"{name} {1 - part:.0%}" for name, part in gaps.to_numpy()[:, :2])
        notes.info(
            STAGE, f"The model and the neighbours stand in on the land without a figure: {parts}."
        )
