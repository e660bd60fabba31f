"""Sum shares over validation zones, and score them against what was observed there."""

from collections.abc import Sequence
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.core.settings import OTHER
from geodisagg.errors import listing
from geodisagg.io import scratch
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
        return self._of_crops("allocated_ha")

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
        return self._of_crops("by_area_ha")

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
        hectares = self.table[["observed_ha", *ESTIMATES]].to_numpy(float)
        classes = sorted(self.table.groupby("class").indices.items())
        rows = {name: _scores(*hectares[own].T) for name, own in classes}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("class")

    def _of_crops(self, estimate: str) -> float:
        crops = (self.table["class"] != OTHER).to_numpy(bool)
        return _misplaced(
            *(self.table[n].to_numpy(float)[crops] for n in ("observed_ha", estimate))
        )


class Comparison:
    """The figures that a map can be compared with.

    Attributes
    ----------
    figures
        The ``zone`` and ``class`` of each.
    zones
        The polygons of their zones.
    groups
        The classes that each group among them counts.
    """

    def __init__(
        self,
        units: Units,
        tables: list[Figures],
        classes: list[str],
        notes: Notes,
        runner: Runner = SERIAL,
    ) -> None:
        self._units, self.runner = units, runner
        self._tables: list[tuple[pd.DataFrame, dict[str, tuple[str, ...]], gpd.GeoSeries]] = []
        polygons = [units.regions.iloc[:0]]
        for number, figures in enumerate(tables, start=1):
            observed, zones = comparable(figures, units, classes, notes)
            if not len(observed):
                continue
            labels = {zone: f"{zone} (table {number})" for zone in _clashes(zones, polygons)}
            if labels:
                notes.info(
                    "validation",
                    f"{figures.source}: zones whose codes stand for other land in another table "
                    f"are called {listing(labels.values(), most=3)}.",
                )
                observed, zones = observed.replace({"zone": labels}), zones.rename(index=labels)
            self._tables.append((observed, figures.groups, zones))
            polygons.append(zones)
        zones = pd.concat(polygons)
        self.zones = zones[~zones.index.duplicated()]
        self.groups = {name: own for table in tables for name, own in table.groups.items()}
        self.figures = _stacked([observed[["zone", "class"]] for observed, *_ in self._tables])

    def of(self, shares: pd.DataFrame) -> Validation:
        compared = [_compare(self._units, shares, *table, self.runner) for table in self._tables]
        return Validation(_stacked(compared, ["observed_ha", *ESTIMATES]))


def _stacked(tables: list[pd.DataFrame], numbers: Sequence[str] = ()) -> pd.DataFrame:
    none = pd.DataFrame({"zone": [], "class": []}, dtype=str)
    empty = none.assign(**dict.fromkeys(numbers, np.empty(0)))
    return pd.concat(tables or [empty], ignore_index=True)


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
    runner: Runner,
) -> pd.DataFrame:
    area, region = units.table["area_ha"].to_numpy(), pd.factorize(units.table["region"])[0]
    in_zones = units.fractions_in(zones, runner) @ sparse.diags_array(area)
    in_regions = sparse.csr_array((area, (region, np.arange(len(area)))))
    means = sparse.diags_array(1 / in_regions.sum(axis=1)) @ in_regions
    shares = shares if shares.index.equals(units.table.index) else shares.loc[units.table.index]
    allocated = scratch.times(in_zones, shares)
    by_area = in_zones @ (in_regions.T > 0) @ scratch.times(means, shares)
    zone = zones.index.get_indexer(observed["zone"])
    code, names = pd.factorize(observed["class"])
    counted = np.array([shares.columns.isin(groups.get(name, [name])) for name in names])[code]
    return observed[["zone", "class"]].assign(
        observed_ha=observed["area_ha"],
        allocated_ha=allocated[zone].sum(axis=1, where=counted),
        by_area_ha=by_area[zone].sum(axis=1, where=counted),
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


def _misplaced(observed: np.ndarray, estimate: np.ndarray) -> float:
    total = np.nansum(observed)
    return float(np.nansum(np.abs(estimate - observed)) / (2 * total)) if total > 0 else np.nan


def _scores(observed: np.ndarray, *estimates: np.ndarray) -> dict[str, float]:
    total = np.nansum(observed)
    spread = _mean((observed - _mean(observed)) ** 2)
    scores = {"observed_ha": total}
    for estimate, suffix in zip(estimates, ESTIMATES.values(), strict=True):
        error = estimate - observed
        squared = _mean(error**2)
        scores[f"misplaced{suffix}"] = _misplaced(observed, estimate)
        scores[f"r2{suffix}"] = 1 - squared / spread if spread > 0 else np.nan
        scores[f"mae_ha{suffix}"] = _mean(np.abs(error))
        scores[f"rmse_ha{suffix}"] = np.sqrt(squared)
    return scores


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return known.mean() if len(known) else np.nan
