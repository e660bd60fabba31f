"""From a starting map, a transition model and targets to the map of each period."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.projection.land import (
    LargestChanges,
    Restrictions,
    Transitions,
    allowed_moves,
    has_geometry,
    in_order,
    probabilities,
    regions,
    split_into_parcels,
    starting_areas,
)
from geodisagg.projection.result import Projection
from geodisagg.projection.targets import (
    Period,
    ordered_periods,
    targets_by_period,
    with_all_columns,
)
from geodisagg.reconciliation import checks
from geodisagg.totals.conflicts import Conflicts

CovariatesByPeriod: TypeAlias = (
    Mapping[Hashable, pd.DataFrame] | Callable[[Hashable, pd.DataFrame], pd.DataFrame]
)


def project(
    start: pd.DataFrame | pd.Series,
    model: Transitions,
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
) -> Projection:
    """Project land use: in each period, the changes nearest to the model's that meet the targets.

    Every input is aligned by label, and left unchanged.

    Parameters
    ----------
    start
        Hectares, units x uses; or the one use of each unit.
    model
        A fitted `TransitionModel`. Each period is one of its steps. A transition that it gives no
        probability, such as leaving an irreversible use, does not happen.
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
    if not all(hasattr(model, name) for name in ("start", "irreversible", "predict")):
        raise InputError(f"model is a {type(model).__name__}. Give TransitionModel(...).fit().")
    first = starting_areas(start, area, units)
    region = regions(region, units.index)
    targets = with_all_columns(targets)
    named = ordered_periods(targets, periods)
    given = named if covariates is None or callable(covariates) else covariates
    if absent := [period for period in named if period not in given]:
        raise InputError(f"covariates lacks {listing(absent)}. Give a table for each period.")

    # The model may know uses that the map does not have yet.
    first = first.reindex(
        columns=_all_uses(model, first, units, covariates, named[0]), fill_value=0.0
    )
    uses, restricted = first.columns, Restrictions(restrictions, first.index, first.columns)
    allowed = allowed_moves(allow, uses, model.irreversible)
    areas, notes = first, Notes()
    maps, flows, balances = {}, {}, {}
    for name, wanted in targets_by_period(targets, named, uses, region).items():
        hectares = areas.to_numpy(copy=True)
        parcels = split_into_parcels(hectares)
        table = _covariates_of(name, units, covariates, areas)
        prior = probabilities(model, table, parcels, uses)[uses].to_numpy()
        lower, upper = restricted.bounds(parcels, hectares, (prior > 0) | allowed[parcels.use])
        period = Period(name, wanted, uses, parcels, region.iloc[parcels.unit], lower, upper)
        moved, balances[name] = period.allocate(prior, method, conflicts, notes)

        hectares[parcels.unit, parcels.use] = 0
        np.add.at(hectares, parcels.unit, moved)
        maps[name] = areas = pd.DataFrame(hectares, first.index, uses)
        labels = [first.index.to_flat_index()[parcels.unit], uses[parcels.use]]
        flows[name] = pd.DataFrame(moved, pd.MultiIndex.from_arrays(labels), uses)

    balance = pd.concat(balances, names=["period"]).reset_index("period").reset_index(drop=True)
    return Projection(
        start=first,
        areas=maps,
        flows=pd.concat(flows).rename_axis(["period", "unit", "start"]),
        balance=balance,
        region=region,
        geometry=units.geometry.copy() if has_geometry(units) else None,
        notes=notes,
    )


def _all_uses(
    model: Transitions,
    areas: pd.DataFrame,
    units: pd.DataFrame,
    covariates: CovariatesByPeriod | None,
    period: Hashable,
) -> pd.Index:
    parcels = split_into_parcels(areas.to_numpy())
    table = _covariates_of(period, units, covariates, areas)
    return probabilities(model, table, parcels, areas.columns).columns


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
