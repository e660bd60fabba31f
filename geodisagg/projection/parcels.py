"""A *parcel* is the land of one use in one unit, as a period starts. It is a row of the solver."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing

_TRACE = 1e-12  # of a unit: less land than this keeps its use, and stays out of the solver


class Transitions(Protocol):
    """What a projection needs of a fitted `TransitionModel`."""

    @property
    def start(self) -> str: ...

    @property
    def irreversible(self) -> Sequence[Hashable]: ...

    def predict(self, data: pd.DataFrame, /) -> pd.DataFrame: ...


class Parcels(NamedTuple):
    unit: np.ndarray  # positions
    use: np.ndarray  # positions
    area: np.ndarray


def split_into_parcels(areas: np.ndarray) -> Parcels:
    unit, use = np.nonzero(areas > _TRACE * areas.sum(axis=1, keepdims=True))
    return Parcels(unit, use, areas[unit, use])


def probabilities(
    model: Transitions, covariates: pd.DataFrame, parcels: Parcels, uses: pd.Index
) -> pd.DataFrame:
    """Parcels x uses: those given, and then any others that the model knows."""
    moving = np.flatnonzero(~uses.isin(model.irreversible)[parcels.use])
    staying = pd.DataFrame(np.eye(len(uses))[parcels.use], columns=uses)
    if not len(moving):
        return staying
    # The units' ids stay on the rows, so that the model's messages can name them.
    plots = covariates.iloc[parcels.unit[moving]].assign(**{model.start: uses[parcels.use[moving]]})
    predicted = model.predict(plots)
    values = predicted.to_numpy(float)
    if (bad := ~((values >= 0).all(axis=1) & np.isclose(values.sum(axis=1), 1))).any():
        raise InputError(
            f"The model's probabilities do not add up to one in the units "
            f"{listing(plots.index[bad].unique())}. Check their covariates."
        )
    every = pd.Index([*uses, *(use for use in predicted if use not in uses)])
    table = staying.reindex(columns=every, fill_value=0.0)
    table.iloc[moving] = predicted.reindex(columns=every, fill_value=0.0).to_numpy(float)
    return table
