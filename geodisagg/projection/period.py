"""One period: the model's probabilities, reconciled to the period's targets."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import ConflictError, listing
from geodisagg.projection.parcels import Parcels
from geodisagg.projection.targets import Target
from geodisagg.reconciliation import constrain, solve
from geodisagg.reconciliation.solver import Method
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.placement import Total

STAGE = "project"


@dataclass(frozen=True)
class Period:
    """The land as a period starts, what it may become, and what is asked of it."""

    name: Hashable
    targets: list[Target]
    uses: pd.Index
    parcels: Parcels
    region: pd.Series  # by parcel
    lower: np.ndarray  # parcels x uses
    upper: np.ndarray

    def allocate(
        self, prior: np.ndarray, method: Method, conflicts: Conflicts, notes: Notes
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """The hectares of each parcel that end in each use, and the balance of the targets."""
        # Uses go by number, since the solver lets a total named OTHER give way to the rest.
        classes = [str(position) for position in range(len(self.uses))]
        shares, lower, upper = (
            pd.DataFrame(values, columns=classes) for values in (prior, self.lower, self.upper)
        )
        area = pd.Series(self.parcels.area)
        settle = partial(constrain, area, classes, self._totals, lower=lower, upper=upper)
        try:
            solved = solve(shares, settle(conflicts=conflicts), variance=None, method=method)
        except ConflictError:
            nearest = settle(conflicts="relax").adjusted
            raise ConflictError(
                f"The targets of {self.name} cannot all be met. {self._causes()} "
                f"The nearest that fit: {self._changes(nearest)}. "
                'Correct them, or pass conflicts="relax" to use those.'
            ) from None
        changes = self._changes(solved.balance["adjusted_ha"].to_numpy())
        if any(note.level == "warning" for note in solved.notes):
            notes.warn(STAGE, f"{self.name}: {self._causes()} Relaxed: {changes}.")
        elif changes:
            notes.info(STAGE, f"{self.name}: a small disagreement is absorbed: {changes}.")
        balance = pd.DataFrame(self.targets, columns=list(Target._fields), dtype=object)
        del balance["area"]
        balance[["target_ha", "adjusted_ha", "allocated_ha"]] = solved.balance[
            ["target_ha", "adjusted_ha", "allocated_ha"]
        ]
        balance["unconstrained_ha"] = self._counted(prior)
        return solved.shares.to_numpy() * self.parcels.area[:, None], balance

    @cached_property
    def _totals(self) -> list[Total]:
        of_region = self.region.groupby(self.region.to_numpy(), sort=False).indices
        of_region[None] = np.arange(len(self.region))
        zones: dict[tuple[Hashable, Hashable], np.ndarray] = {}
        totals = []
        for target in self.targets:
            if (key := (target.region, target.start)) not in zones:
                rows = of_region.get(target.region, np.empty(0, np.intp))
                if target.start is not None:
                    rows = rows[self.parcels.use[rows] == self.uses.get_loc(target.start)]
                zones[key] = rows
            end = str(self.uses.get_loc(target.end))
            totals.append(Total(str(key), str(target), (end,), zones[key], target.area))
        return totals

    def _counted(self, fractions: np.ndarray) -> np.ndarray:
        """The hectares that count towards each target."""
        area = self.parcels.area
        return np.array(
            [area[t.units] @ fractions[t.units, int(t.classes[0])] for t in self._totals]
        )

    def _causes(self) -> str:
        others = self.upper.sum(axis=1, keepdims=True) - self.upper
        least, most = self._counted(np.maximum(self.lower, 1 - others)), self._counted(self.upper)
        causes = []
        for target, low, high in zip(self.targets, least, most, strict=True):
            if target.area > high * (1 + 1e-9):
                limit = f"only {_ha(high)} ha can end so"
            elif target.area < low * (1 - 1e-9):
                limit = f"{_ha(low)} ha cannot end otherwise"
            else:
                continue
            causes.append(f"{target} is to be {_ha(target.area)} ha, but {limit}")
        if causes:
            return (
                f"{'; '.join(causes[:5])}, given the land there is, the transitions that the model "
                "saw (`allow` opens others) and any restrictions."
            )
        return "Each fits alone, but together they do not add up to the land or to each other."

    def _changes(self, adjusted: np.ndarray) -> str:
        pairs = sorted(
            zip(self.targets, adjusted, strict=True), key=lambda p: -abs(p[0].area - p[1])
        )
        return listing(f"{t} {_ha(new)} ha for {_ha(t.area)}" for t, new in pairs if new != t.area)


def _ha(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{round(value, 3):g}"
