"""Cut a large survey into overlapping rectangles, whose predictions blend without a seam."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Patch:
    """A rectangle from ``low`` to ``high``, which may be infinite, and a ``margin`` around it."""

    low: np.ndarray
    high: np.ndarray
    margin: float

    def holds(self, xy: np.ndarray) -> np.ndarray:
        """Which positions lie in the rectangle or its margin."""
        return np.minimum(xy - self.low, self.high - xy).min(axis=1) >= -self.margin

    def weights(self, xy: np.ndarray) -> np.ndarray:
        """One inside, fading to zero halfway into the margin. All patches' weights add to one."""
        above, below = ((xy - edge) / self.margin + 0.5 for edge in (self.low, self.high))
        return (above.clip(0, 1) - below.clip(0, 1)).prod(axis=1)


def cut_patches(xy: np.ndarray, count: int, margin: float) -> list[Patch]:
    """About `count` rectangles that tile the plane, with equally many of the points each."""
    return _cut(xy, count, Patch(np.full(2, -np.inf), np.full(2, np.inf), margin))


def _cut(xy: np.ndarray, count: int, patch: Patch) -> list[Patch]:
    if count < 2:
        return [patch]
    axis, first = xy.std(axis=0).argmax(), count // 2
    line = np.quantile(xy[:, axis], first / count)
    before = xy[:, axis] < line
    if before.all() or not before.any():
        return [patch]
    high, low = patch.high.copy(), patch.low.copy()
    high[axis] = low[axis] = line
    return _cut(xy[before], first, Patch(patch.low, high, patch.margin)) + _cut(
        xy[~before], count - first, Patch(low, patch.high, patch.margin)
    )
