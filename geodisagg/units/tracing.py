"""The units' polygons, traced a batch at a time whenever they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from geodisagg.core.runner import Runner
from geodisagg.io import scratch
from geodisagg.io.wkb import Encoded, encode, encode_multipolygons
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
        return np.concatenate([_shapes(batch) for batch in self._batches()])

    def encoded(self, runner: Runner) -> Iterator[Encoded]:
        return runner.in_order(_encoded, self._batches())

    def _batches(self) -> Iterator[_Batch]:
        runs = self.footprints.runs
        # Each run's unit above its position: this sorts much faster than a stable argsort.
        keys = np.arange(len(runs), dtype=np.int64)
        for rows in scratch.batches(len(runs), runs.shape[1]):
            keys[rows] |= runs[rows, 3].astype(np.int64) << 32
        keys.sort()
        starts = np.unique(np.searchsorted(keys, keys[::RUNS_PER_BATCH] >> 32 << 32))
        for start, stop in pairwise([*starts, len(runs)]):
            own = runs.take(keys[start:stop] & 0xFFFFFFFF, axis=0)
            first, last = int(own[0, 3]), int(own[-1, 3])
            given = {unit - first: one for unit, one in self.given.items() if first <= unit <= last}
            yield _Batch(own, self.footprints.grid, given)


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
