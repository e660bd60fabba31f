"""Let surveys and cover maps of several dates each count most for the years near them.

The model is fitted once, on all points and one cover map. Its prior is then moved for each year.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from geodisagg.core.batches import in_slices
from geodisagg.core.runner import Runner
from geodisagg.io import scratch
from geodisagg.models.multilevel.lattice import corners
from geodisagg.priors.interface import Evidence, Prior

_MEMORY = 3.0  # years over which a survey's weight falls to 1/e of the nearest one's
_POINTS_BY_NODE = (400, 100, 25)
_STEPS = 5
_FACTORS = (0.05, 20)
_NEIGHBOURS = 4
_TINY = 1e-30


def for_year(prior: Prior, evidence: Evidence, year: int | None, runner: Runner) -> Prior:
    """The prior of all units for one year. With one date of each kind, it is unchanged."""
    if year is None:
        return prior
    if "year" in evidence.points and evidence.points["year"].nunique() > 1:
        prior = _toward_near_surveys(prior, evidence, year, runner)
    if evidence.dated_covers:
        prior = _on_near_covers(prior, evidence, evidence.dated_covers, year)
    return prior


def _toward_near_surveys(prior: Prior, evidence: Evidence, year: int, runner: Runner) -> Prior:
    """Correct the prior where the nearer surveys differ from all surveys by more than chance."""
    points, (index, classes) = evidence.points, prior.shares.axes
    apart = (points["year"].astype(float) - year).abs()
    nearness = np.exp((apart.min() - apart.fillna(apart.mean())) / _MEMORY).to_numpy()
    weight = (points["weight"] / points["weight"].mean()).to_numpy(float)
    row, seen = index.get_indexer(points["unit_id"]), classes.get_indexer(points["class"])
    pooled = so_far = scratch.map_columns(lambda own: own[row], prior.shares, points.index)

    groupings, changes = list(_groupings(evidence, index)), []
    columns = in_slices(len(classes), len(points))
    for here in (groups[row] for groups in groupings):
        of_classes = (
            (
                seen[:, None] == np.arange(len(classes))[some],
                scratch.columns_at(pooled, some),
                scratch.columns_at(so_far, some),
            )
            for some in columns
        )
        learn = partial(_change, here, weight, nearness)
        changes.append(np.hstack([*runner.for_tasks(len(columns)).in_order(learn, of_classes)]))
        changed = (
            (rows, _changed(part.to_numpy(), here[rows], changes[-1]))
            for rows, part in scratch.by_rows(so_far)
        )
        so_far = scratch.from_rows(changed, points.index, classes)

    batches = in_slices(len(index), len(classes))
    tasks = ((prior.at(rows), [groups[rows] for groups in groupings]) for rows in batches)
    moved = runner.for_tasks(len(batches)).in_order(partial(_moved, changes), tasks)
    return replace(prior.replaced_by(zip(batches, moved, strict=True)), strata=())


def _change(
    here: sparse.csr_array,
    weight: np.ndarray,
    nearness: np.ndarray,
    task: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """Groups x some classes: by what part their shares grow. `here` is points x groups."""
    found, pooled, before = task
    at = sparse.csr_array(here.T * weight)
    near = sparse.csr_array(at * nearness)
    usual = sparse.diags_array(near.sum(axis=1) / (at.sum(axis=1) + _TINY)) @ at
    wanted = near @ found - usual @ (found - pooled)
    expected, noise = near @ before, (near - usual).power(2) @ (pooled * (1 - pooled))
    # The variance of true changes, by class: what is left of the excess beyond its noise.
    beyond = ((wanted - expected) ** 2 - noise).sum(axis=0)
    beyond -= np.sqrt(2 * (noise**2).sum(axis=0))
    trust = expected * beyond.clip(0) / ((expected**2).sum(axis=0) + _TINY)
    change = np.zeros_like(expected)
    for _ in range(_STEPS):  # neighbouring nodes share their points, so one step falls short
        excess = wanted - near @ (before * (1 + here @ change))
        change += (trust * excess - noise * change) / (trust * expected + noise + _TINY)
    return change


def _changed(shares: np.ndarray, groups: sparse.csr_array, change: np.ndarray) -> np.ndarray:
    shares = shares * (1 + groups @ change).clip(*_FACTORS)
    return shares / shares.sum(axis=1, keepdims=True)


def _moved(changes: list[np.ndarray], task: tuple[Prior, list[sparse.csr_array]]) -> Prior:
    prior, groupings = task
    shares = prior.shares.to_numpy()
    for groups, change in zip(groupings, changes, strict=True):
        shares = _changed(shares, groups, change)
    return prior.moved_to(pd.DataFrame(shares, *prior.shares.axes, copy=False))


def _groupings(evidence: Evidence, index: pd.Index) -> Iterator[sparse.csr_array]:
    """All units x groups: the covers, and then the nodes of ever finer lattices."""
    units = evidence.units
    rows, land = index.get_indexer(units.index), units["area_ha"].sum() * 1e4

    def members(keys: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        group, names = pd.factorize(keys.ravel())
        entries = weights.ravel(), (rows.repeat(keys.size // len(rows)), group)
        return sparse.csr_array(entries, shape=(len(index), len(names)))

    yield members(units["cover"].to_numpy(), np.ones(len(rows)))
    for count in _POINTS_BY_NODE:
        spacing = np.sqrt(land * count / len(evidence.points))
        yield members(*corners(units[["x", "y"]].to_numpy(), spacing))


def _on_near_covers(
    prior: Prior, evidence: Evidence, covers: Mapping[int, pd.Series], year: int
) -> Prior:
    """Blend the priors of the maps before and after the year.

    Land that had another cover at a date takes the prior of the nearest units with that cover.
    """
    assert evidence.land is not None
    table, dates = evidence.land.table, sorted(covers)
    usable = table.index.isin(evidence.units.index)
    parts = {date: np.interp(year, dates, np.equal(dates, date)) for date in dates}
    sources = [
        (part, *_stand_ins(table, covers[date], usable)) for date, part in parts.items() if part
    ]

    def blended(own: np.ndarray) -> np.ndarray:
        typical = own[usable].mean()
        return np.sum([part * (like @ own + unseen * typical) for part, like, unseen in sources], 0)

    shares, variance = (
        scratch.map_columns(blended, each, table.index) for each in (prior.shares, prior.variance)
    )
    return replace(prior, shares=shares, variance=variance, strata=())


def _stand_ins(
    table: pd.DataFrame, then: pd.Series, usable: np.ndarray
) -> tuple[sparse.coo_array, np.ndarray]:
    """The units (columns) whose mean stands for each unit (rows), and which have none such."""
    xy, changed = table[["x", "y"]].to_numpy(), then != table["cover"]
    itself, unseen = np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
    pairs = []
    for cover in then[changed].unique():
        rows = np.flatnonzero(changed & (then == cover))
        if len(like := np.flatnonzero(table["cover"] == cover)):
            ranks = np.arange(min(_NEIGHBOURS, len(like))) + 1
            near = like[KDTree(xy[like]).query(xy[rows], ranks)[1]]
            pairs.append((rows.repeat(len(ranks)), near.ravel()))
            itself[rows] = False
        else:  # the model never saw this cover
            unseen[rows] = ~usable[rows]
    rows = np.flatnonzero(itself & ~unseen)
    unit, other = np.hstack([(rows, rows), *pairs])
    shape = len(table), len(table)
    return sparse.coo_array((1 / np.bincount(unit)[unit], (unit, other)), shape), unseen
