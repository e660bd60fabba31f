"""The units' polygons, traced a batch at a time whenever they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from geodisagg.io import scratch
from geodisagg.io.wkb import Encoded, Outlines, encode, encode_multipolygons
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid
from geodisagg.units.polygons import trace_rings

RUNS_PER_BATCH = 50_000


class _Batch(NamedTuple):
    runs: np.ndarray
    grid: Grid
    given: dict[int, shapely.MultiPolygon]


@dataclass(frozen=True)
class Tracing:
    """One valid MultiPolygon per unit, in the order of the unit ids.

    ``given`` has, by unit id, the outlines that stand in for a unit's cells.
    """

    footprints: Footprints
    given: dict[int, shapely.MultiPolygon] = field(default_factory=dict)

    def shapes(self) -> np.ndarray:
        return np.concatenate([_shapes(batch) for _, batch in self._batches(RUNS_PER_BATCH)])

    def outlines(self, most: int) -> Outlines:
        return ((rows, partial(_encoded, batch)) for rows, batch in self._batches(most))

    def _batches(self, most: int) -> Iterator[tuple[slice, _Batch]]:
        """Of at most so many units."""
        runs = self.footprints.runs
        # Each run's unit above its position: this sorts much faster than a stable argsort.
        keys = np.arange(len(runs), dtype=np.int64)
        for rows in scratch.batches(len(runs), runs.shape[1]):
            keys[rows] |= runs[rows, 3].astype(np.int64) << 32
        keys.sort()
        start = done = 0
        while start < len(runs):
            beyond = (keys[min(start + RUNS_PER_BATCH, len(runs)) - 1] >> 32) + 1
            stop = int(keys.searchsorted(min(beyond, (keys[start] >> 32) + most) << 32))
            own = runs.take(keys[start:stop] & 0xFFFFFFFF, axis=0)
            first, last = int(own[0, 3]), int(own[-1, 3])
            given = {unit - first: one for unit, one in self.given.items() if first <= unit <= last}
            count = 1 + int(np.count_nonzero(np.diff(own[:, 3])))
            yield slice(done, done + count), _Batch(own, self.footprints.grid, given)
            start, done = stop, done + count


def _shapes(batch: _Batch) -> np.ndarray:
    kind = shapely.GeometryType.MULTIPOLYGON
    shapes = shapely.from_ragged_array(kind, *trace_rings(batch.runs, batch.grid))
    for position, outline in batch.given.items():
        shapes[position] = outline
    return shapes


def _encoded(batch: _Batch) -> Encoded:
    if batch.given:
        return encode(_shapes(batch))
    return encode_multipolygons(*trace_rings(batch.runs, batch.grid))
