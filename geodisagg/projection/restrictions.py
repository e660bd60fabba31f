"""The user's limits on change, as bounds on where each parcel's land may go."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.projection.land import in_order
from geodisagg.projection.parcels import Parcels
from geodisagg.reconciliation import checks

Limits: TypeAlias = Mapping[Hashable, float | pd.Series]


class Restrictions:
    """Limits by ``use``, by ``(start, end)`` or by ``(start, None)``; see `project`."""

    def __init__(self, limits: Limits | None, units: pd.Index, uses: pd.Index) -> None:
        limits = {} if limits is None else limits
        if not isinstance(limits, Mapping):
            raise InputError("restrictions must be a dict, such as {('forest', 'crop'): 0}.")
        self._shares: dict[int, np.ndarray] = {}
        self._moves: dict[tuple[int, int | None], np.ndarray] = {}
        for key, limit in limits.items():
            fractions = _fractions(f"restrictions[{key!r}]", limit, units)
            if not (isinstance(key, tuple) and len(key) == 2):
                self._shares[_position(key, uses)] = fractions
            elif key[0] == key[1]:
                raise InputError(f"restrictions has {key!r}, but land may always keep its use.")
            else:
                end = None if key[1] is None else _position(key[1], uses)
                self._moves[_position(key[0], uses), end] = fractions

    def bounds(
        self, parcels: Parcels, areas: np.ndarray, possible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest fraction of each parcel that ends in each use."""
        lower, upper = np.zeros(possible.shape), possible.astype(float)
        for (start, end), fractions in self._moves.items():
            rows = parcels.use == start
            if end is None:
                lower[rows, start] = 1 - fractions[parcels.unit[rows]]
            else:
                upper[rows, end] *= fractions[parcels.unit[rows]]
        upper = np.minimum(upper, 1 - lower.sum(axis=1, keepdims=True))
        for use, fractions in self._shares.items():
            # A bound cannot span parcels, so each gets its part of the room in the unit.
            room = np.maximum(fractions * areas.sum(axis=1) - areas[:, use], 0)
            offered = upper[:, use] * parcels.area * (parcels.use != use)
            wanted = np.bincount(parcels.unit, offered, len(areas))
            tight = (room < wanted) & (fractions < 1)
            upper[:, use] *= np.divide(room, wanted, np.ones(len(areas)), where=tight)[parcels.unit]
        upper[np.arange(len(upper)), parcels.use] = 1
        return lower, upper


def allowed_moves(
    pairs: Iterable[tuple[Hashable, Hashable]], uses: pd.Index, irreversible: Sequence[Hashable]
) -> np.ndarray:
    """Start x end: the transitions that are open whatever their probability."""
    allowed = np.zeros((len(uses), len(uses)), dtype=bool)
    for pair in pairs:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"allow has {pair!r}. Give pairs, such as [('crop', 'forest')].")
        if pair[0] in irreversible:
            raise InputError(f"allow has {pair!r}, but {pair[0]} is irreversible in the model.")
        allowed[_position(pair[0], uses, "allow"), _position(pair[1], uses, "allow")] = True
    return allowed


def _position(use: Hashable, uses: pd.Index, argument: str = "restrictions") -> int:
    if use not in uses:
        raise InputError(f"{argument} has the unknown use '{use}'. {suggestion(use, uses)}")
    return uses.get_loc(use)


def _fractions(name: str, limit: float | pd.Series, units: pd.Index) -> np.ndarray:
    series = pd.Series(limit, units) if np.isscalar(limit) else limit
    checks.check_type(name, series, pd.Series)
    if pd.api.types.infer_dtype(series) == "boolean":
        raise InputError(
            f"{name} is true or false, which could mean allowed or forbidden. "
            "Give fractions: 0 forbids and 1 allows."
        )
    values = checks.numbers(name, in_order(name, series, units))
    if (bad := ~((values >= 0) & (values <= 1))).any():
        raise InputError(
            f"{name} is {values[bad][0]:g} for the units {listing(units[bad])}. "
            "Give fractions from 0 to 1."
        )
    return values
