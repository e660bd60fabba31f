"""The table of targets, and the reconciliation of one period's probabilities to them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import ConflictError, InputError, listing, suggestion
from geodisagg.projection.land import EVERYWHERE, Parcels
from geodisagg.reconciliation import checks, constrain, solve
from geodisagg.reconciliation.solver import Method
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.placement import Total

COLUMNS = ["period", "region", "start", "end", "area"]
_REQUIRED = ["period", "end", "area"]

STAGE = "project"


class Target(NamedTuple):
    """Hectares that go from `start` to `end`. With no start or region, any will do."""

    region: Hashable
    start: Hashable
    end: Hashable
    area: float

    def __str__(self) -> str:
        what = self.end if self.start is None else f"{self.start} to {self.end}"
        return f"{what} in {EVERYWHERE if self.region is None else self.region}"


def targets_by_period(
    table: pd.DataFrame, periods: list[Hashable], uses: pd.Index, region: pd.Series
) -> dict[Hashable, list[Target]]:
    """The known targets of each period, from a table with all its columns."""
    found: dict[Hashable, list[Target]] = {period: [] for period in periods}
    if table["region"].notna().any() and region.eq(EVERYWHERE).all():
        raise InputError("targets has regions. Pass region=, the region of each unit.")
    known = {"period": list(found), "region": list(region.unique()), "start": uses, "end": uses}
    for column, labels in known.items():
        for label in table[column].dropna().unique():
            if label not in labels:
                same_text = str(label) in map(str, labels)
                hint = "Give both the same type." if same_text else suggestion(label, labels)
                raise InputError(f"targets has the unknown {column} '{label}'. {hint}")
    if (repeated := table.duplicated(COLUMNS[:-1])).any():
        raise InputError(
            f"Rows {listing(table.index[repeated])} of targets repeat an earlier row's period, "
            "region and uses. Keep one of each."
        )
    area = checks.numbers("The area of targets", table["area"])
    if (bad := (area < 0) | np.isinf(area)).any():
        raise InputError(
            f"Rows {listing(table.index[bad])} of targets have an area such as {area[bad][0]:g}. "
            "Give finite hectares of zero or more, or leave it empty for a free one."
        )
    labels = table[COLUMNS[:-1]].astype(object).where(table.notna(), None)
    for (period, zone, start, end), hectares in zip(labels.to_numpy(), area, strict=True):
        if not np.isnan(hectares):
            found[period].append(Target(zone, start, end, hectares))
    return found


def with_all_columns(table: pd.DataFrame | None) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame(columns=COLUMNS)
    checks.check_type("targets", table, pd.DataFrame)
    checks.check_unique("targets", table.columns, "columns")
    for column in table:
        if column not in COLUMNS:
            raise InputError(
                f"targets has the unknown column '{column}'. {suggestion(column, COLUMNS)}"
            )
    if absent := [column for column in _REQUIRED if column not in table]:
        raise InputError(f"targets lacks the columns {listing(absent)}. Add them.")
    if (blank := table[["period", "end"]].isna().any(axis="columns")).any():
        raise InputError(f"Rows {listing(table.index[blank])} of targets need a period and an end.")
    return table.reindex(columns=COLUMNS)


def ordered_periods(table: pd.DataFrame, periods: Iterable[Hashable] | None) -> list[Hashable]:
    if periods is None:
        named = table["period"].drop_duplicates()
        if len(named) > 1 and any(isinstance(period, str) for period in named):
            raise InputError(
                f"The periods {listing(named)} are text. Pass periods= in their order."
            )
        periods = sorted(named)
    if not pd.api.types.is_list_like(periods):
        raise InputError(f"periods is {periods!r}. Give a list, such as [2030, 2040].")
    if not (listed := list(periods)):
        raise InputError("There is no period to project. Give targets, or periods=.")
    checks.check_unique("periods", pd.Index(listed), "periods")
    return listed


@dataclass(frozen=True)
class Period:
    """The parcels at the start of a period, the bounds on their change, and its targets."""

    name: Hashable
    targets: list[Target]
    uses: pd.Index
    parcels: Parcels
    region: pd.Series  # by parcel
    lower: np.ndarray  # parcels x uses
    upper: np.ndarray

    def allocate(
        self,
        prior: np.ndarray,
        method: Method,
        conflicts: Conflicts,
        notes: Notes,
        *,
        spread: bool = False,
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """The hectares of each parcel that end in each use, and the balance of the targets."""
        # Uses go by number, since the solver relaxes a total named OTHER before the rest.
        classes = [str(position) for position in range(len(self.uses))]
        shares, lower, upper = (
            pd.DataFrame(values, columns=classes) for values in (prior, self.lower, self.upper)
        )
        area = pd.Series(self.parcels.area)
        settle = partial(constrain, area, classes, self._totals, lower=lower, upper=upper)
        try:
            constraints = settle(conflicts=conflicts)
            solved = solve(shares, constraints, variance=None, method=method)
        except ConflictError:
            nearest = settle(conflicts="relax").adjusted
            raise ConflictError(
                f"The targets of {self.name} cannot all be met. {self._causes()} "
                f"The nearest that fit: {self._changes(nearest)}. "
                'Correct them, or pass conflicts="relax" to use those.'
            ) from None
        if spread and self.targets:
            shares = pd.DataFrame(self._spread(prior, solved.shares.to_numpy()), columns=classes)
            solved = solve(shares, constraints, variance=None, method=method)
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

    def _spread(self, prior: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """The prior, with the change that is `needed` beyond it added to all the likely land.

        A model vouches only for as much change as it expects. To multiply its hot spots tenfold
        multiplies its errors too, so they get no more of the excess than average land does. Less
        likely land gets less, in proportion.
        """
        named = self.region.isin([target.region for target in self.targets])
        zone = np.where(named, pd.factorize(self.region)[0] + 1, 0)
        group = zone * len(self.uses) + self.parcels.use

        def mean(fractions: np.ndarray, land: np.ndarray) -> np.ndarray:
            sums = np.bincount(group, land * fractions)
            return (sums / np.bincount(group, land).clip(1e-300))[group]

        raised = prior.copy()
        for end, chance in enumerate(prior.T):
            land = self.parcels.area * (self.upper[:, end] > 0) * (self.parcels.use != end)
            expected = mean(chance, land)
            excess = (mean(needed[:, end], land) - expected).clip(0)
            likely = np.minimum(chance, expected) * (land > 0)
            raised[:, end] += excess * (likely / mean(likely, land).clip(1e-300))
        return raised / raised.sum(axis=1, keepdims=True)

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
                cause = f"only {_ha(high)} ha can end so"
            elif target.area < low * (1 - 1e-9):
                cause = f"{_ha(low)} ha cannot end otherwise"
            else:
                continue
            causes.append(f"{target} is to be {_ha(target.area)} ha, but {cause}")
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
