"""Tables of flows: the hectares of each unit and starting use that end in each use."""

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.projection.land import in_order, split_into_parcels, starting_areas
from geodisagg.reconciliation import checks

_SAME_LAND = 1e-4  # of a parcel


def observed_flows(before: pd.Series, after: pd.Series, area: pd.Series | float) -> pd.DataFrame:
    """The flows between two maps that give each unit one use.

    Parameters
    ----------
    before, after : Series
        The use of each unit.
    area : Series or float
        The hectares of each unit.

    Returns
    -------
    DataFrame
        Hectares by unit and starting use, with a column for each use they end in: one period of
        `Projection.flows`.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> before, after = pd.Series(["crop", "crop"]), pd.Series(["crop", "urban"])
    >>> gd.observed_flows(before, after, 25).to_numpy().tolist()
    [[25.0, 0.0], [0.0, 25.0]]
    """
    for name, uses in ("before", before), ("after", after):
        checks.check_type(name, uses, pd.Series)
        if (unknown := uses.isna()).any():
            raise InputError(f"{name} has no use for {listing(uses.index[unknown])}. Give one.")
    in_order("before", before, after.index)
    units = before.to_frame()
    hectares = pd.Series(area, before.index) if np.isscalar(area) else area
    ended = starting_areas(in_order("after", after, before.index), hectares, units)
    ended.index = pd.MultiIndex.from_arrays(
        [before.index.to_flat_index(), before.tolist()], names=["unit", "start"]
    )
    return checked_flows("flows", ended)


def checked_flows(name: str, flows: pd.DataFrame, *, periods: bool = False) -> pd.DataFrame:
    """The rows that hold land, with a column for every use. `periods` allows a level for them."""
    checks.check_type(name, flows, pd.DataFrame)
    if flows.index.nlevels not in ((2, 3) if periods else (2,)):
        raise InputError(
            f"{name} must be indexed by unit and starting use, with a column of hectares for "
            "each end use, as `observed_flows` and `Projection.flows.loc[period]` are."
        )
    checks.check_unique(name, flows.index, "rows")
    checks.check_unique(name, flows.columns, "uses")
    values = checks.numbers(name, flows)
    if (bad := ~(np.isfinite(values) & (values >= 0)).all(axis=1)).any():
        raise InputError(
            f"{name} has a missing or negative area for {listing(flows.index[bad])}. "
            "Give hectares from zero up."
        )
    if not values.any():
        raise InputError(f"{name} holds no land. Give the hectares of each transition.")
    table = pd.DataFrame(values, flows.index, list(flows.columns))[values.any(axis=1)]
    starts = table.index.get_level_values(-1)
    if starts.hasnans:
        raise InputError(f"{name} has rows with no starting use. Give one, or drop them.")
    uses = [*table.columns, *starts.unique().difference(table.columns, sort=False)]
    return table.reindex(columns=uses, fill_value=0.0)


def staying(flows: pd.DataFrame) -> np.ndarray:
    """Whether each entry is of land that keeps its use."""
    starts = flows.columns.get_indexer(flows.index.get_level_values(-1))
    return starts[:, None] == np.arange(flows.shape[1])


def score_flows(
    predicted: pd.DataFrame, observed: pd.DataFrame, *, whole: bool = False
) -> pd.Series:
    """How well a projected period matches what happened.

    Parameters
    ----------
    predicted, observed : DataFrame
        The flows of the same land: ``Projection.flows.loc[period]``, and `observed_flows`.
    whole : bool
        First give all the land of one use in one unit a single end use, as a map of pixels has.
        The likeliest land goes first, until each transition has its predicted area.

    Returns
    -------
    Series
        ``hits_ha``: change predicted as the right change. ``wrong_hits_ha``: as another change.
        ``misses_ha``: as none. ``false_alarms_ha``: persistence predicted as change.
        ``figure_of_merit``: the hits over the sum of these four. ``placed``: the hits over the
        observed change. ``rmse_ha``: the root mean square error of a unit's transition.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> before = pd.Series(["crop"] * 3)
    >>> predicted = gd.observed_flows(before, pd.Series(["urban", "urban", "crop"]), 1)
    >>> observed = gd.observed_flows(before, pd.Series(["urban", "crop", "urban"]), 1)
    >>> gd.score_flows(predicted, observed)[["figure_of_merit", "placed"]].round(2).tolist()
    [0.33, 0.5]
    """
    levels = ["unit", "start"]
    predicted = checked_flows("predicted", predicted).rename_axis(levels)
    observed = checked_flows("observed", observed).rename_axis(levels)
    observed, predicted = observed.align(predicted, fill_value=0.0)
    held = observed.any() | predicted.any() | observed.columns.isin(observed.index.unique("start"))
    observed, predicted = observed.loc[:, held], predicted.loc[:, held]
    land, other = observed.sum(axis="columns"), predicted.sum(axis="columns")
    if (differs := (land - other).abs() > _SAME_LAND * land + 1e-9 * land.max()).any():
        raise InputError(
            f"predicted and observed start with other land in {listing(land.index[differs])}. "
            "Project from the map that the observed period starts with."
        )
    changes = ~staying(observed)
    seen = observed.to_numpy() * changes
    expected = (_whole(predicted) if whole else predicted.to_numpy()) * changes
    hits = np.minimum(seen, expected).sum()
    both = np.minimum(seen.sum(axis=1), expected.sum(axis=1)).sum()
    either = seen.sum() + expected.sum() - both
    return pd.Series(
        {
            "figure_of_merit": hits / either if either else np.nan,
            "placed": hits / seen.sum() if seen.any() else np.nan,
            "rmse_ha": np.sqrt(((expected - seen) ** 2).sum() / max(changes.sum(), 1)),
            "hits_ha": hits,
            "wrong_hits_ha": both - hits,
            "misses_ha": seen.sum() - both,
            "false_alarms_ha": expected.sum() - both,
        }
    )


def _whole(flows: pd.DataFrame) -> np.ndarray:
    """The changes, with each row's land in one of them or in none."""
    land, stays = flows.to_numpy().sum(axis=1), staying(flows)
    start, changes = stays.argmax(axis=1), flows.to_numpy() * ~stays
    left = np.zeros((flows.shape[1],) * 2)
    np.add.at(left, start, changes)
    rows, ends, hectares = split_into_parcels(changes)
    # Ties, as under a constant rate, must not follow the order of the rows.
    luck = np.random.default_rng(0).random(len(rows))
    order = np.lexsort([luck, -(hectares / land[rows]).round(12)])
    placed, taken = np.zeros(changes.shape), np.zeros(len(land), bool)
    for row, end in zip(rows[order].tolist(), ends[order].tolist(), strict=True):
        if not taken[row] and left[start[row], end] > land[row] / 2:
            placed[row, end], taken[row] = land[row], True
            left[start[row], end] -= land[row]
    return placed
