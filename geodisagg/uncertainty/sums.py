"""How far the true hectares of a zone may lie from the sum of its units.

Scaling to the totals takes out whatever error a zone shares with its whole *atom*, the land that
lies in the same zones of totals. A zone's variance therefore has three terms: its contrast with
the rest of its atoms, what the totals leave open of those, and the error within units that it cuts.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import betaln

from geodisagg.reconciliation import checks
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.fields import Fields, sensitivity, shifted_variance
from geodisagg.uncertainty.intervals import CONCENTRATIONS, beta_interval
from geodisagg.uncertainty.spread import (
    AT_BOUND,
    CANCELLED,
    KEPT_VALUES,
    TINY,
    Spread,
    Uncertainty,
    labelled,
    spreads,
)
from geodisagg.units.ground import SQUARE_METRES_PER_HECTARE

_SLIVER = 1e-4  # of a unit: a zone that misses or holds less does not cut it
_ROWS_AT_ONCE = 50_000
_ROUNDING = 1e-5  # of single precision, which halves the memory and the time
_TRACE_HA = 1e-9  # less would give subnormal squares, which are slow


class Sums(NamedTuple):
    """Hectares as beta distributions between the least and the most that they can be.

    ``variance`` is linearised. Near the ends of the range the true one is smaller.
    """

    mean: np.ndarray
    variance: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def standard(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Which sums vary, and their range, their mean within it and their concentration."""
        varies = (self.variance > 0) & (self.least < self.mean) & (self.mean < self.most)
        span = (self.most - self.least)[varies]
        mean = (self.mean - self.least)[varies] / span
        concentration = mean * (1 - mean) * span**2 / self.variance[varies]
        return varies, span, mean, np.clip(concentration, *CONCENTRATIONS)

    def interval(self, level: float, field_ha: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each sum's interval. Less than half a field counts as none."""
        varies, span, mean, concentration = self.standard()
        sd = np.sqrt(mean * (1 - mean) / (concentration + 1))
        # Or less than half the estimate, so that a sum of a few hectares keeps an interval.
        edge = np.minimum(field_ha / span, np.minimum(mean, 1 - mean)) / 2
        ends = self.least[varies] + span * beta_interval(mean, sd, edge, level)
        low, high = self.mean.copy(), self.mean.copy()
        low[varies], high[varies] = ends
        return np.minimum(low, self.mean), np.maximum(high, self.mean)

    def expected_miss(self) -> np.ndarray:
        """The mean absolute difference between each sum and its truth."""
        varies, span, mean, concentration = self.standard()
        a, b = mean * concentration, (1 - mean) * concentration
        miss = np.zeros_like(self.mean)
        density = np.exp(a * np.log(mean) + b * np.log1p(-mean) - betaln(a, b))
        miss[varies] = 2 * span * density / concentration
        return miss


def summing(
    groups: np.ndarray, members: np.ndarray, weights: ArrayLike, shape: tuple[int, int]
) -> sparse.csr_array:
    """The matrix that adds up weighted members by group. The arguments broadcast."""
    weights, groups, members = map(np.ravel, np.broadcast_arrays(weights, groups, members))
    return sparse.csr_array((weights, (groups, members)), shape=shape)


def _by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sums of the rows of `values` in each group."""
    return loading(groups, np.ones((len(groups), 1), values.dtype), count) @ values


def loading(nodes: np.ndarray, weights: np.ndarray, count: int) -> sparse.csc_array:
    """The matrix that spreads each place (columns) over its nodes (rows) by its row of weights."""
    starts = weights.shape[1] * np.arange(len(weights) + 1)
    return sparse.csc_array((weights.ravel(), nodes.ravel(), starts), shape=(count, len(weights)))


def amplitude(hectares: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The hectares by which a class's share of some land moves for a unit step in its fields."""
    moved = hectares * sensitivity(share)
    return np.where(moved > _TRACE_HA, moved, 0).astype(np.float32)


class AtomLoads:
    """How much each node of one field adds to the hectares of each atom."""

    def __init__(
        self, nodes: np.ndarray, weights: np.ndarray, atom: np.ndarray, amplitude: np.ndarray
    ) -> None:
        weights, self._count = weights.astype(amplitude.dtype), nodes.max() + 1
        self.weights, self.amplitude = weights, amplitude
        rows, keys = pd.factorize((atom[:, None] * self._count + nodes).ravel())
        self.rows = rows.reshape(nodes.shape)  # by unit and corner: its row of `loads`
        self.atom, self.node = np.divmod(keys, self._count)
        self.by_unit = loading(rows, weights, len(keys))
        self.loads = self.by_unit @ amplitude
        self.variance = _by(self.atom, self.loads**2, atom.max() + 1).astype(float)

    def contrast(self, parts: "Parts") -> np.ndarray:
        """The variance of each zone's hectares, less its portion of its atoms' hectares.

        The work grows with the zones' units only: the nodes that a zone does not touch are
        accounted for by subtraction from the atom's whole variance.
        """
        whole = parts.by_zone(parts.portion**2 * self.variance[parts.atom])
        variance, zones, loads = whole.copy(), len(whole), len(self.loads)
        for rows in parts.batches():
            units, part = parts.unit[rows], parts.part[rows]
            touch, keys = pd.factorize((part[:, None] * loads + self.rows[units]).ravel())
            part, row = np.divmod(keys, loads)
            weights = parts.fraction[rows, None].astype(self.weights.dtype) * self.weights[units]
            inside = loading(touch, weights, len(keys))
            scaled = parts.portion[part] * self.loads[row]
            meeting, keys = pd.factorize(parts.zone[part] * self._count + self.node[row])
            net = _by(meeting, inside @ self.amplitude[units] - scaled, len(keys))
            variance += _by(keys // self._count, net**2, zones)
            variance -= _by(parts.zone[part], scaled**2, zones)
        return np.where(variance > _ROUNDING * whole, variance, 0)


class Parts:
    """Where zones and atoms meet. ``portion`` is how much of a change in an atom falls there."""

    def __init__(self, fractions: sparse.csr_array, atom: np.ndarray, response: np.ndarray) -> None:
        self.zones, atoms = fractions.shape[0], atom.max() + 1
        zone = np.repeat(np.arange(self.zones), np.diff(fractions.indptr))
        kept = fractions.data > _SLIVER
        self.unit_zone, self.unit = zone[kept], fractions.indices[kept]
        self.fraction = np.where(fractions.data > 1 - _SLIVER, 1, fractions.data)[kept]
        self.part, keys = pd.factorize(self.unit_zone * atoms + atom[self.unit])
        self.zone, self.atom = np.divmod(keys, atoms)
        inside = summing(self.part, self.unit, self.fraction, (len(keys), len(atom))) @ response
        whole = np.maximum(_by(atom, response, atoms), TINY)
        self.portion = (inside / whole[self.atom]).astype(np.float32)

    def by_zone(self, values: np.ndarray) -> np.ndarray:
        return _by(self.zone, values, self.zones)

    def batches(self) -> Iterator[slice]:
        """The rows of ``unit``, a few whole zones at a time to keep memory small."""
        starts = np.unique(np.searchsorted(self.unit_zone, self.unit_zone[::_ROWS_AT_ONCE]))
        return map(slice, starts, [*starts[1:], None])


class Centring(NamedTuple):
    """What the totals take out of a map's fields, and the ``variance`` that those then have."""

    atom: np.ndarray
    amplitude: np.ndarray
    factor: np.ndarray
    variance: np.ndarray

    def of(self, field: np.ndarray) -> np.ndarray:
        mean = _by(self.atom, self.amplitude * field, len(self.factor))
        return (field - (self.factor * mean)[self.atom]).astype(field.dtype)


class MapError:
    """The error of a whole map: its fields, each unit's own chance, and the totals that hold it.

    Arrays are units x classes, in the order of the conditions.

    Attributes
    ----------
    shared
        The variance of each share that the fields account for once the totals are met.
    own
        The rest of its variance, which is independent from unit to unit.
    drawn_atom_variances
        For each block, atoms x classes: the variance of the hectares that `centring` leaves.
    """

    def __init__(
        self,
        shares: pd.DataFrame,
        area: pd.Series,
        conditions: Conditions,
        sd: pd.DataFrame,
        fields: Fields,
        by_block: list[Spread] | None = None,
    ) -> None:
        self.fields, self.spreads = fields, by_block or list(spreads(shares, area, conditions))
        self.area = checks.hectares(area, pd.Index(conditions.unit_ids))
        self.shares, sds = conditions.values("shares", shares), conditions.values("sd", sd)
        self._first_atoms = np.cumsum([0, *(each.block.atom_count for each in self.spreads)])
        self._atom = np.empty(len(area), dtype=np.int64)
        self._free, self._span, self._amplitude = np.empty((3, *shares.shape), dtype=np.float32)
        for spread, first in zip(self.spreads, self._first_atoms, strict=False):
            block = spread.block
            self._atom[block.rows] = first + block.atom[block.kind]
            for piece in spread.pieces():
                # Within the bounds alone: a share that a total pins still varies across its unit.
                rows, kind = block.rows[piece.rows], block.kind[piece.rows]
                free, reach = piece.shares - block.lower[kind], (block.upper - block.lower)[kind]
                free *= (free > AT_BOUND) & (free < reach - AT_BOUND)
                span = np.minimum(reach, free.sum(axis=1, keepdims=True)) * (free > 0)
                self._span[rows], self._free[rows] = span, free / np.maximum(span, TINY)
                self._amplitude[rows] = amplitude(piece.area * span, free / np.maximum(span, TINY))
        self.sd, self.unit_ids = sds, conditions.unit_ids
        self.classes = pd.Index(conditions.classes)
        self.labelled = partial(labelled, conditions=conditions, like=shares)
        self._kept_loads: list[AtomLoads] = []
        self._split(sds)

    def _field_loads(self) -> Iterable[AtomLoads]:
        """They are kept, unless the map is so large that they would fill the memory."""
        loads = self._kept_loads or (
            AtomLoads(*self.fields.places.nodes(scale), self._atom, self._amplitude)
            for scale in self.fields.scales
        )
        if self.shares.size <= KEPT_VALUES:
            loads = self._kept_loads = list(loads)
        return loads

    def _split(self, sd: np.ndarray) -> None:
        """Find what the totals leave of the fields, and so what is left of `sd` for own chance."""
        atoms, variances = self._first_atoms[-1], self.fields.variance
        common, with_atom = np.zeros((atoms, sd.shape[1])), np.zeros(sd.shape, dtype=np.float32)
        for loads, variance in zip(self._field_loads(), variances, strict=True):
            common += variance * loads.variance
            with_atom += loads.by_unit.T @ (variance.astype(np.float32) * loads.loads)
        loose = common + _by(self._atom, np.square(self.area[:, None] * sd), atoms)
        self._open = self._covariance_left(loose)
        left = self._open.diagonal().reshape(-1, atoms).T / np.maximum(loose, TINY)
        self._known = 1 - left.clip(0, 1)
        weight = _by(self._atom, self._amplitude, atoms)
        self.drawn_atom_variances = np.split(left.clip(0, 1) * common, self._first_atoms[1:-1])
        self._centring = (1 - np.sqrt(left.clip(0, 1))) / np.maximum(weight, _TRACE_HA)

        held = np.column_stack([s.kept(self.fields.places.span) for s in self.fields.scales])
        self._field_variance, self.shared, self.own = np.empty((3, *sd.shape), dtype=np.float32)
        for start in range(0, len(sd), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            centring = self._centring[self._atom[rows]]
            lost = centring * (2 * with_atom[rows] - centring * common[self._atom[rows]])
            self._field_variance[rows] = variance = np.maximum(held[rows] @ variances - lost, 0)
            span = self._span[rows]
            land = np.maximum(self.area[rows, None].astype(np.float32) * span, _TRACE_HA)
            self.shared[rows] = span**2 * shifted_variance(self._amplitude[rows] / land, variance)
            self.shared[rows] *= sd[rows] > 0  # a share that the totals pin stays pinned
            self.own[rows] = np.maximum(sd[rows] ** 2 - self.shared[rows], 0)

    def _covariance_left(self, loose: np.ndarray) -> sparse.csr_array:
        """Of the atoms' hectares, in a row for each class and atom, once the totals are imposed."""
        blocks = map(Spread.left_open, self.spreads, np.split(loose, self._first_atoms[1:-1]))
        entries = [
            (one.column * len(loose) + start + np.array([one.first, one.second]), one.value)
            for one, start in zip(blocks, self._first_atoms, strict=False)
        ]
        (first, second), values = map(np.hstack, zip(*entries, strict=True))
        return summing(first, second, values, (loose.size, loose.size))

    def widened_sd(self) -> pd.DataFrame:
        """``sd``, raised to `shared` wherever the prior's own account of its error was smaller."""
        return self.labelled(np.maximum(self.sd, np.sqrt(self.shared)))

    @property
    def centring(self) -> Centring:
        return Centring(self._atom, self._amplitude, self._centring, self._field_variance)

    def sums(self, fractions: sparse.csr_array, settings: Uncertainty) -> Sums:
        """Zones x classes, from the fraction of each unit (columns) in each zone (rows)."""
        response = self.area[:, None] * (self._span * self._free * (1 - self._free))
        parts = Parts(fractions, self._atom, response)
        del response
        variance = self._own_loads().contrast(parts)
        for loads, size in zip(self._field_loads(), self.fields.variance, strict=True):
            variance += size * loads.contrast(parts)
        variance += self._left_open(parts) + self._within_units(parts, settings)

        hectares = fractions @ sparse.diags_array(self.area)
        mean, free = hectares @ self.shares, hectares @ (self._span * self._free)
        least = np.where(mean - free > CANCELLED * 10 * mean, mean - free, 0)
        by_totals = parts.by_zone(np.vstack([s.most_hectares for s in self.spreads])[parts.atom])
        most = np.minimum(least + hectares @ self._span, by_totals)
        return Sums(mean, variance, least, most)

    def _own_loads(self) -> AtomLoads:
        """Own chance is a field with a node for each unit, widened to before the totals held."""
        variance = np.square(self.area[:, None], dtype=np.float32) * self.own
        scale = self._known / np.maximum(_by(self._atom, variance, len(self._known)), _TRACE_HA)
        variance /= np.maximum(1 - variance * scale.astype(np.float32)[self._atom], 0.25)
        units = np.arange(len(variance))[:, None]
        return AtomLoads(units, np.ones(units.shape), self._atom, np.sqrt(variance, out=variance))

    def _left_open(self, parts: Parts) -> np.ndarray:
        """The variance that comes of atoms whose hectares no exact total gives."""
        (atoms, count), column = self._known.shape, np.arange(self._known.shape[1])
        rows, cells = parts.zone[:, None] * count + column, column * atoms + parts.atom[:, None]
        mix = summing(
            rows, cells, parts.portion.astype(float), (parts.zones * count, atoms * count)
        )
        variance, apart = (mix @ self._open * mix).sum(axis=1), mix**2 @ self._open.diagonal()
        return np.where(variance > CANCELLED * apart, variance, 0).reshape(-1, count)

    def _within_units(self, parts: Parts, settings: Uncertainty) -> np.ndarray:
        """The variance that comes of taking a unit's shares to hold evenly across it."""
        cut = parts.fraction < 1
        zone, unit, inside = parts.unit_zone[cut], parts.unit[cut], parts.fraction[cut]
        shape, places = (parts.zones, len(self.area)), self.fields.places
        # The two sides of a cut err by the same hectares, so the smaller side sets their size.
        area, side = self.area[unit], inside * (1 - inside)
        smaller = np.minimum(inside, 1 - inside) * area
        finer = settings.correlation(smaller) - settings.correlation(area)
        widest = self._span**2 * self._free * (1 - self._free)
        variance = summing(zone, unit, smaller**2 * finer, shape).astype(np.float32) @ widest
        for scale, size in zip(self.fields.scales, self.fields.variance, strict=True):
            group = zone * (places.cover.max() + 1) + scale.by_cover * places.cover[unit]
            group, first = pd.factorize(group)
            land = np.bincount(group, side * area)[group] * SQUARE_METRES_PER_HECTARE
            span = places.span[unit]
            unseen = (1 - scale.kept(span)) * scale.kept(np.maximum(land, side * span))
            loads = summing(group, unit, side * np.sqrt(unseen), (len(first), len(self.area)))
            zones = first // (places.cover.max() + 1)
            variance += size * _by(
                zones, (loads.astype(np.float32) @ self._amplitude) ** 2, parts.zones
            )
        return variance
