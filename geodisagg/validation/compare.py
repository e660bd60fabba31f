"""Sum shares over validation zones, and score them against what was observed there."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import listing
from geodisagg.totals.figures import Figures
from geodisagg.units import ground
from geodisagg.units.build import Units

_COVERED = 0.9  # coastlines drawn at two scales can differ by several per cent


ESTIMATES = {"allocated_ha": "", "by_area_ha": "_by_area"}


@dataclass(frozen=True)
class Validation:
    """Allocated and observed hectares by zone and class, beside allocation in proportion to area.

    ``table`` has the columns zone, class, observed_ha, allocated_ha and by_area_ha.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> table = pd.DataFrame({"zone": ["a", "b"], "class": "wheat", "observed_ha": [80, 20]})
    >>> gd.Validation(table.assign(allocated_ha=[70, 30], by_area_ha=50)).misplaced
    0.1
    """

    table: pd.DataFrame

    @property
    def misplaced(self) -> float:
        """``Σ |allocated - observed| / (2 Σ observed)`` without ``OTHER``. Lower is better.

        Examples
        --------
        >>> import pandas as pd
        >>> import geodisagg as gd
        >>> table = pd.DataFrame({"zone": ["a", "b"], "class": "wheat", "observed_ha": [80, 20]})
        >>> gd.Validation(table.assign(allocated_ha=[70, 30], by_area_ha=50)).misplaced
        0.1
        """
        return _misplaced(self.table[self.table["class"] != OTHER], "allocated_ha")

    @property
    def misplaced_by_area(self) -> float:
        """The misplaced share of spreading each region's hectares evenly over its land.

        Examples
        --------
        >>> import pandas as pd
        >>> import geodisagg as gd
        >>> table = pd.DataFrame({"zone": ["a", "b"], "class": "wheat", "observed_ha": [80, 20]})
        >>> gd.Validation(table.assign(allocated_ha=[70, 30], by_area_ha=50)).misplaced_by_area
        0.3
        """
        return _misplaced(self.table[self.table["class"] != OTHER], "by_area_ha")

    @property
    def scores(self) -> pd.DataFrame:
        """Misplaced share, R², MAE and RMSE of each class, each beside its value by area.

        Examples
        --------
        >>> import pandas as pd
        >>> import geodisagg as gd
        >>> table = pd.DataFrame({"zone": ["a", "b"], "class": "wheat", "observed_ha": [80, 20]})
        >>> gd.Validation(table.assign(allocated_ha=[70, 30], by_area_ha=50)).scores.mae_ha
        class
        wheat    10.0
        Name: mae_ha, dtype: float64
        """
        rows = {name: _scores(rows) for name, rows in self.table.groupby("class")}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("class")


def compare_all(
    units: Units, shares: pd.DataFrame, tables: list[Figures], notes: Notes
) -> tuple[Validation, gpd.GeoSeries]:
    """The comparison with all the tables, and the polygons of the zones that it holds."""
    hectares = dict.fromkeys(["observed_ha", *ESTIMATES], np.empty(0))
    compared = [pd.DataFrame({"zone": [], "class": []}, dtype=str).assign(**hectares)]
    polygons = [units.regions.iloc[:0]]
    for number, figures in enumerate(tables, start=1):
        observed, zones = comparable(figures, units, list(shares.columns), notes)
        if len(observed):
            labels = {zone: f"{zone} (table {number})" for zone in _clashes(zones, polygons)}
            if labels:
                notes.info(
                    "validation",
                    f"{figures.source}: zones whose codes stand for other land in another table "
                    f"are called {listing(labels.values(), most=3)}.",
                )
                observed, zones = observed.replace({"zone": labels}), zones.rename(index=labels)
            compared.append(_compare(units, shares, observed, figures.groups, zones))
            polygons.append(zones)
    zones = pd.concat(polygons)
    compared = [part for part in compared if len(part)] or compared[:1]
    return Validation(pd.concat(compared, ignore_index=True)), zones[~zones.index.duplicated()]


def _clashes(zones: gpd.GeoSeries, earlier: list[gpd.GeoSeries]) -> list[str]:
    """The codes that an earlier table gives to other land."""
    return [
        code
        for others in earlier
        for code in zones.index.intersection(others.index)
        if zones[code].intersection(others[code]).area
        < _COVERED * max(zones[code].area, others[code].area)
    ]


def _compare(
    units: Units,
    shares: pd.DataFrame,
    observed: pd.DataFrame,
    groups: dict[str, tuple[str, ...]],
    zones: gpd.GeoSeries,
) -> pd.DataFrame:
    members = {name: list(groups.get(name, [name])) for name in observed["class"].unique()}
    shares = pd.DataFrame({name: shares[own].sum(axis="columns") for name, own in members.items()})
    area, region = units.table["area_ha"], units.table["region"]
    hectares = shares.loc[area.index].mul(area, axis="index")
    regional_shares = hectares.groupby(region).sum().div(area.groupby(region).sum(), axis="index")
    by_area = regional_shares.loc[region].to_numpy() * area.to_numpy()[:, None]
    fractions = units.fractions_in(zones)
    cells = zones.index.get_indexer(observed["zone"]), shares.columns.get_indexer(observed["class"])
    return observed[["zone", "class"]].assign(
        observed_ha=observed["area_ha"],
        allocated_ha=(fractions @ hectares.to_numpy())[cells],
        by_area_ha=(fractions @ by_area)[cells],
    )


def comparable(
    figures: Figures, units: Units, classes: list[str], notes: Notes
) -> tuple[pd.DataFrame, gpd.GeoSeries]:
    """The figures that a run can be compared with, and their zones in the grid's CRS."""
    observed = figures.table.dropna(subset="area_ha")
    zones = units.regions if figures.zones is None else figures.zones
    zones = ground.reproject(zones, units.regions.crs, units.regions.total_bounds)
    names = observed["class"].unique()
    allocated = [name for name in names if set(figures.groups.get(name, [name])) <= set(classes)]
    covered = zones.index[units.covered(zones) >= _COVERED]
    for column, kept, why in [
        ("class", allocated, "Classes or groups that the run does not allocate"),
        ("zone", zones.index, "Zones that are not on their map"),
        ("zone", covered, "Zones that the regions do not cover whole"),
    ]:
        usable = observed[column].isin(kept)
        if not usable.all():
            left_out = listing(np.unique(observed.loc[~usable, column]))
            notes.warn("validation", f"{why} are left out of the validation: {left_out}.")
        observed = observed[usable]
    return observed, zones.loc[observed["zone"].unique()]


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
