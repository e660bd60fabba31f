"""Constraints for each season, and a second season's shares on the land that is open to it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import ConflictError, InputError, listing
from geodisagg.io import scratch
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.feasibility import Constraints, constrain, constrain_within
from geodisagg.reconciliation.solver import Reconciled
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.cropping import Seasons
from geodisagg.totals.placement import Total

LEAST_OPEN = 1e-9  # of a unit: the solver needs some land in each
_LEAST_IDLE = 1e-3  # in a prior, so that the totals can still thin out a full unit


def constrain_seasons(
    area: pd.Series,
    seasons: Seasons,
    totals: Sequence[Total],
    lower: pd.DataFrame | None,
    upper: pd.DataFrame,
    conflicts: Conflicts,
    land_slack: Mapping[str, float],
) -> list[Constraints]:
    """Each season's constraints. Where the permanent classes will lie is not yet known."""
    # Units with the same bounds are treated alike, so one of each kind stands for the rest.
    given = (table.to_numpy() for table in (lower, upper) if table is not None)
    first, kind = checks.distinct_rows(given, len(area))
    lower, upper = None if lower is None else lower.iloc[first], upper.iloc[first]
    scratch.release()

    def fit(own: Sequence[Total], low: pd.DataFrame | None, high: pd.DataFrame) -> Constraints:
        bounds = checks.distinct_bounds(low, high, *high.axes)
        bounds = bounds._replace(row=_compact(bounds.row)[kind])
        return constrain_within(area, high.columns, own, bounds, conflicts, land_slack)

    if lower is not None and seasons.second:
        upper = _beside_known_land(seasons, lower, upper)
    lows = [None, None] if lower is None else seasons.split_with(lower, 0.0)
    highs, own = seasons.split_with(upper, 1.0), seasons.split_totals(totals)
    with _explained(seasons):
        fitted = [fit(own[0], lows[0], highs[0])]
    if not seasons.second:
        return fitted
    with _explained(seasons, second=True):
        fitted.append(fit(own[1], lows[1], highs[1]))
        if seasons.permanent and conflicts == "refuse":
            # Wherever they lie, the permanent classes and the second season share the land.
            crops = [*seasons.permanent, *seasons.second]
            both = [t for one in fitted for t in _as_adjusted(one) if set(t.classes) <= set(crops)]
            low = None if lower is None else lower[crops].assign(**{OTHER: 0.0})
            fit(both, low, upper[crops].assign(**{OTHER: 1.0}))
    return fitted


def _compact(numbers: np.ndarray) -> np.ndarray:
    """A series keeps a number for each unit in each year."""
    return numbers.astype(np.min_scalar_type(numbers.max()))


def _beside_known_land(seasons: Seasons, lower: pd.DataFrame, upper: pd.DataFrame) -> pd.DataFrame:
    """A known second crop leaves that much less to permanent ones, and known ``OTHER`` has none."""
    second, permanent, upper = seasons.second, seasons.permanent, upper.copy()
    left = 1 - lower[second].sum(axis="columns")
    if (seasons.taken(lower) > left + checks.ROUNDING).any():
        raise InputError(
            f"[known] gives some land both to {listing(second)}, of the second season, and to the "
            f"permanent {listing(permanent)}. Together their shares may be at most 1."
        )
    upper[permanent] = upper[permanent].clip(upper=left, axis="index").clip(lower=lower[permanent])
    upper[second] = upper[second].mask(lower[OTHER] >= 1, lower[second], axis="index")
    return upper


def together(seasons: Seasons, fitted: Sequence[Constraints]) -> Constraints:
    """The totals and bounds of all classes. Two seasons are solved apart, so it has no block."""
    if not seasons.second:
        return fitted[0]
    main, second = (one.bounds for one in fitted)
    row, pairs = pd.factorize(main.row.astype(np.intp) * len(second.lower) + second.row)
    rows = np.divmod(pairs, len(second.lower))

    def joined(*bounds: np.ndarray) -> np.ndarray:
        each = zip(bounds, rows, seasons.each, strict=True)
        return seasons.join([pd.DataFrame(b[own], columns=c) for b, own, c in each]).to_numpy()

    return Constraints(
        fitted[0].area,
        pd.Index(seasons.classes),
        [total for one in fitted for total in one.totals],
        checks.Bounds(
            _compact(row), joined(main.lower, second.lower), joined(main.upper, second.upper)
        ),
        [],
        np.concatenate([one.adjusted for one in fitted]),
        np.concatenate([one.target for one in fitted]),
        Notes(note for one in fitted for note in one.notes),
    )


def on_open_land(
    solve: Callable[[pd.DataFrame, Constraints], Reconciled],
    prior: pd.DataFrame,
    main: pd.DataFrame,
    seasons: Seasons,
    constraints: Constraints,
    conflicts: Conflicts,
    notes: Notes,
) -> Reconciled:
    """Reconcile the second season, given the `prior` of all classes and the `main` season's shares.

    Each unit shrinks to the part that no permanent class takes. Unlike a bound for each unit, that
    keeps the kinds of units few. Idle land is no part of the answer.
    """
    crops = prior[seasons.second]
    room = np.maximum(1 - seasons.taken(prior), crops.sum(axis="columns") / (1 - _LEAST_IDLE))
    crops = crops.div(room.clip(lower=LEAST_OPEN), axis="index")
    start = crops.assign(**{OTHER: 1 - crops.sum(axis="columns")})
    if not seasons.permanent:
        return solve(start, constraints)

    bounds = constraints.bounds
    lower, upper = bounds.lower[bounds.row], bounds.upper[bounds.row]
    part = np.maximum(1 - seasons.taken(main), lower.sum(axis=1)).clip(lower=LEAST_OPEN)
    low, high = (
        pd.DataFrame(each, start.index, start.columns).div(part, axis="index").clip(upper=1)
        for each in (lower, upper)
    )
    with _explained(seasons, second=True):
        narrowed = constrain(
            constraints.area * part,
            constraints.classes,
            _as_adjusted(constraints),
            lower=low,
            upper=high,
            conflicts=conflicts,
        )
    notes.extend(note._replace(text=f"Second season: {note.text}") for note in narrowed.notes)
    solved = solve(start, replace(narrowed, totals=constraints.totals))
    return replace(solved, shares=solved.shares[seasons.second].mul(part, axis="index"))


def _as_adjusted(constraints: Constraints) -> list[Total]:
    pairs = zip(constraints.totals, constraints.adjusted, strict=True)
    return [replace(total, area_ha=hectares) for total, hectares in pairs]


@contextmanager
def _explained(seasons: Seasons, second: bool = False) -> Iterator[None]:
    """Tell which land and which hectares a conflict is about."""
    try:
        yield
    except ConflictError as error:
        text = str(error)
        if second:
            beside = f" beside {listing(seasons.permanent, 30)}" if seasons.permanent else ""
            text = f"The second season ({listing(seasons.second)}) has to fit{beside}. {text}"
        if seasons.intensity:
            text += "\nThese hectares are land: the totals divided by `intensity` under [cropping]."
        raise ConflictError(text) from None
