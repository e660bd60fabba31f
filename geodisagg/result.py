"""The result of a run, and its file."""

from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner, open_runner
from geodisagg.errors import InputError, counted
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.result_file import REMEDY, read_geopackage, write_geopackage
from geodisagg.export.years import rows_of
from geodisagg.priors.curves import select_curve
from geodisagg.quantities.tables import describe_validation
from geodisagg.reconciliation.frames import describe_balance
from geodisagg.uncertainty.draws import draws
from geodisagg.validation.compare import Validation

if TYPE_CHECKING:
    from folium import Map
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from xarray import Dataset

    from geodisagg.projection.result import Projection


class Result(Contents):
    """The units with their shares, and the tables that show how they were estimated.

    `geodisagg.run` and `geodisagg.load` return one. Areas are hectares on the ground.

    If the study has ``years``, ``result[2016]`` is the result of one of them. The whole series has
    the last year in ``units``, and so in its shares, maps and draws. Its other tables hold all
    years, with a column ``year``.

    Attributes
    ----------
    name : str
        The study's name.
    units : geopandas.GeoDataFrame
        Indexed by unit id: ``unit_id``, ``region``, ``cover``, ``area_ha``, a column for each
        layer, ``dominant``, and for each class ``share_X``, ``prior_X`` and ``sd_X``. A plain
        DataFrame if the study has ``polygons = false``.
    shares, prior, sd : pandas.DataFrame
        Units x classes: the reconciled shares, the prior shares and the standard deviations.
    amounts : pandas.DataFrame
        The study's quantities by unit, year and class.
    classes : pandas.DataFrame
        Indexed by class: ``label``, ``group`` and ``colour``. With ``[cropping]``, also
        ``season``, ``intensity`` and ``permanent``.
    layers : list of str
        The columns of `units` that come from layers.
    balance : pandas.DataFrame
        A row for each total, with its ``zone``, ``class``, ``target_ha`` and ``allocated_ha``.
        A total that is unknown has no target, and is marked as ``estimated``.
    regions : geopandas.GeoDataFrame
        The regions, with their area and their counts of units and points.
    points : geopandas.GeoDataFrame
        The survey points. ``dropped`` gives the reason why a point was not used.
    coefficients : pandas.DataFrame
        The fitted coefficients of the prior.
    validation : pandas.DataFrame
        ``zone``, ``class``, ``observed_ha``, ``allocated_ha`` and ``by_area_ha``. It is empty if
        the study has no validation figures.
    tables : dict of pandas.DataFrame
        Further tables by name, such as ``covers``, ``curves`` and ``scores``.
    notes : list of Note
        What the run dropped, filled, relaxed or fell back on, as ``level``, ``stage`` and ``text``.
    settings : dict
        The study's settings, as JSON values.
    checksums : dict of str
        The SHA-256 of each input, by its key in the study.
    footprints : Footprints
        The grid cells of each unit, which maps, `aggregate` and `rasterize` use.
    conditions : Conditions or None
        The bounds and the land that each total counts, which `intervals` and `draws` use.

    Examples
    --------
    >>> import geodisagg as gd
    >>> result = gd.run("sample_data/study.toml")
    >>> result.name, result.layers
    ('Synthetic sample', ['elevation', 'slope', 'rainfall', 'clay'])
    >>> gaps = result.balance["allocated_ha"] - result.balance["target_ha"]
    >>> print(gaps.abs().max() < 0.01)
    True
    """

    def summary(self) -> str:
        """Describe the result's size, how it meets the totals, and how it validates.

        Returns
        -------
        str
            The lines that ``geodisagg run`` prints.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> print(result.summary())
        Synthetic sample: ... units on ... ha, 5 regions, 11 classes, ... points.
        ...
        Misplaced share in 30 validation zones: ...
        """
        units, used = self._units, self.points["dropped"].isna().sum()
        lines = [
            f"{self.name}: {counted(len(units), 'unit')} on {units['area_ha'].sum():,.0f} ha, "
            f"{counted(len(self.regions), 'region')}, {len(self.classes)} classes, "
            f"{counted(used, 'point')}{self._span}."
        ]
        if len(self.balance):
            lines.append(describe_balance(self.balance))
        for year in self.years if self.series else (None,):
            rows = self.validation if year is None else rows_of(self.validation, year)
            if len(rows) and pd.notna((found := Validation(rows)).misplaced):
                zones = counted(rows["zone"].nunique(), "validation zone")
                lines.append(
                    f"Misplaced share in {zones}{f' in {year}' if year else ''}: "
                    f"{found.misplaced:.3f} (by area alone: {found.misplaced_by_area:.3f})."
                )
        return "\n".join(lines + describe_validation(self.tables))

    def response(
        self, layer: str, region: str | None = None, cover: int | str | None = None
    ) -> pd.DataFrame:
        """The prior shares of a typical unit as one layer varies and the others are held fixed.

        Parameters
        ----------
        layer : str
            A numeric layer.
        region : str, optional
            The region. By default, the average over all regions, weighted by area.
        cover : int or str, optional
            The cover's code. By default, the average over the main crop covers, weighted by area.

        Returns
        -------
        pandas.DataFrame
            The layer's values x classes.

        Raises
        ------
        InputError
            If the prior has no curve for this layer, region and cover.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> curve = result.response("elevation", region="SYN1")
        >>> curve.index.name, list(curve.columns) == list(result.classes.index)
        ('elevation', True)
        >>> print(curve.sum(axis="columns").round(6).unique())
        [1.]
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
        """Plot `response` as stacked shares, like Figures 5 to 7 of Kempen et al. (2005).

        Parameters
        ----------
        layer : str
            A numeric layer.
        region : str, optional
            The region. By default, the average over all regions, weighted by area.
        cover : int or str, optional
            The cover's code. By default, the average over the main crop covers, weighted by area.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. ``ax.figure.savefig`` writes the picture.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> ax = result.plot_response("elevation")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('elevation', 'Share of the land')
        """
        from geodisagg.export.plotting.static import plot_curve

        place = [region, None if cover is None else f"cover {cover}"]
        title = ", ".join(str(part) for part in place if part is not None)
        return plot_curve(self.response(layer, region, cover), self.classes, title, ax)

    def intervals(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The range in which each true share lies with a given probability.

        Parameters
        ----------
        level : float, default 0.9
            The probability, between 0 and 1.

        Returns
        -------
        lower, upper : pandas.DataFrame
            Units x classes. The interval includes both ends, and contains the reconciled share.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> lower, upper = result.intervals(0.9)
        >>> print(((lower <= result.shares) & (result.shares <= upper)).all(axis=None))
        True
        """
        with open_runner(None, None) as runner:
            return self._study_map().intervals(level, runner)

    def draws(self, n: int, seed: int = 0) -> Iterator[pd.DataFrame]:
        """Simulate possible maps, which scatter around `shares` by about `sd`.

        Neighbouring units err alike, so that sums over districts vary as much as they should.

        Parameters
        ----------
        n : int
            The number of draws. Each is computed when the iterator reaches it.
        seed : int, default 0
            The same seed gives the same draws, and a larger `n` only adds to them.

        Returns
        -------
        iterator of pandas.DataFrame
            Units x classes. Each row adds up as in `shares` and keeps within the bounds. Each draw
            meets every exact total. A total with a standard error varies from draw to draw.
            ``attrs["notes"]`` tells if the shared error has only its default size.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> area = result.units["area_ha"]
        >>> [round(draw["OLIV"] @ area) for draw in result.draws(3)]  # the total, every time
        [31740, 31740, 31740]
        """
        notes = Notes()
        with open_runner(None, None) as runner:
            maps = draws(self._map_error(notes), n, seed, runner)
        return map(partial(_with_notes, notes=notes), maps)

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Map a class's share, or any column of `units`.

        Parameters
        ----------
        name : str, optional
            A class, by name or label, or any column of `units`. By default, the dominant class.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. ``ax.figure.savefig`` writes the picture.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.plot().get_title("left")
        'Dominant class'
        >>> result.plot("OLIV").figure.savefig("olives.png")
        """
        from geodisagg.export.plotting.static import plot_map

        return plot_map(self, name, ax)

    def explore(self, name: str | None = None) -> "Map":
        """The map of `plot`, to pan, zoom and query in a notebook.

        Parameters
        ----------
        name : str, optional
            A class, by name or label, or any column of `units`. By default, the dominant class.

        Returns
        -------
        folium.Map
            Polygons with tooltips, or an image if the units are too many for a browser.

        Raises
        ------
        GeodisaggError
            If folium is not installed. It comes with the extra ``notebook``.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.explore("OLIV").save("olives.html")
        """
        from geodisagg.export.plotting.interactive import explore_map

        return explore_map(self, name)

    def _repr_html_(self) -> str:
        from geodisagg.export.report import summary_html

        return summary_html(self._last, self.summary())

    def aggregate(
        self,
        zones: "str | PathLike[str] | GeoDataFrame",
        id: str,
        *,
        layer: str | None = None,
        where: str | None = None,
        interval: float | None = None,
        quantity: str | None = None,
    ) -> pd.DataFrame:
        """Sum the hectares of each class in any polygons, such as catchments.

        A unit's shares are taken to hold evenly across it.

        Parameters
        ----------
        zones : str, Path or geopandas.GeoDataFrame
            Polygons in any CRS. Those that share an id are one zone.
        id : str
            The field that names the zones.
        layer : str, optional
            The layer of a file that has several.
        where : str, optional
            An OGR SQL condition that selects polygons.
        interval : float, optional
            A probability, such as 0.9, with which the true hectares lie in the range to give.
        quantity : str, optional
            One of the study's quantities, to sum in place of hectares.

        Returns
        -------
        pandas.DataFrame
            Zones x classes, NaN for a zone that holds none of the result's land. ``attrs["notes"]``
            reports such zones, overlaps, and land that lies in no zone. With `interval`, a row for
            each zone and class: the zone under the name of `id`, ``class``, ``area_ha``, ``low_ha``
            and ``high_ha``. With `quantity`, such rows with ``amount``. A series gives all its
            years, with a column ``year``.

        Raises
        ------
        InputError
            If the zones cannot be read, or none of them overlaps the result.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> hectares = result.aggregate("sample_data/districts.geojson", "id")
        >>> list(hectares.index[:3])
        ['SYN1A', 'SYN1B', 'SYN1C']
        >>> round(hectares["OLIV"].sum())  # the districts fill the regions, so this is the total
        31740
        >>> table = result.aggregate("sample_data/districts.geojson", "id", interval=0.9)
        >>> list(table.columns)
        ['id', 'class', 'area_ha', 'low_ha', 'high_ha']
        """
        from geodisagg.export.aggregate import aggregate

        if isinstance(zones, pd.Series):
            raise InputError("zones needs a field of ids. Give a GeoDataFrame, not a GeoSeries.")
        source = zones if isinstance(zones, pd.DataFrame) else Path(zones)
        return aggregate(self, source, id, layer, where, interval, quantity=quantity)

    def rasterize(
        self, path: str | PathLike[str], *, resolution: float | None = None, shares: bool = False
    ) -> None:
        """Write a cloud-optimised GeoTIFF with a named band for each class, or a NetCDF file.

        A cell holds the class's hectares, or NaN where the result has no land. A name that ends in
        ``.nc`` gives the dataset of `to_xarray`, with all years and quantities.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced only once the new one is complete.
        resolution : float, optional
            The side of a cell in metres. By default, that of the units' grid.
        shares : bool, default False
            Write each class's fraction of a cell's land instead of its hectares.

        Raises
        ------
        InputError
            If the resolution is not positive, or so fine that the raster would be too large.
        OutputError
            If the file cannot be written. An existing file is then unchanged.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.rasterize("hectares.tif", resolution=1000)
        >>> import rasterio
        >>> with rasterio.open("hectares.tif") as raster:
        ...     print(raster.res, raster.descriptions[-1])
        (1000.0, 1000.0) OTHER
        """
        if Path(path).suffix.lower() == ".nc":
            from geodisagg.export.netcdf import write_netcdf

            write_netcdf(self, Path(path), resolution, shares)
        else:
            from geodisagg.export.rasters import write_geotiff

            write_geotiff(self, Path(path), resolution, shares)

    def to_xarray(self, resolution: float | None = None, *, shares: bool = False) -> "Dataset":
        """The hectares and amounts of all years on a grid, following the CF conventions.

        Parameters
        ----------
        resolution : float, optional
            The side of a cell in metres. By default, that of the units' grid.
        shares : bool, default False
            Give ``share``, each class's fraction of a cell's land, instead of ``area``.

        Returns
        -------
        xarray.Dataset
            ``area`` in hectares by ``time``, ``class``, ``y`` and ``x``, and a variable for each
            quantity. A cell without land is NaN. A result without years has no ``time``.

        Raises
        ------
        GeodisaggError
            If xarray or netCDF4 is not installed. They come with the extra ``netcdf``.
        InputError
            If the resolution is not positive, or so fine that the dataset would exceed 4 GB.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> area = result.to_xarray(resolution=1000)["area"]
        >>> area.dims
        ('class', 'y', 'x')
        >>> round(area.loc["OLIV"].sum().item())  # as in region_totals.csv
        31740
        """
        from geodisagg.export.netcdf import to_dataset

        return to_dataset(self, resolution, shares)

    def to_parquet(self, path: str | PathLike[str]) -> None:
        """Write `units` as GeoParquet, or as plain Parquet if they have no polygons.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OutputError
            If the file cannot be written. An existing file is then unchanged.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.to_parquet("units.parquet")
        >>> import geopandas as gpd
        >>> list(gpd.read_parquet("units.parquet").columns[:4])
        ['unit_id', 'region', 'cover', 'area_ha']
        """
        from geodisagg.export.tables import write_parquet

        write_parquet(self, Path(path))

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a long table, with a row for each unit and class, and in a series for each year.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OutputError
            If the file cannot be written. An existing file is then unchanged.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.to_csv("units.csv")
        >>> import pandas as pd
        >>> list(pd.read_csv("units.csv").columns)
        ['unit_id', 'region', 'cover', 'class', 'share', 'area_ha', 'sd', 'prior']
        """
        from geodisagg.export.tables import write_long_csv

        write_long_csv(self, Path(path))

    def to_report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file with maps, totals, validation and notes.

        It holds its own pictures, and so works offline.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OutputError
            If the file cannot be written. An existing file is then unchanged.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.to_report("report.html")
        """
        from geodisagg.export.report import write_report

        write_report(self, self.summary(), Path(path))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the GeoPackage, its QGIS project and the report, as ``geodisagg run`` does.

        Parameters
        ----------
        folder : str or Path
            Where to write. It is created if it does not exist.

        Raises
        ------
        OutputError
            If a file cannot be written. The earlier files are then all unchanged.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.save("out")
        >>> import os
        >>> sorted(os.listdir("out"))
        ['report.html', 'result.gpkg', 'result.qgz']
        """
        with open_runner(None, None) as runner:
            self._save(Path(folder), runner)

    def _save(self, folder: Path, runner: Runner) -> list[str]:
        """Returns the names of the files, with the GeoPackage first."""
        from geodisagg.export.folder import write_folder

        return write_folder(self, self.to_report, folder, runner)

    def to_geopackage(self, path: str | PathLike[str]) -> None:
        """Write everything to one GeoPackage, styled for QGIS. `geodisagg.load` reads it back.

        Units without polygons also get a GeoTIFF of their ids beside it.

        Parameters
        ----------
        path : str or Path
            A .gpkg file. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OutputError
            If the file cannot be written. An existing file is then unchanged.

        Examples
        --------
        >>> import geodisagg as gd
        >>> result = gd.run("sample_data/study.toml")
        >>> result.to_geopackage("result.gpkg")
        >>> import geopandas as gpd
        >>> list(gpd.list_layers("result.gpkg")["name"][:3])
        ['units', 'regions', 'points']
        """
        write_geopackage(self, Path(path))


def _with_notes(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    table.attrs["notes"] = notes
    return table


def load(path: str | PathLike[str]) -> "Result | Projection":
    """Read a result file or a projection file of this or any earlier release.

    Parameters
    ----------
    path : str or Path
        A GeoPackage written by ``geodisagg run``, `Result.to_geopackage` or
        `Projection.to_geopackage`.

    Returns
    -------
    Result or Projection
        Equal to the one that was written in values, names and dtypes.

    Raises
    ------
    InputError
        If the file is neither, is damaged, or has a newer format than this release reads.

    Examples
    --------
    >>> import geodisagg as gd
    >>> result = gd.run("sample_data/study.toml")
    >>> result.to_geopackage("result.gpkg")
    >>> gd.load("result.gpkg").shares.equals(result.shares)
    True
    """
    from geodisagg.projection.file import holds_projection, read_projection
    from geodisagg.projection.result import Projection

    if holds_projection(Path(path)):
        return Projection(**read_projection(Path(path)))
    return load_result(Path(path))


def load_result(path: Path) -> Result:
    """`load`, where a projection will not do."""
    from geodisagg.projection.file import holds_projection

    if holds_projection(path):
        raise InputError(f"{path} holds a projection, not the result of a study. {REMEDY}")
    return Result(**vars(read_geopackage(path)))
