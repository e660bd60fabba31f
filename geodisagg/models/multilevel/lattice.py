"""Square lattices, on which a few numbers describe a smooth surface."""

from copy import copy
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

_OFFSET = 2**20  # a key packs two node numbers of 21 bits


def corners(xy: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The keys of the four nodes around each position, and their bilinear weights."""
    # Each spacing has its own angle, so that the lines of several lattices never coincide.
    angle = np.log(spacing)
    cos, sin = np.cos(angle), np.sin(angle)
    x, y = xy.T
    turned = np.array([x * cos - y * sin, x * sin + y * cos]) / spacing
    node = np.floor(turned)
    first, second = node.astype(np.int64) + _OFFSET
    u, v = turned - node
    # Built corner by corner, since loops along an axis of four are slow.
    keys = (first << 21) + second + np.array([[0], [1], [1 << 21], [(1 << 21) + 1]])
    return keys.T, np.array([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v]).T


def square_numbers(xy: np.ndarray, side: float) -> np.ndarray:
    """Number the squares that hold any of the positions, by column and then by row."""
    column, row = np.floor(xy / side).astype(np.int64).T
    return pd.factorize((column << 32) + row, sort=True)[0]


class LocalMeans:
    """Weighted means of values around any position, over about one spacing in each direction."""

    def __init__(
        self,
        xy: np.ndarray,
        weights: np.ndarray,
        values: np.ndarray | sparse.csr_array,
        spacing: float,
    ) -> None:
        self._spacing = spacing
        keys, nearness = corners(xy, spacing)
        nodes, distinct = pd.factorize(keys.ravel())
        self._nodes = pd.Index(distinct)
        spread = self._by_node(nodes, nearness * weights[:, None]).T
        sums = spread @ values
        self._sums = sums.toarray() if sparse.issparse(sums) else sums
        self._weights = spread.sum(axis=1)
        self._overall = self._sums.sum(axis=0) / weights.sum()
        self._trace = 1e-9 * self._weights.mean()

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The means at each position. With nothing near, they are the overall ones."""
        near, trace = self._interpolation(xy), self._trace
        return (near @ self._sums + trace * self._overall) / (near @ self._weights + trace)[:, None]

    def around(self, xy: np.ndarray) -> Self:
        """The same means at these positions, without what only others need."""
        nodes = self._nodes.get_indexer(pd.unique(corners(xy, self._spacing)[0].ravel()))
        kept, part = pd.unique(np.append(0, nodes.clip(0))), copy(self)
        part._nodes, part._sums = self._nodes[kept], self._sums[kept]
        part._weights = self._weights[kept]
        return part

    def _interpolation(self, xy: np.ndarray) -> sparse.csr_array:
        keys, weights = corners(xy, self._spacing)
        return self._by_node(self._nodes.get_indexer(keys.ravel()), weights)

    def _by_node(self, nodes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """Positions by nodes, from the four corners of each. A node of -1 is left out."""
        entries = weights.ravel() * (nodes >= 0), nodes.clip(0), np.arange(0, len(nodes) + 1, 4)
        return sparse.csr_array(entries, shape=(len(weights), len(self._nodes)))
