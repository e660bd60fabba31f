"""Score allocated hectares against observed ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodisagg.settings import OTHER

ESTIMATES = {"allocated_ha": "", "by_area_ha": "_by_area"}


@dataclass(frozen=True)
class Validation:
    """Allocated and observed hectares by zone and class, beside allocation in proportion to area.

    ``table`` has the columns zone, class, observed_ha, allocated_ha and by_area_ha.
    """

    table: pd.DataFrame

    @property
    def misplaced(self) -> float:
        """``Σ |allocated - observed| / (2 Σ observed)`` without ``OTHER``. Lower is better."""
        return _misplaced(self.table[self.table["class"] != OTHER], "allocated_ha")

    @property
    def misplaced_by_area(self) -> float:
        """The misplaced share of spreading each region's hectares evenly over its land."""
        return _misplaced(self.table[self.table["class"] != OTHER], "by_area_ha")

    @property
    def scores(self) -> pd.DataFrame:
        """Misplaced share, R², MAE and RMSE of each class, each beside its value by area."""
        rows = {name: _scores(rows) for name, rows in self.table.groupby("class")}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("class")


def _misplaced(rows: pd.DataFrame, estimate: str) -> float:
    observed = rows["observed_ha"].sum()
    error = (rows[estimate] - rows["observed_ha"]).abs().sum()
    return float(error / (2 * observed)) if observed > 0 else np.nan


def _scores(rows: pd.DataFrame) -> dict[str, float]:
    observed = rows["observed_ha"]
    spread = observed.var(ddof=0)
    scores = {"observed_ha": observed.sum()}
    for estimate, suffix in ESTIMATES.items():
        error = rows[estimate] - observed
        squared = (error**2).mean()
        scores[f"misplaced{suffix}"] = _misplaced(rows, estimate)
        scores[f"r2{suffix}"] = 1 - squared / spread if spread > 0 else np.nan
        scores[f"mae_ha{suffix}"] = error.abs().mean()
        scores[f"rmse_ha{suffix}"] = np.sqrt(squared)
    return scores
