"""The   result oorun, and  orom collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage import read_geopackage, write_geopackage
from geodisagg.priors.curves import select_curve
from geodisagg.reconciliation.uncertainty import tables as uncertainty
from geodisagg.reconciliation.uncertainty.conditions import Conditions
from geodisagg.validation.scores import Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(Contents):
    """The units with their shares, and the tables that show how they came about.

    See `geodisagg.export.contents.Contents` for the attributes.
    """

    def summary(self) -> str:
        """A few lines on the size of the result, how it meets the totals, and how it validates."""
        used = self.points["dropped"].isna().sum()
        lines = [
            f"{self.name}: {len(self.units):,} units on {self.units['area_ha'].sum():,.0f} ha, "
            f"{len(self.regions):,} regions, {len(self.classes)} classes, {used:,} points."
        ]
        if len(self.balance):
            gap = (self.balance["allocated_ha"] - self.balance["target_ha"]).abs().max()
            lines.append(f"{len(self.balance):,} totals, all met within {gap:,.2f} ha.")
        if len(self.validation):
            validation = Validation(self.validation)
            lines.append(
                f"Misplaced share in {self.validation['zone'].nunique():,} validation zones: "
                f"{validation.misplaced:.3f} (by area alone: {validation.misplaced_by_area:.3f})."
            )
        return "\n".join(lines)

    def response(
        self, layer: str, region: str | None = None, cover: int | str | None = None
    ) -> pd.DataFrame:
        """The prior shares of a typical unit as one layer varies and the others stay.

        Parameters
        ----------
        layer : str
            A numeric layer.
        region, cover : optional
            By default, the average by area of every region's main crop covers.

        Returns
        -------
        DataFrame
            The layer's values x classes.
        """
        return select_curve(self.tables.get("curves", pd.DataFrame()), layer, region, cover)

    def plot_response(
        self,
        layer: str,
        region: str | None = None,
        cover: int | str | None = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot `response` as stacked shares, like Figures 5 to 7 of Kempen et al. (2005)."""
        from geodisagg.export.plots import plot_curve

        title = ", ".join(filter(None, [region, "" if cover is None else f"cover {cover}"]))
        return plot_curve(self.response(layer, region, cover), self.classes, title, ax)

    def intervals(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The range in which each true share lies with a given probability.

        Parameters
        ----------
        level : float
            The probability, between 0 and 1.

        Returns
        -------
        lower, upper : DataFrame
            Units x classes. Both ends belong to the interval, and it holds the reconciled share.
        """
        area, conditions = self.units["area_ha"], self._checked_conditions()
        return uncertainty.intervals(self.shares, area, conditions, self.sd, level)

    def draws(self, n: int, seed: int = 0) -> Iterator[pd.DataFrame]:
        """Possible maps, scattered around `shares` by about `sd`.

        Parameters
        ----------
        n : int
            The number of draws. Each is made when it is asked for.
        seed : int
            The same seed gives the same draws, and a larger `n` only adds to them.

        Returns
        -------
        iterator of DataFrame
            Units x classes. Each adds up to one, keeps within the bounds and meets every exact
            total. A total with a standard error varies from draw to draw.
        """
        area, conditions = self.units["area_ha"], self._checked_conditions()
        return uncertainty.draws(self.shares, area, conditions, self.sd, n, seed)

    def _checked_conditions(self) -> Conditions:
        if self.conditions is None:
            raise InputError(
                "This result lacks the record of its totals and bounds (the table "
                "geodisagg_conditions), which intervals and draws need. Run the study again."
            )
        if len(changed := self.units.index.symmetric_difference(self.conditions.unit_ids)):
            raise InputError(
                f"The units {listing(changed)} were removed or added after the run. Take intervals "
                "and draws from the whole result, and select units from those."
            )
        return self.conditions

    def to_geopackage(self, path: str | PathLike[str]) -> None:
        """Write everything to one GeoPackage, styled for QGIS.

        Parameters
        ----------
        path : path
            The file to write. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OutputError
            If the file cannot be written. An existing file is then still whole.
        """
        write_geopackage(self, Path(path))


def load(path: str | PathLike[str]) -> Result:
    """Read a result file.

    Parameters
    ----------
    path : path
        A GeoPackage written by ``geodisagg run`` or `Result.to_geopackage`.

    Returns
    -------
    Result
        Equal to the one that was written in values, names and dtypes.

    Raises
    ------
    InputError
        If the file is no result, is damaged, or has a newer format than this release reads.
    """
    return Result(**vars(read_geopackage(Path(path))))
