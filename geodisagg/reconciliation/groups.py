"""Cut a study into batches of regions that no total links, so that each is mapped by itself."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from geodisagg.core.batches import in_batches, positions_by_code
from geodisagg.reconciliation.blocks import components, split
from geodisagg.reconciliation.feasibility import Constraints
from geodisagg.totals.placement import Total, zones_of


class Cuts(NamedTuple):
    """The positions of each batch's units, and for each season those of its totals."""

    rows: list[np.ndarray]
    totals: list[list[np.ndarray]]

    @classmethod
    def of(cls, region: pd.Series, seasons: Sequence[Constraints]) -> Self:
        zones = zones_of(total for season in seasons for total in season.totals).values()
        classes = len({name for season in seasons for name in season.classes})
        batch = in_batches(linked_groups(region, zones), classes)
        return cls(positions_by_code(batch), [_by_batch(one.totals, batch) for one in seasons])

    def each(
        self, seasons: Sequence[Constraints]
    ) -> Iterator[tuple[np.ndarray, list[Constraints]]]:
        """Each batch's rows, and its constraints in each season."""
        for rows, *totals in zip(self.rows, *self.totals, strict=True):
            yield rows, [_on(one, rows, own) for one, own in zip(seasons, totals, strict=True)]

    def of_all_seasons(self) -> list[np.ndarray]:
        """Each batch's totals, as positions among those of one season after the other."""
        starts = np.cumsum([0, *(sum(map(len, season)) for season in self.totals[:-1])])
        return [
            np.concatenate([start + own for start, own in zip(starts, batch, strict=True)])
            for batch in zip(*self.totals, strict=True)
        ]


def linked_groups(region: pd.Series, zones: Iterable[np.ndarray]) -> np.ndarray:
    """Number the units, so that those of regions which a chain of zones joins are alike."""
    code, names = pd.factorize(region, use_na_sentinel=False)
    return components(len(names), [pd.unique(code[units]) for units in zones])[code]


def _by_batch(totals: Sequence[Total], batch: np.ndarray) -> list[np.ndarray]:
    """The positions of each batch's totals. Those of zones without a unit go with the first."""
    own = np.array([batch[total.units[0]] if len(total.units) else 0 for total in totals], int)
    found = positions_by_code(own) if len(own) else []
    return found + [own[:0]] * (batch.max() + 1 - len(found))


def _on(constraints: Constraints, rows: np.ndarray, kept: np.ndarray) -> Constraints:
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
