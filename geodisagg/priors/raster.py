"""A raster with one band per class as the prior."""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import rasterio

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER, Crs, Files, describe
from geodisagg.errors import InputError, listing
from geodisagg.io import scratch
from geodisagg.io.rasters import Raster, open_raster
from geodisagg.priors.interface import Evidence, Prior, PriorModel, ResultLoader
from geodisagg.priors.mapped import fill_land, mapped_prior, match_classes
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid
from geodisagg.units.maps import RasterMap
from geodisagg.units.zonal import area_means

_FULL = 1.02
"""A share that rounding can explain."""


class RasterModel(PriorModel):
    """The ``[prior]`` table for ``model = "raster"``.

    ``bands`` lists the classes in the order of the bands, or gives each class its band.
    """

    model: Literal["raster"] = "raster"
    path: Files
    variable: str | None = None
    bands: list[str] | dict[str, int | str] | None = None
    unit: Literal["share", "percent", "ha"] | None = None
    crs: Crs | None = None
    nodata: float | None = None

    def mapped_classes(self, load_result: ResultLoader) -> list[str]:
        return list(_open_bands(self))

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        """Give each unit the mean of the raster on its land."""
        source, units, footprints = describe(self.path), evidence.units, evidence.footprints
        bands = _open_bands(self)
        classes = match_classes(bands, evidence.classes, source, notes)
        means, covered = _unit_means(bands, footprints, units.index, runner)
        if OTHER in map(str.upper, bands):  # the bands account for all land, whatever their unit
            told = scratch.row_sums(means, means.columns) > 0
            covered = scratch.map_columns(lambda part: part * told, covered, units.index)
            shares = fill_land(means, covered, units, source, notes)
        else:
            unit = self.unit or _guess_unit(means, source, notes)
            whole = {"share": 1, "percent": 100}.get(unit) or _cell_hectares(
                next(iter(bands.values())), units, footprints.grid.metric_crs
            )
            means = scratch.map_columns(lambda own: own / whole, means, units.index)
            _refuse_overfull(means, unit, source)
            shares = fill_land(means, covered, units, source, notes)
            shares, classes = _with_rest(shares, units["area_ha"], source, notes), [*classes, OTHER]
        used = scratch.row_sums(shares, shares.columns)
        shares = scratch.map_columns(lambda own: own / used, shares, units.index)
        return mapped_prior(shares, classes, evidence, source, notes)


def _open_bands(settings: RasterModel) -> dict[str, Raster]:
    """Check the header, and find each class's band."""

    def open_band(band: int | str) -> Raster:
        return open_raster(
            settings.path,
            band=band,
            variable=settings.variable,
            crs=settings.crs,
            nodata=settings.nodata,
        )

    first = open_band(1)
    bands = settings.bands
    if not (bands and isinstance(bands, dict)):
        bands = _numbered(first, list(bands or []))
    return {name: open_band(band) for name, band in bands.items()}


def _numbered(raster: Raster, given: list[str]) -> dict[str, int | str]:
    with rasterio.open(raster.sheets[0].dataset) as file:
        names, count = given or list(filter(None, file.descriptions)), file.count
    if not len(names) == len(set(names)) == count:
        raise InputError(
            f"{raster.name} needs a different class for each of its {count} bands, but has "
            f'[{listing(names)}]. Name them under [prior], such as bands = ["SWHE", "MAIZ"].'
        )
    return {name: number for number, name in enumerate(names, start=1)}


def _unit_means(
    bands: dict[str, Raster], footprints: Footprints, unit_ids: pd.Index, runner: Runner
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each band's mean in each unit, or zero, and the part of the unit for which it has data."""
    means, covered = (scratch.Filling(unit_ids, list(bands)) for _ in range(2))
    if footprints.shapes is not None:
        shapes = footprints.shapes.iloc[unit_ids - 1]
        for column, (name, raster) in enumerate(bands.items()):
            mean, part = area_means(RasterMap(raster, False), shapes, footprints.grid)
            _refuse_negative(mean, raster, name)
            means.values[:, column], covered.values[:, column] = np.nan_to_num(mean).clip(0), part
            scratch.release()
        return means.table, covered.table

    position = unit_ids.get_indexer(pd.RangeIndex(footprints.last_id + 1)).astype(np.int32)
    windows, land = list(footprints.grid.windows()), np.zeros(len(unit_ids))
    tasks = ((position[footprints.paint(one)], footprints.grid.part(one)) for one in windows)
    summed = runner.for_tasks(len(windows)).in_order(partial(_window_sums, bands), tasks)
    for rows, hectares, sums, known in summed:
        land[rows] += hectares
        means.values[rows] += sums
        covered.values[rows] += known
        scratch.release()
    for sums, known in zip(means.values.T, covered.values.T, strict=True):
        sums /= np.where(known > 0, known, 1)
        known /= np.where(land > 0, land, 1)
        scratch.release()
    return means.table, covered.table


def _window_sums(
    bands: dict[str, Raster], task: tuple[np.ndarray, Grid]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A window's units and their hectares; and by band, their sums and their hectares with data."""
    positions, grid = task
    inside = positions >= 0
    (unit, rows), area = pd.factorize(positions[inside]), grid.cell_hectares()[inside]
    sums, known = np.zeros((2, len(rows), len(bands)))
    for number, (name, raster) in enumerate(bands.items() if len(rows) else ()):
        values = RasterMap(raster, categorical=False).on(grid)[inside]
        _refuse_negative(values, raster, name)
        sums[:, number] = np.bincount(unit, area * np.nan_to_num(values).clip(0))
        known[:, number] = np.bincount(unit, area * ~np.isnan(values))
    return rows, np.bincount(unit, area), sums, known


def _refuse_negative(values: np.ndarray, raster: Raster, name: str) -> None:
    if (values < -1e-6).any():
        raise InputError(
            f"{raster.name} holds {np.nanmin(values):g} for {name}, but an area "
            "cannot be negative. If it means no data, set `nodata` under [prior]."
        )


def _largest(table: pd.DataFrame) -> pd.Series:
    return pd.Series(list(map(np.max, scratch.each_column(table))), table.columns)


def _guess_unit(means: pd.DataFrame, source: str, notes: Notes) -> str:
    if _largest(means).max() <= _FULL:
        notes.info("prior", f"{source} is read as shares. If it is not, set `unit` under [prior].")
        return "share"
    notes.warn("prior", f"{source} is read as hectares per cell. To confirm it, set `unit`.")
    return "ha"


def _cell_hectares(raster: Raster, units: pd.DataFrame, metric_crs: str) -> np.ndarray:
    """The true area of the raster's cells where each unit lies."""
    x, y = units["x"].to_numpy(), units["y"].to_numpy()
    column, row = raster.place(*ground.transformer(metric_crs, raster.crs).transform(x, y))
    project = ground.transformer(raster.crs, ground.equal_area_crs(metric_crs, x.mean(), y.mean()))

    def span(columns: float, rows: float) -> np.ndarray:
        end = project.transform(*raster.position(column + columns, row + rows))
        return np.subtract(end, project.transform(*raster.position(column - columns, row - rows)))

    across, down = span(0.5, 0), span(0, 0.5)
    return np.abs(across[0] * down[1] - across[1] * down[0]) / ground.SQUARE_METRES_PER_HECTARE


def _refuse_overfull(shares: pd.DataFrame, unit: str, source: str) -> None:
    largest = _largest(shares)
    if largest.max() > 2:  # double cropping stays below that
        raise InputError(
            f"With unit = '{unit}', {source} puts {largest.idxmax()} on {largest.max():.0%} of "
            "some land. Set `unit` (share, percent or ha) or `nodata` under [prior]."
        )


def _with_rest(shares: pd.DataFrame, area: pd.Series, source: str, notes: Notes) -> pd.DataFrame:
    used = pd.Series(scratch.row_sums(shares, shares.columns), shares.index)
    if overfull := area[used > _FULL].sum():
        notes.warn("prior", f"{source} more than fills {overfull:,.0f} ha, and is scaled to fit.")
    columns = dict(shares.items()) | {OTHER: (1 - used).clip(lower=0)}
    return scratch.side_by_side(columns, columns)
