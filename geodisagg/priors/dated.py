"""Let surveys and cover maps of several dates each count most for the years near them.

The model is fitted once, on all points and one cover map. Its prior is then moved for each year.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from geodisagg.models.multilevel.lattice import corners
from geodisagg.priors.interface import Evidence, Prior

_MEMORY = 3.0  # years over which a survey's weight falls to 1/e of the nearest one's
_POINTS_BY_NODE = (400, 100, 25)
_STEPS = 5
_FACTORS = (0.05, 20)
_NEIGHBOURS = 4
_TINY = 1e-30


def for_year(prior: Prior, evidence: Evidence, year: int | None) -> Prior:
    """The prior of all units for one year. With one date of each kind, it is unchanged."""
    if year is None:
        return prior
    if "year" in evidence.points and evidence.points["year"].nunique() > 1:
        prior = _toward_near_surveys(prior, evidence, year)
    if evidence.dated_covers:
        prior = _on_near_covers(prior, evidence, evidence.dated_covers, year)
    return prior


def _toward_near_surveys(prior: Prior, evidence: Evidence, year: int) -> Prior:
    """Correct the prior where the nearer surveys differ from all surveys by more than chance."""
    points, classes = evidence.points, evidence.classes
    apart = (points["year"].astype(float) - year).abs()
    nearness = np.exp((apart.min() - apart.fillna(apart.mean())) / _MEMORY).to_numpy()
    weight = (points["weight"] / points["weight"].mean()).to_numpy(float)
    row = evidence.units.index.get_indexer(points["unit_id"])
    pooled = prior.shares.loc[evidence.units.index, classes].to_numpy(float)
    found, shares = points["class"].to_numpy()[:, None] == np.array(classes), pooled.copy()
    chance = pooled[row] * (1 - pooled[row])

    for groups in _groupings(evidence):
        here = groups[row]
        at = sparse.csr_array(here.T * weight)  # groups x points
        near = sparse.csr_array(at * nearness)
        usual = sparse.diags_array(near.sum(axis=1) / (at.sum(axis=1) + _TINY)) @ at
        wanted, before = near @ found - usual @ (found - pooled[row]), shares[row]
        expected, noise = near @ before, (near - usual).power(2) @ chance
        # The variance of true changes, by class: what is left of the excess beyond its noise.
        beyond = ((wanted - expected) ** 2 - noise).sum(axis=0)
        beyond -= np.sqrt(2 * (noise**2).sum(axis=0))
        trust = expected * beyond.clip(0) / ((expected**2).sum(axis=0) + _TINY)
        change = np.zeros_like(expected)
        for _ in range(_STEPS):  # neighbouring nodes share their points, so one step falls short
            excess = wanted - near @ (before * (1 + here @ change))
            change += (trust * excess - noise * change) / (trust * expected + noise + _TINY)
        shares *= (1 + groups @ change).clip(*_FACTORS)
        shares /= shares.sum(axis=1, keepdims=True)

    moved = prior.shares.copy()
    moved.loc[evidence.units.index, classes] = shares
    return prior.moved_to(moved)


def _groupings(evidence: Evidence) -> Iterator[sparse.csr_array]:
    """Units x groups: the covers, and then the nodes of ever finer lattices."""
    units = evidence.units
    rows, land = np.arange(len(units)), units["area_ha"].sum() * 1e4
    yield sparse.csr_array((np.ones(len(rows)), (rows, pd.factorize(units["cover"])[0])))
    for count in _POINTS_BY_NODE:
        spacing = np.sqrt(land * count / len(evidence.points))
        keys, weights = corners(units[["x", "y"]].to_numpy(), spacing)
        yield sparse.csr_array((weights.ravel(), (rows.repeat(4), pd.factorize(keys.ravel())[0])))


def _on_near_covers(
    prior: Prior, evidence: Evidence, covers: Mapping[int, pd.Series], year: int
) -> Prior:
    """Blend the priors of the maps before and after the year.

    Land that had another cover at a date takes the prior of the nearest units with that cover.
    """
    assert evidence.land is not None
    table, dates = evidence.land.table, sorted(covers)
    usable = table.index.isin(evidence.units.index)
    xy = table[["x", "y"]].to_numpy()
    own = np.array([prior.shares.to_numpy(float), prior.variance.to_numpy(float)])
    blend = np.zeros_like(own)
    for date, marks in zip(dates, np.eye(len(dates)), strict=True):
        if not (part := np.interp(year, dates, marks)):
            continue
        then, changed = own.copy(), covers[date] != table["cover"]
        for cover in covers[date][changed].unique():
            rows = np.flatnonzero(changed & (covers[date] == cover))
            if len(like := np.flatnonzero(table["cover"] == cover)):
                ranks = np.arange(min(_NEIGHBOURS, len(like))) + 1
                then[:, rows] = own[:, like[KDTree(xy[like]).query(xy[rows], ranks)[1]]].mean(2)
            else:  # the model never saw this cover
                rows = rows[~usable[rows]]
                then[:, rows] = own[:, usable].mean(axis=1, keepdims=True)
        blend += part * then
    shares, variance = (pd.DataFrame(each, table.index, prior.shares.columns) for each in blend)
    return replace(prior, shares=shares, variance=variance, strata=())
