"""The starting map, its parcels, and where their land may go.

A *parcel* is the land of one use in one unit at the start of a period. It is a row of the solver.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.reconciliation import checks
from geodisagg.units import ground

EVERYWHERE = "all units"

_TRACE = 1e-12  # of a unit: less land than this keeps its use, and stays out of the solver
LargestChanges: TypeAlias = Mapping[Hashable, float | pd.Series]


def in_order(name: str, table: pd.DataFrame | pd.Series, units: pd.Index) -> pd.DataFrame:
    """The rows of the units, matched by id. Other rows are ignored."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"{name} is a {type(table).__name__}. Give pandas data indexed by unit.")
    checks.check_unique(name, table.index, "units")
    if len(absent := units.difference(table.index, sort=False)):
        raise InputError(f"{name} lacks the units {listing(absent)}. Index it like the units.")
    return table.reindex(units)


def starting_areas(
    start: pd.DataFrame | pd.Series, area: pd.Series | None, units: pd.DataFrame
) -> pd.DataFrame:
    """Hectares, units x uses."""
    checks.check_type("units", units, pd.DataFrame)
    checks.check_unique("units", units.index, "ids")
    if not len(units):
        raise InputError("units is empty. Give a row for each unit.")
    ordered = in_order("start", start, units.index)
    if len(extra := start.index.difference(units.index, sort=False)):
        raise InputError(f"start has land in {listing(extra)}, which are not among the units.")
    if isinstance(ordered, pd.Series):
        if (unknown := ordered.isna()).any():
            raise InputError(f"start has no use for {listing(units.index[unknown])}. Give one.")
        codes, uses = pd.factorize(ordered, sort=True)
        values = np.eye(len(uses))[codes] * _hectares(area, units)[:, None]
        return pd.DataFrame(values, units.index, list(uses))
    if area is not None:
        raise InputError("start is a table of hectares, so `area` is not needed. Leave it out.")
    checks.check_unique("start", ordered.columns, "uses")
    if ordered.empty or not checks.numbers("start", ordered).any():
        raise InputError("start holds no land. Give the hectares of each use in each unit.")
    values = checks.aligned_values("start", ordered, units.index, ordered.columns)
    return pd.DataFrame(values, units.index, list(ordered.columns), copy=True)


def regions(region: pd.Series | None, units: pd.Index) -> pd.Series:
    if region is None:
        return pd.Series(EVERYWHERE, units)
    checks.check_type("region", region, pd.Series)
    region = in_order("region", region, units)
    if (missing := region.isna()).any():
        raise InputError(f"region is missing for the units {listing(units[missing])}. Give one.")
    return region


def has_geometry(units: pd.DataFrame) -> bool:
    return isinstance(units, gpd.GeoDataFrame) and bool(units.active_geometry_name)


def _hectares(area: pd.Series | None, units: pd.DataFrame) -> np.ndarray:
    if area is None:
        located = has_geometry(units) and units.crs
        if not (located and units.geom_type.isin(["Polygon", "MultiPolygon"]).all()):
            raise InputError(
                "start gives one use for each unit, but no hectares. "
                "Pass area=, or units that are polygons with a CRS."
            )
        area = pd.Series(ground.hectares(units.geometry), units.index)
    return checks.hectares(in_order("area", area, units.index), units.index)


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


def labelled_flows(
    areas: pd.DataFrame, unit: np.ndarray, use: np.ndarray, hectares: np.ndarray
) -> pd.DataFrame:
    """Parcels x uses, with the labels of the map `areas`."""
    labels = [areas.index.to_flat_index()[unit], areas.columns[use]]
    return pd.DataFrame(hectares, pd.MultiIndex.from_arrays(labels), areas.columns)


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


class Restrictions:
    """The largest changes by ``use``, ``(start, end)`` or ``(start, None)``; see `project`."""

    def __init__(self, given: LargestChanges | None, units: pd.Index, uses: pd.Index) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise InputError("restrictions must be a dict, such as {('forest', 'crop'): 0}.")
        self._shares: dict[int, np.ndarray] = {}
        self._moves: dict[tuple[int, int | None], np.ndarray] = {}
        for key, largest in given.items():
            fractions = _fractions(f"restrictions[{key!r}]", largest, units)
            if not (isinstance(key, tuple) and len(key) == 2):
                self._shares[use_position(key, uses)] = fractions
            elif key[0] == key[1]:
                raise InputError(f"restrictions has {key!r}, but land may always keep its use.")
            else:
                end = None if key[1] is None else use_position(key[1], uses)
                self._moves[use_position(key[0], uses), end] = fractions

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
        allowed[use_position(pair[0], uses, "allow"), use_position(pair[1], uses, "allow")] = True
    return allowed


def use_position(use: Hashable, uses: pd.Index, argument: str = "restrictions") -> int:
    if use not in uses:
        raise InputError(f"{argument} has the unknown use '{use}'. {suggestion(use, uses)}")
    return uses.get_loc(use)


def _fractions(name: str, largest: float | pd.Series, units: pd.Index) -> np.ndarray:
    series = pd.Series(largest, units) if np.isscalar(largest) else largest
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
