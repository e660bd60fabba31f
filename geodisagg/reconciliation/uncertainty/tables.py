"""Standard deviations, intervals and draws as tables of units x classes."""

from collections.abc import Iterator
from numbers import Integral, Real

import numpy as np
import pandas as pd

from geodisagg.errors import InputError
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.uncertainty.conditions import Conditions
from geodisagg.reconciliation.uncertainty.draws import Sampler
from geodisagg.reconciliation.uncertainty.intervals import interval
from geodisagg.reconciliation.uncertainty.settings import Uncertainty
from geodisagg.reconciliation.uncertainty.spread import Spread, dispersion


def standard_deviations(
    shares: pd.DataFrame,
    area: pd.Series,
    conditions: Conditions,
    prior: pd.DataFrame,
    variance: pd.DataFrame,
    settings: Uncertainty,
) -> pd.DataFrame:
    """The spread of the true shares around the reconciled ones. `variance` is the prior's."""
    priors, variances = conditions.values("prior", prior), conditions.values("variance", variance)
    sd = np.empty(shares.shape)
    for spread in _spreads(shares, area, conditions):
        loose = np.empty_like(spread.shares)
        for piece in spread.pieces():
            rows, correlation = spread.block.rows[piece.rows], settings.correlation(piece.area)
            loose[piece.rows] = dispersion(priors[rows], variances[rows], piece.shares, correlation)
        sd[spread.block.rows] = np.sqrt(spread.variance(loose))
    return _labelled(sd, conditions, shares)


def intervals(
    shares: pd.DataFrame, area: pd.Series, conditions: Conditions, sd: pd.DataFrame, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The lower and upper ends of each share's interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level cannot be {level!r}. Give a number between 0 and 1, such as 0.9.")
    sds, field_ha = conditions.values("sd", sd), float(conditions.field_ha)
    lower, upper = np.empty(shares.shape), np.empty(shares.shape)
    for spread in _spreads(shares, area, conditions):
        for piece in spread.pieces():
            rows = spread.block.rows[piece.rows]
            lower[rows], upper[rows] = interval(piece, sds[rows], field_ha, level)
    return _labelled(lower, conditions, shares), _labelled(upper, conditions, shares)


def draws(
    shares: pd.DataFrame,
    area: pd.Series,
    conditions: Conditions,
    sd: pd.DataFrame,
    n: int,
    seed: int,
) -> Iterator[pd.DataFrame]:
    """Possible maps, one at a time. The arguments are checked at once."""
    for name, value in (("n", n), ("seed", seed)):
        if not (isinstance(value, Integral) and value >= 0):
            raise InputError(f"{name} cannot be {value!r}. Give a whole number of zero or more.")
    sds, rng = conditions.values("sd", sd), np.random.default_rng(seed)
    samplers = [Sampler(each, sds[each.block.rows]) for each in _spreads(shares, area, conditions)]

    def draw() -> pd.DataFrame:
        drawn = np.empty(shares.shape)
        for sampler in samplers:
            drawn[sampler.spread.block.rows] = sampler.draw(rng)
        return _labelled(drawn, conditions, shares)

    return (draw() for _ in range(n))


def _spreads(shares: pd.DataFrame, area: pd.Series, conditions: Conditions) -> Iterator[Spread]:
    values = conditions.values("shares", shares)
    for block in conditions.blocks(checks.hectares(area, pd.Index(conditions.unit_ids))):
        yield Spread(block, values, conditions.total_sd)


def _labelled(values: np.ndarray, conditions: Conditions, like: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(values, conditions.unit_ids, conditions.classes, copy=False)
    if not (table.index.equals(like.index) and table.columns.equals(like.columns)):
        table = table.reindex_like(like)
    table.index, table.columns = like.index, like.columns
    return table
