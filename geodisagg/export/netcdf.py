"""Hectares and amounts on a grid, year by year, as a NetCDF file that follows CF."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from geodisagg import __version__
from geodisagg.errors import GeodisaggError, InputError
from geodisagg.export.aggregate import amounts_by_id, by_id, hectares_by_id
from geodisagg.export.cog import BLOCK
from geodisagg.export.colours import class_labels
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.dataframes import storable_names
from geodisagg.export.rasters import Regridding, raster_grid
from geodisagg.export.yields import amounts_by_class
from geodisagg.io.atomic import replacing
from geodisagg.units.grid import Grid

try:
    import netCDF4
    import xarray as xr
except ImportError as error:
    raise GeodisaggError(
        "NetCDF files and `to_xarray` need xarray and netCDF4, which come with geodisagg's extra "
        "'netcdf'. Run `pip install xarray netCDF4`, or rasterize to a .tif file."
    ) from error

MOST_GIGABYTES_IN_MEMORY = 4
_OWN_NAMES = ["area", "share", "crs", "class", "class_label", "time", "y", "x", "bounds"]
_OWN_NAMES += ["time_bounds", "y_bounds", "x_bounds"]
_CF_UNITS = re.compile(r"(10* )?(t|tonnes?|[kMGT]?g|Mt|h?L|m3|ha)")
"""Units that mean the same to UDUNITS as to a statistician. To it, kt is a knot."""


class _Variable(NamedTuple):
    """The hectares, or else a quantity's amounts, with a map for each of ``labels``.

    Those lie along ``axis``, which a quantity with one figure for each zone does not have.
    """

    name: str
    attributes: dict[str, str]
    axis: str | None
    labels: list[str]
    quantity: str | None = None

    def values(self, one: Contents) -> pd.DataFrame:
        """Units x labels. A class with no figure is missing, not zero."""
        table = hectares_by_id(one) if self.quantity is None else amounts_by_id(one, self.quantity)
        return table.reindex(columns=self.labels)


def write_netcdf(
    contents: Contents, path: Path, resolution: float | None = None, shares: bool = False
) -> None:
    """Write one block of one year at a time. With ``shares``, ``share`` stands for ``area``."""
    variables = _variables(contents, shares)
    grid = raster_grid(contents.footprints, resolution, _bands(contents, variables))
    with replacing(path) as draft:
        try:
            _coordinates(contents, grid, variables).to_netcdf(draft, engine="netcdf4")
            with netCDF4.Dataset(draft, "a") as file:
                _fill(file, contents, grid, variables)
        except RuntimeError as error:  # how netCDF4 reports a full disk
            raise OSError(str(error)) from error
    with suppress(OSError):  # a GIS would show the old file's statistics
        path.with_name(f"{path.name}.aux.xml").unlink()


def to_dataset(contents: Contents, resolution: float | None, shares: bool) -> "xr.Dataset":
    """What xarray reads from the file of `write_netcdf`, so that the two cannot differ."""
    bands = _bands(contents, _variables(contents, shares))
    grid = raster_grid(contents.footprints, resolution, bands)
    if (gigabytes := 4 * bands * grid.rows * grid.columns / 1e9) > MOST_GIGABYTES_IN_MEMORY:
        raise InputError(
            f"At a resolution of {grid.cell_metres:.4g} m, the dataset would take {gigabytes:,.1f} "
            "GB of memory. Give a coarser resolution, or rasterize to a .nc file, which "
            "`xarray.open_dataset` reads in parts."
        )
    with TemporaryDirectory() as folder:
        write_netcdf(contents, path := Path(folder, "result.nc"), resolution, shares)
        dataset = xr.load_dataset(path, engine="netcdf4", decode_coords="all")
    del dataset.encoding["source"]
    return dataset


def _bands(contents: Contents, variables: list[_Variable]) -> int:
    return sum(len(each.labels) for each in variables) * max(len(contents.years), 1)


def _variables(contents: Contents, shares: bool) -> list[_Variable]:
    classes, summed = list(contents.classes.index), {"cell_methods": "area: sum"}
    attributes = {"long_name": "area of the class", "units": "ha", **summed}
    if shares:
        attributes = {"long_name": "share of the cell's land", "units": "1"}
    variables = [_Variable("share" if shares else "area", attributes, "class", classes)]

    kinds = defaultdict(set)
    for one in contents._each_year():
        for quantity, kind, _ in amounts_by_class(one):
            kinds[quantity].add(kind)
    taken = list(_OWN_NAMES)
    for quantity, own in kinds.items():
        plain = re.sub(r"\W", "_", quantity.name, flags=re.ASCII)
        plain = plain if plain[:1].isalpha() else f"amount_{plain}"
        name, axis = storable_names([plain, f"{plain}_kind"], taken)
        taken += [name, axis]
        units = quantity.unit if _CF_UNITS.fullmatch(quantity.unit) else "1"
        attributes = {"long_name": quantity.title, "units": units, **summed}
        along = (None if own == {quantity.name} else axis), sorted(own)
        along = ("class", classes) if own <= set(classes) else along
        variables.append(_Variable(name, attributes, *along, quantity.name))
    return variables


def _fill(
    file: "netCDF4.Dataset", contents: Contents, grid: Grid, variables: list[_Variable]
) -> None:
    chunks = {"y": min(BLOCK, grid.rows), "x": min(BLOCK, grid.columns)}
    for variable in variables:
        axes = [
            axis for axis in ("time" if contents.years else None, variable.axis, "y", "x") if axis
        ]
        stored = file.createVariable(
            variable.name,
            "f4",
            axes,
            compression="zlib",
            complevel=2,
            chunksizes=[chunks.get(axis, 1) for axis in axes],
            fill_value=np.nan,
        )
        stored.setncatts(variable.attributes | {"grid_mapping": "crs"})
        if variable.axis:
            stored.coordinates = "class class_label" if variable.axis == "class" else variable.axis

    regridding, area = Regridding(contents.footprints), by_id(contents, contents._units["area_ha"])
    for place, one in enumerate(contents._each_year()):
        time = [place] if contents.years else []
        for variable in variables:
            values, per_hectare = variable.values(one), variable.name == "share"
            for window, bands in regridding.blocks(grid, values, area, per_hectare):
                block = bands if variable.axis else bands[0]
                file[variable.name][*time, ..., *window.toslices()] = block


def _coordinates(contents: Contents, grid: Grid, variables: list[_Variable]) -> "xr.Dataset":
    """All of the file but its maps."""
    crs, labels = CRS(grid.crs), class_labels(contents.classes)
    mapping = crs.to_cf() | {"GeoTransform": " ".join(map(str, grid.transform.to_gdal()))}
    dataset = xr.Dataset(
        {
            "crs": ((), np.int32(0), mapping),
            "class_label": ("class", list(labels.values()), {"long_name": "label of the class"}),
        },
        attrs={
            "Conventions": "CF-1.8",
            "title": contents.name,
            "source": f"geodisagg {__version__}",
            "history": "Disaggregated from regional statistics by geodisagg",
        },
    )
    texts = {each.axis: each.labels for each in variables if each.axis}
    for axis, names in texts.items():
        dataset[axis] = axis, list(map(str, names)), {"long_name": axis}
    for name in *texts, "class_label":  # CF allows text along an axis only as characters
        dataset[name].encoding = {"dtype": "S1"}

    def add_axis(name: str, at: np.ndarray, ends: np.ndarray, attributes: dict[str, str]) -> None:
        dataset[name] = name, at, attributes | {"bounds": f"{name}_bounds"}
        dataset[f"{name}_bounds"] = (name, "bounds"), ends
        for each in name, f"{name}_bounds":
            dataset[each].encoding = {"_FillValue": None}

    edges = grid.position(np.arange(grid.columns + 1.0), np.arange(grid.rows + 1.0))
    for name, along, attributes in zip("xy", edges, _axis_attributes(crs), strict=True):
        ends = np.column_stack([along[:-1], along[1:]])
        add_axis(name, ends.mean(axis=1), ends, attributes | {"axis": name.upper()})
    if contents.years:
        years = np.add.outer(contents.years, [0, 1]) - 1970
        days = years.astype("datetime64[Y]").astype("datetime64[D]").astype(float)
        time = {"standard_name": "time", "units": "days since 1970-01-01", "axis": "T"}
        add_axis("time", days[:, 0], days, time | {"calendar": "proleptic_gregorian"})
    return dataset


def _axis_attributes(crs: CRS) -> list[dict[str, str]]:
    """Of x and y. A grid has them in that order, whatever the order of its CRS."""
    if crs.is_geographic:
        names = {"longitude": "degrees_east", "latitude": "degrees_north"}
    else:
        metres = crs.axis_info[0].unit_conversion_factor
        units = "m" if metres == 1 else f"{metres} m"
        names = {f"projection_{axis}_coordinate": units for axis in "xy"}
    return [{"standard_name": name, "units": units} for name, units in names.items()]
