"""Keep permanent crops where they are while the annual ones change around them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from geodisagg.reconciliation.solver import Reconciled

_ROUNDS = 4
_CLOSE = 1e-3  # of the permanent crops' hectares
_LARGEST_STEP = 5.0
_TINY = 1e-30


def held_steady(
    reconcile: Callable[[pd.DataFrame], Reconciled],
    prior: pd.DataFrame,
    pattern: pd.DataFrame,
    area: pd.Series,
    zone: np.ndarray,
) -> Reconciled:
    """Reconcile, so that within each `zone` the classes of `pattern` lie in proportion to it.

    Where wheat gains, reconciliation takes its land from all other classes alike. This raises the
    prior of the permanent ones until they have given none. Totals and bounds still come first.
    """
    reconciled, permanent = reconcile(prior), pattern.columns
    for _ in range(_ROUNDS):
        held = reconciled.shares[permanent].mul(area, axis="index")
        # Where the pattern has none of a class, the class stays as it was reconciled.
        wanted = pattern.mul(area, axis="index") + 1e-9 * held + _TINY
        wanted *= held.groupby(zone).transform("sum") / wanted.groupby(zone).transform("sum")
        if (wanted - held).abs().to_numpy().sum() <= _CLOSE * held.to_numpy().sum():
            break
        prior = prior.copy()
        # In odds against the other classes, or a unit that is mostly olives would hardly respond.
        rest_held, rest_wanted = (
            (area - each.sum(axis="columns")).clip(lower=0.01 * area) for each in (held, wanted)
        )
        step = (wanted / (held + _TINY)).mul(rest_held / rest_wanted, axis="index")
        prior[permanent] *= step.clip(1 / _LARGEST_STEP, _LARGEST_STEP)
        reconciled = reconcile(prior.div(prior.sum(axis="columns"), axis="index"))
    return reconciled
