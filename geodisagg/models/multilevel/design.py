"""Effects, and the design matrix that they make: some dense columns, then many sparse ones."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from geodisagg.models.multilevel.lattice import corners
from geodisagg.models.multilevel.products import add_gathered, add_scattered, aligned_zeros

_ROWS_AT_ONCE = 2048


class Points(Protocol):
    """Places whose features, which take much room, may be worked out only where they are needed."""

    @property
    def xy(self) -> np.ndarray: ...

    def take(self, rows: np.ndarray) -> "Points": ...

    def features(self) -> "Features": ...


@dataclass(frozen=True)
class Features:
    """What is known of some places: positions in metres, blocks of numbers, and category codes."""

    xy: np.ndarray
    blocks: Mapping[str, np.ndarray]
    codes: Mapping[str, np.ndarray]

    def take(self, rows: np.ndarray) -> "Features":
        blocks = {name: block[rows] for name, block in self.blocks.items()}
        return Features(self.xy[rows], blocks, {name: c[rows] for name, c in self.codes.items()})

    def features(self) -> "Features":
        return self


@dataclass(frozen=True)
class Effect:
    """Coefficients on one block of features, which share one amount of shrinkage.

    They differ by the category ``by``, and vary smoothly over distances of ``spacing`` metres.
    """

    name: str
    block: str
    by: str | None = None
    spacing: float | None = None

    @property
    def is_dense(self) -> bool:
        return self.by is None and self.spacing is None

    def nodes(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """For each place, the keys of the sets of coefficients that apply, and their weights."""
        count = len(features.xy)
        keys, weights = np.zeros((count, 1), dtype=np.int64), np.ones((count, 1))
        if self.spacing:
            keys, weights = corners(features.xy, self.spacing)
            # Equal length, so that the effect is as variable between the nodes as on them.
            weights /= np.sqrt(np.einsum("rc,rc->r", weights, weights))[:, None]
        if self.by:
            keys = keys + (features.codes[self.by].astype(np.int64)[:, None] << 42)
        return keys, weights


@dataclass(frozen=True)
class Design:
    """A matrix whose rows hold ``dense``, and then ``values`` in the given ``columns``."""

    dense: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int

    def take(self, rows: np.ndarray | slice) -> "Design":
        return Design(self.dense[rows], self.columns[rows], self.values[rows], self.width)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The product with a `padded` table that has a row for each column of the matrix."""
        product = self.dense @ coefficients[: self.dense.shape[1]]
        add_gathered(self.columns, self.values, coefficients, product)
        return product

    def transposed_times(self, by_row: np.ndarray) -> np.ndarray:
        product = aligned_zeros(self.width, by_row.shape[1])
        product[: self.dense.shape[1]] = self.dense.T @ by_row
        add_scattered(self.columns, self.values, by_row, product)
        return product

    def gram(self, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted products of some columns with each other."""
        count = len(chosen)
        place = np.full(self.width, count)  # the other columns all go to one that is left out
        place[chosen] = np.arange(count)
        gram = np.zeros((count + 1, count + 1), np.float32)
        for first in range(0, len(weights), _ROWS_AT_ONCE):
            part = self.take(rows := slice(first, first + _ROWS_AT_ONCE))
            block = np.zeros((len(part.dense), count + 1), np.float32)
            block[:, place[: part.dense.shape[1]]] = part.dense
            starts = np.arange(0, block.size, count + 1)[:, None]
            block.ravel()[place.take(part.columns) + starts] = part.values
            block *= np.sqrt(weights[rows, None])
            gram += block.T @ block
        return gram[:count, :count]

    def squared(self) -> "Design":
        return replace(self, dense=self.dense**2, values=self.values**2)


@dataclass(frozen=True)
class HalvedDesign(Design):
    """Gives each half of the rows to a thread. With only one, the sums are still the same."""

    pool: Executor

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return np.vstack(self._each(lambda half, _: half.times(coefficients)))

    def transposed_times(self, by_row: np.ndarray) -> np.ndarray:
        first, second = self._each(lambda half, rows: half.transposed_times(by_row[rows]))
        return np.add(first, second, out=first)

    def gram(self, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.add(*self._each(lambda half, rows: half.gram(chosen, weights[rows])))

    def _each(self, product: Callable[[Design, slice], np.ndarray]) -> list[np.ndarray]:
        middle = len(self.dense) // 2
        halves = slice(middle), slice(middle, None)
        return list(self.pool.map(product, map(self.take, halves), halves))


class Basis:
    """Gives each effect its columns: those that the points touch, and a spare set for the rest.

    The spare set is never fitted, so far from any point an effect is zero, with its full variance.
    """

    def __init__(self, effects: Sequence[Effect], points: Features) -> None:
        self.effects = sorted(effects, key=lambda effect: not effect.is_dense)
        self._nodes = {
            effect: pd.Index(pd.unique(effect.nodes(points)[0].ravel()))
            for effect in self.effects
            if not effect.is_dense
        }
        sizes = [
            points.blocks[effect.block].shape[1]
            * (1 if effect.is_dense else len(self._nodes[effect]) + 1)
            for effect in self.effects
        ]
        ends = np.cumsum(sizes)
        self.spans = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]

    def design(self, features: Features) -> Design:
        dense: list[np.ndarray] = []
        columns: list[np.ndarray] = []
        values: list[np.ndarray] = []
        # Each part is entries by places, since loops along a short last axis are slow.
        for effect, span in zip(self.effects, self.spans, strict=True):
            block = features.blocks[effect.block].astype(np.float32, copy=False)
            if effect.is_dense:
                dense.append(block)
                continue
            keys, weights = (part.T for part in effect.nodes(features))
            known = self._nodes[effect]
            nodes = known.get_indexer(keys.ravel()).reshape(keys.shape)
            nodes = np.where(nodes < 0, len(known), nodes).astype(np.uint32)
            within = np.arange(block.shape[1], dtype=np.uint32)[:, None] + int(span.start)
            columns.extend(nodes[:, None] * block.shape[1] + within)
            values.extend(weights.astype(np.float32)[:, None] * np.ascontiguousarray(block.T))
        joined = np.hstack(dense), np.vstack(columns).T, np.vstack(values).T
        whole = [np.ascontiguousarray(part) for part in joined]
        return Design(whole[0], whole[1], whole[2], self.spans[-1].stop)


def times_by_effect(table: np.ndarray, spans: Sequence[slice], matrices: np.ndarray) -> np.ndarray:
    """Each effect's rows of a table, times that effect's matrix."""
    product = np.empty_like(table)
    for span, matrix in zip(spans, matrices, strict=True):
        np.matmul(table[span], matrix, product[span])
    return product
