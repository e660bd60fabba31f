"""From a starting map, a transition model and targets to the map of each period."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.projection.draws import scattered, whole_parcels
from geodisagg.projection.land import (
    LargestChanges,
    Restrictions,
    Transitions,
    allowed_moves,
    has_geometry,
    in_order,
    labelled_flows,
    probabilities,
    regions,
    split_into_parcels,
    starting_areas,
)
from geodisagg.projection.learning import ChangeModel
from geodisagg.projection.result import Projection
from geodisagg.projection.surroundings import composition
from geodisagg.projection.targets import (
    STAGE,
    Period,
    Target,
    ordered_periods,
    targets_by_period,
    with_all_columns,
)
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.solver import Method
from geodisagg.totals.conflicts import Conflicts

CovariatesByPeriod: TypeAlias = (
    Mapping[Hashable, pd.DataFrame] | Callable[[Hashable, pd.DataFrame], pd.DataFrame]
)


def project(
    start: pd.DataFrame | pd.Series,
    model: ChangeModel | Transitions,
    targets: pd.DataFrame | None = None,
    *,
    units: pd.DataFrame,
    area: pd.Series | None = None,
    region: pd.Series | None = None,
    periods: Iterable[Hashable] | None = None,
    covariates: CovariatesByPeriod | None = None,
    restrictions: LargestChanges | None = None,
    allow: Iterable[tuple[Hashable, Hashable]] = (),
    method: Literal["entropy", "shares"] = "entropy",
    conflicts: Conflicts = "refuse",
    spread: bool | None = None,
    draws: int = 0,
    seed: int = 0,
) -> Projection:
    """Project land use: in each period, the changes nearest to the model's that meet the targets.

    Every input is aligned by label, and left unchanged.

    Parameters
    ----------
    start
        Hectares, units x uses; or the one use of each unit.
    model
        From `fit_transitions`, or a fitted `TransitionModel`. Each period is one of its steps. A
        transition that it gives no probability, such as leaving an irreversible use, does not
        happen.
    targets
        Columns ``period``, ``end`` and ``area`` (hectares), and optionally ``region`` and
        ``start``. A row with a start is the area of a transition; one without is the area of a use
        as the period ends. A row without a region is for the whole map. What is missing is free.
    units
        The model's covariates by unit, and any geometry.
    area
        Hectares by unit, when `start` gives one use each. By default, those of the polygons.
    region
        The region of each unit.
    periods
        In order. By default, those of the targets, sorted.
    covariates
        The columns of `units` that change: a table for each period, or a function that returns it
        from the period and the hectares (units x uses) at its start.
    restrictions
        Fractions, as one number or by unit. ``{"urban": 0.3}``: the use grows to at most this
        share of a unit. ``{("forest", "crop"): 0}``: at most so much of the first use turns into
        the second in a period. ``{("forest", None): 0}``: or into any other.
    allow
        Transitions ``(start, end)`` that the model never saw, but that targets may call for. They
        are spread roughly in proportion to the starting use's area.
    method
        ``"entropy"`` shifts the logit's constants until the targets are met. ``"shares"`` takes
        the least squares, as in `reconcile`.
    conflicts
        Whether targets that miss what is possible by more than about 1% raise `ConflictError`, or
        are relaxed to the nearest that fit.
    spread
        Whether change beyond what the model expects is spread over all the land that it finds
        likely, instead of multiplying its hot spots. By default, if it is from `fit_transitions`.
    draws
        The number of possible futures to draw, for `Projection.interval`. About 100 will do.
        They need a model from `fit_transitions`.
    seed
        Of the draws.

    Returns
    -------
    Projection

    Raises
    ------
    ConflictError
        If the targets of a period cannot all be met, and `conflicts` is ``"refuse"``.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> from geodisagg.models import TransitionModel
    >>> plots = pd.DataFrame({"start": "crop", "end": ["crop"] * 9 + ["urban"]})
    >>> model = TransitionModel("end ~ 1", plots, irreversible=["urban"]).fit()
    >>> start = pd.DataFrame({"crop": [100, 50], "urban": [0, 50]}, index=["a", "b"])
    >>> targets = pd.DataFrame({"period": [2030], "end": "urban", "area": 80})
    >>> gd.project(start, model, targets, units=start[[]]).areas[2030].round(1)
       crop  urban
    a  80.0   20.0
    b  40.0   60.0
    """
    learnt = model if isinstance(model, ChangeModel) else None
    logits = model.result if isinstance(model, ChangeModel) else model
    if not all(hasattr(logits, name) for name in ("start", "irreversible", "predict")):
        raise InputError(
            f"model is a {type(model).__name__}. "
            "Give fit_transitions(...), or TransitionModel(...).fit()."
        )
    for name, number in ("draws", draws), ("seed", seed):
        if isinstance(number, bool) or not isinstance(number, Integral) or number < 0:
            raise InputError(f"{name} is {number!r}. Give a whole number from zero up.")
    if draws and learnt is None:
        raise InputError("Draws need to know how change scatters. Fit with `fit_transitions`.")
    first = starting_areas(start, area, units)
    region = regions(region, units.index)
    targets = with_all_columns(targets)
    named = ordered_periods(targets, periods)
    given = named if covariates is None or callable(covariates) else covariates
    if absent := [period for period in named if period not in given]:
        raise InputError(f"covariates lacks {listing(absent)}. Give a table for each period.")

    known = learnt.scatter.index if learnt else None
    drivers = _Drivers(units, covariates, known, learnt._neighbours(units) if learnt else None)
    # The model may know uses that the map does not have yet.
    parcels = split_into_parcels(first.to_numpy())
    uses = probabilities(logits, drivers.of(named[0], first), parcels, first.columns).columns
    first = first.reindex(columns=uses, fill_value=0.0)
    scenario = _Scenario(
        first,
        drivers,
        region,
        Restrictions(restrictions, first.index, uses),
        allowed_moves(allow, uses, logits.irreversible),
        targets_by_period(targets, named, uses, region),
        method,
        spread=learnt is not None if spread is None else spread,
    )
    notes = Notes()
    steps = dict(scenario.steps(logits, conflicts, notes))
    balance = pd.concat({name: step.balance for name, step in steps.items()}, names=["period"])
    flows = pd.concat({name: step.flows for name, step in steps.items()})
    return Projection(
        start=first,
        areas={name: step.areas for name, step in steps.items()},
        flows=flows.rename_axis(["period", "unit", "start"]),
        balance=balance.reset_index("period").reset_index(drop=True),
        region=region,
        geometry=units.geometry.copy() if has_geometry(units) else None,
        notes=notes,
        draws=scenario.draws(learnt, draws, seed, notes) if learnt and draws else {},
    )


@dataclass(frozen=True)
class _Drivers:
    """The units' covariates, and what is needed to add the terms that follow the map."""

    units: pd.DataFrame
    covariates: CovariatesByPeriod | None
    uses: pd.Index | None
    links: sparse.csr_array | None

    def of(self, period: Hashable, areas: pd.DataFrame) -> pd.DataFrame:
        table = _covariates_of(period, self.units, self.covariates, areas)
        if self.uses is None:
            return table
        terms = composition(areas, self.uses, self.links)
        return pd.concat([table.drop(columns=terms.columns, errors="ignore"), terms], axis=1)


class _Step(NamedTuple):
    areas: pd.DataFrame
    flows: pd.DataFrame
    balance: pd.DataFrame


@dataclass(frozen=True)
class _Scenario:
    """All that the expected future and the drawn ones share."""

    first: pd.DataFrame
    drivers: _Drivers
    region: pd.Series
    restricted: Restrictions
    allowed: np.ndarray
    targets: dict[Hashable, list[Target]]
    method: Method
    spread: bool

    def steps(
        self,
        model: Transitions,
        conflicts: Conflicts,
        notes: Notes,
        chance: Callable[[Period, np.ndarray], np.ndarray] | None = None,
    ) -> Iterator[tuple[Hashable, _Step]]:
        """Each period in turn. `chance` turns the parcels' expected hectares into drawn ones."""
        areas, uses = self.first, self.first.columns
        for name, wanted in self.targets.items():
            hectares = areas.to_numpy(copy=True)
            parcels = split_into_parcels(hectares)
            prior = probabilities(model, self.drivers.of(name, areas), parcels, uses)[uses].values
            possible = (prior > 0) | self.allowed[parcels.use]
            lower, upper = self.restricted.bounds(parcels, hectares, possible)
            region = self.region.iloc[parcels.unit]
            period = Period(name, wanted, uses, parcels, region, lower, upper)
            moved, balance = period.allocate(
                prior, self.method, conflicts, notes, spread=self.spread
            )
            if chance:
                moved = chance(period, moved)

            hectares[parcels.unit, parcels.use] = 0
            np.add.at(hectares, parcels.unit, moved)
            areas = pd.DataFrame(hectares, areas.index, uses)
            flows = labelled_flows(areas, parcels.unit, parcels.use, moved)
            yield name, _Step(areas, flows, balance)

    def draws(
        self, model: ChangeModel, count: int, seed: int, notes: Notes
    ) -> dict[Hashable, np.ndarray]:
        """Futures with drawn coefficients, in which each parcel also changes by chance."""
        rng, uses = np.random.default_rng(seed), self.first.columns
        scatter = model.scatter.reindex(index=uses, columns=uses).to_numpy()

        def chance(period: Period, moved: np.ndarray) -> np.ndarray:
            land = period.parcels.area[:, None]
            if (scatter == 1).any():
                return whole_parcels(moved / land, rng) * land
            shares = scattered(moved / land, period.parcels.use, scatter, rng)
            return period.allocate(shares, self.method, "relax", Notes())[0]

        drawn = {name: np.empty((count, *self.first.shape)) for name in self.targets}
        relaxed = 0
        for draw in range(count):
            own = Notes()
            for name, step in self.steps(model._drawn(rng), "relax", own, chance):
                drawn[name][draw] = step.areas
            relaxed += any(note.level == "warning" for note in own)
        if relaxed:
            notes.warn(STAGE, f"Targets were relaxed in {relaxed:,} of the {count:,} draws.")
        return drawn


def _covariates_of(
    period: Hashable,
    units: pd.DataFrame,
    covariates: CovariatesByPeriod | None,
    areas: pd.DataFrame,
) -> pd.DataFrame:
    table = pd.DataFrame(units).copy()
    if covariates is None:
        return table
    name = f"covariates of {period}"
    changed = covariates(period, areas.copy()) if callable(covariates) else covariates[period]
    checks.check_type(name, changed, pd.DataFrame)
    for column, values in in_order(name, changed, units.index).items():
        if column not in table:
            raise InputError(
                f"The {name} have '{column}', which is not a column of units. "
                + suggestion(column, table.columns)
            )
        table[column] = values
    return table
