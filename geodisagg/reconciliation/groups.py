"""Cut a study into batches of regions that no total links, so that each is mapped by itself."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geodisagg.reconciliation.blocks import components, positions_by_code, split
from geodisagg.reconciliation.feasibility import Constraints
from geodisagg.totals.placement import Total, zones_of

BATCH_VALUES = 2**19
"""Units times classes in a batch, unless one group of regions has more."""


def linked_groups(region: pd.Series, zones: Iterable[np.ndarray]) -> np.ndarray:
    """Number the units, so that those of regions which a chain of zones joins are alike."""
    code, names = pd.factorize(region, use_na_sentinel=False)
    return components(len(names), [pd.unique(code[units]) for units in zones])[code]


def in_batches(group: np.ndarray, classes: int) -> np.ndarray:
    """Number the units by batch. The batches depend on the study alone, not on the workers."""
    sizes = np.bincount(group) * classes
    count = -(-sizes.sum() // BATCH_VALUES)
    middles = sizes.cumsum() - sizes / 2
    return pd.factorize(middles * count // sizes.sum())[0][group]


def totals_by_batch(totals: Sequence[Total], batch: np.ndarray) -> list[np.ndarray]:
    """The positions of each batch's totals. Those of zones without a unit go with the first."""
    own = np.array([batch[total.units[0]] if len(total.units) else 0 for total in totals], int)
    found = positions_by_code(own) if len(own) else []
    return found + [own[:0]] * (batch.max() + 1 - len(found))


def on_batch(constraints: Constraints, rows: np.ndarray, kept: np.ndarray) -> Constraints:
    """The constraints on the units at some ascending `rows`, whose totals are those `kept`."""
    totals = [constraints.totals[position] for position in kept]
    zones = {key: np.searchsorted(rows, units) for key, units in zones_of(totals).items()}
    totals = [replace(total, units=zones[id(total.units)]) for total in totals]
    area, bounds = constraints.area.iloc[rows], constraints.bounds.at(rows)
    return replace(
        constraints,
        area=area,
        totals=totals,
        bounds=bounds,
        blocks=split(area.to_numpy(), constraints.classes, totals, bounds),
        adjusted=constraints.adjusted[kept],
        target=constraints.target[kept],
    )
