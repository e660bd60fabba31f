"""The result of a run, and its file."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from geodisagg.errors import InputError, counted, listing
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.result_file import read_geopackage, write_geopackage
from geodisagg.io.atomic import make_folder
from geodisagg.priors.curves import select_curve
from geodisagg.reconciliation.frames import describe_balance
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.draws import draws
from geodisagg.uncertainty.intervals import intervals
from geodisagg.validation.compare import Validation

if TYPE_CHECKING:
    from folium import Map
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes


class Result(Contents):
    """The units with their shares, and the tables that show how they came about.

    See `geodisagg.export.contents.Contents` for the attributes.
    """

    def summary(self) -> str:
        """A few lines on the size of the result, how it meets the totals, and how it validates."""
        units, used = self.units, self.points["dropped"].isna().sum()
        lines = [
            f"{self.name}: {counted(len(units), 'unit')} on {units['area_ha'].sum():,.0f} ha, "
            f"{counted(len(self.regions), 'region')}, {len(self.classes)} classes, "
            f"{counted(used, 'point')}."
        ]
        if len(self.balance):
            lines.append(describe_balance(self.balance))
        validation = Validation(self.validation)
        if len(self.validation) and pd.notna(validation.misplaced):
            zones = counted(self.validation["zone"].nunique(), "validation zone")
            lines.append(
                f"Misplaced share in {zones}: "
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
        from geodisagg.export.plotting.static import plot_curve

        place = [region, None if cover is None else f"cover {cover}"]
        title = ", ".join(str(part) for part in place if part is not None)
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
        return intervals(self.shares, area, conditions, self.sd, level)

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
        return draws(self.shares, area, conditions, self.sd, n, seed)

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

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Map a class's share, such as ``"OLIV"``, or any column of `units`.

        By default, the dominant class.
        """
        from geodisagg.export.plotting.static import plot_map

        return plot_map(self, name, ax)

    def explore(self, name: str | None = None) -> "Map":
        """The map of `plot`, to pan, zoom and query in a notebook. Needs the extra ``notebook``."""
        from geodisagg.export.plotting.interactive import explore_map

        return explore_map(self, name)

    def _repr_html_(self) -> str:
        from geodisagg.export.report import summary_html

        return summary_html(self, self.summary())

    def aggregate(
        self,
        zones: "str | PathLike[str] | GeoDataFrame",
        id: str,
        *,
        layer: str | None = None,
        where: str | None = None,
    ) -> pd.DataFrame:
        """The hectares of each class in any polygons, such as catchments or municipalities.

        Parameters
        ----------
        zones : path or GeoDataFrame
            Polygons in any CRS. Those that share an id are one zone.
        id : str
            The field that names the zones.
        layer, where : str, optional
            The layer of the file, and an OGR SQL condition that selects polygons.

        Returns
        -------
        DataFrame
            Zones x classes. ``attrs["notes"]`` says what land lies outside the zones or the result.
        """
        from geodisagg.export.aggregate import aggregate

        if isinstance(zones, pd.Series):
            raise InputError("zones needs a field of ids. Give a GeoDataFrame, not a GeoSeries.")
        source = zones if isinstance(zones, pd.DataFrame) else Path(zones)
        return aggregate(self, source, id, layer, where)

    def rasterize(
        self, path: str | PathLike[str], *, resolution: float | None = None, shares: bool = False
    ) -> None:
        """Write a cloud-optimised GeoTIFF with one named band per class.

        Parameters
        ----------
        path : path
        resolution : float, optional
            The side of a cell in metres. By default, that of the units' grid.
        shares : bool
            Write each class's fraction of a cell's land, in place of its hectares.
        """
        from geodisagg.export.rasters import write_geotiff

        write_geotiff(self, Path(path), resolution, shares)

    def to_parquet(self, path: str | PathLike[str]) -> None:
        """Write `units` as GeoParquet."""
        from geodisagg.export.tables import write_parquet

        write_parquet(self, Path(path))

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a long table, with a row for each unit and class."""
        from geodisagg.export.tables import write_long_csv

        write_long_csv(self, Path(path))

    def to_report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file that works offline."""
        from geodisagg.export.report import write_report

        write_report(self, self.summary(), Path(path))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write what ``geodisagg run`` does: result.gpkg, its QGIS project and report.html."""
        from geodisagg.export.qgis.project import write_project

        folder = make_folder(Path(folder))
        self.to_geopackage(folder / "result.gpkg")
        write_project(self, folder / "result.gpkg")
        self.to_report(folder / "report.html")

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
