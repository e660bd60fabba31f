"""One year's map of a batch of regions: the work that grows with units times classes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.core.settings import OTHER
from geodisagg.io import scratch
from geodisagg.priors.interface import Prior
from geodisagg.reconciliation import Constraints, Reconciled, solve
from geodisagg.reconciliation.coefficients import (
    Adjusted,
    Remainder,
    note_remainders,
    solve_coefficients,
)
from geodisagg.reconciliation.groups import Cuts
from geodisagg.reconciliation.seasons import on_open_land, together
from geodisagg.reconciliation.solver import Method
from geodisagg.reconciliation.steady import held_steady
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.cropping import Seasons
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields
from geodisagg.uncertainty.seasons import SeasonErrors, SeasonMaps
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.uncertainty.sums import Sums

_LEAST_CROPLAND = 0.1
"""A unit with less than this share of crops has ``OTHER`` as its dominant class."""


class Steady(NamedTuple):
    """The pattern that permanent classes keep within each unit's ``patch``."""

    pattern: pd.DataFrame
    patch: np.ndarray


@dataclass(frozen=True)
class Batch:
    """Units that share no total with any other, and all that reconciling them needs.

    A prior that comes with strata is reconciled by their coefficients, and any other by ``method``.
    """

    prior: Prior
    by_season: list[Constraints]
    seasons: Seasons
    method: Method
    conflicts: Conflicts
    steady: Steady | None = None
    runner: Runner = SERIAL

    def reconcile(self, notes: Notes) -> Reconciled:
        """The main season, and then a second on the land that permanent classes leave."""
        seasons, main = self.seasons, self.main_season()
        if not seasons.second:
            return main
        variance = seasons.split_variance(self.prior.variance)[1]
        second = on_open_land(
            lambda shares, own: self._solve(Prior(shares, variance), own),
            self.prior.shares,
            main.shares,
            seasons,
            self.by_season[1],
            self.conflicts,
            notes,
        )
        balance = pd.concat([main.balance, second.balance], ignore_index=True)
        return replace(main, shares=seasons.join([main.shares, second.shares]), balance=balance)

    def main_season(self) -> Reconciled:
        constraints, split, prior = self.by_season[0], self.seasons.split, self.prior
        prior = replace(prior, shares=split(prior.shares)[0], variance=split(prior.variance)[0])
        if self.steady is None:
            return self._solve(prior, constraints)
        return held_steady(
            lambda shares: self._solve(replace(prior, shares=shares), constraints),
            prior.shares,
            self.steady.pattern,
            constraints.area,
            self.steady.patch,
        )

    def _solve(self, prior: Prior, constraints: Constraints) -> Reconciled:
        if prior.strata:
            return solve_coefficients(prior, constraints, self.runner)
        return solve(
            prior.shares,
            constraints,
            variance=prior.variance,
            method=self.method,
            runner=self.runner,
        )


class Judging(NamedTuple):
    """The error that a batch's units share, and their ``fractions`` in the zones to judge it on."""

    fields: Fields
    fractions: sparse.csr_array
    settings: Uncertainty


class BatchMap(NamedTuple):
    shares: pd.DataFrame
    sd: pd.DataFrame
    dominant: pd.Series
    balance: pd.DataFrame
    sums: Sums
    notes: Notes
    remainders: list[Remainder]


def map_batch(task: tuple[Batch, Judging]) -> BatchMap:
    """Meet the totals, and say how far the truth may lie from the shares."""
    batch, (fields, fractions, settings) = task
    reconciled = batch.reconcile(notes := Notes())
    seasons, shares = batch.seasons, reconciled.shares
    constraints = together(seasons, batch.by_season)
    conditions = Conditions.of(constraints, settings.field_ha)
    maps = SeasonMaps(shares, constraints.area, conditions, seasons, batch.by_season[0].blocks)
    sd = maps.sd(batch.prior.shares, batch.prior.variance, settings)
    error = SeasonErrors(maps, sd, fields, conditions.classes)
    dominant, sums = _dominant(seasons.split(shares)[0]), error.sums(fractions, settings)
    remainders = [reconciled.remainder] if isinstance(reconciled, Adjusted) else []
    return BatchMap(
        shares, error.widened_sd(), dominant, reconciled.balance, sums, notes, remainders
    )


class Joined(NamedTuple):
    """The maps of all batches as one. Only their ``sums`` stay apart."""

    shares: pd.DataFrame
    sd: pd.DataFrame
    dominant: pd.Series
    balance: pd.DataFrame
    sums: list[Sums]
    notes: Notes


def joined(maps: Iterable[BatchMap], cuts: Cuts, units: pd.Index, classes: pd.Index) -> Joined:
    shares, sd = (scratch.Filling(units, classes) for _ in range(2))
    dominant, balances, sums, remainders, notes = [], [], [], [], Notes()
    for rows, totals, one in zip(cuts.rows, cuts.of_all_seasons(), maps, strict=True):
        shares[rows], sd[rows] = one.shares, one.sd
        dominant.append(one.dominant)
        balances.append(one.balance.set_axis(totals))
        sums.append(one.sums)
        remainders += one.remainders
        notes += one.notes
    note_remainders(remainders, notes)
    filled = [rows for rows in balances if len(rows)] or balances[:1]
    balance = pd.concat(filled).sort_index().reset_index(drop=True)
    return Joined(shares.table, sd.table, pd.concat(dominant).reindex(units), balance, sums, notes)


def main_season_of(batch: Batch) -> pd.DataFrame:
    return batch.main_season().shares


def _dominant(shares: pd.DataFrame) -> pd.Series:
    crops = shares.drop(columns=OTHER)
    largest = crops.to_numpy().argmax(axis=1)
    largest[1 - shares[OTHER].to_numpy() < _LEAST_CROPLAND] = len(crops.columns)
    return pd.Series(pd.Index([*crops.columns, OTHER])[largest], shares.index)
