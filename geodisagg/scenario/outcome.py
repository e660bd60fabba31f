"""What a scenario came to, and the figures that its files share."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from geodisagg.errors import counted
from geodisagg.export.report.page import MET_HA
from geodisagg.projection import Projection
from geodisagg.scenario.hindcast import BY_AREA, MODEL, Hindcast
from geodisagg.scenario.land import Land

LEVEL = 0.9


@dataclass(frozen=True)
class Outcome:
    """``years`` are those of the maps. ``settings`` and ``checksums`` are as in a result."""

    name: str
    years: list[int]
    land: Land
    projection: Projection
    hindcast: Hindcast | None
    settings: dict[str, Any]
    checksums: dict[str, str]

    @property
    def balance(self) -> pd.DataFrame:
        """The targets with their ``gap_ha``, which is zero if they are met. Largest gap first."""
        table = self.projection.balance
        gap = (table["allocated_ha"] - table["target_ha"]).astype(float)
        table = table.assign(gap_ha=gap.mask(gap.abs() < MET_HA, 0))
        return table.sort_values("gap_ha", key=abs, ascending=False, kind="stable")

    def summary(self) -> str:
        units, gaps = self.land.units.table, self.balance["gap_ha"]
        lines = [
            f"{self.name}: {counted(len(self.land.uses), 'use')} in {counted(len(units), 'unit')} "
            f"on {units['area_ha'].sum():,.0f} ha, from {self.years[-1]} to "
            f"{[*self.projection.areas][-1]}.",
            f"Met {(gaps == 0).sum():,} of {counted(len(gaps), 'target')}.",
        ]
        if tried := self.hindcast:
            merit = tried.scores["figure_of_merit"]
            where = " on held-out blocks" if tried.fitted == tried.years else ""
            lines.append(
                f"Hindcast of {tried.years[0]} to {tried.years[1]}{where}: figure of merit "
                f"{merit[MODEL]:.1%}, against {merit[BY_AREA]:.1%} for allocation by area."
            )
        return "\n".join(lines)
