"""A raster with one band per class as the prior."""

from typing import Literal

import numpy as np
import pandas as pd
import rasterio

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER, Crs, Files, describe
from geodisagg.errors import InputError, listing
from geodisagg.io.rasters import Raster, open_raster
from geodisagg.priors.interface import Evidence, Prior, PriorModel, ResultLoader
from geodisagg.priors.mapped import fill_land, mapped_prior, match_classes
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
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
        means, covered = _unit_means(bands, footprints, units.index)
        if OTHER in map(str.upper, bands):  # the bands account for all land, whatever their unit
            covered = covered.mul(means.sum(axis="columns") > 0, axis="index")
            shares = fill_land(means, covered, units, source, notes).set_axis(
                classes, axis="columns"
            )
        else:
            unit = self.unit or _guess_unit(means, source, notes)
            whole = {"share": 1, "percent": 100}.get(unit) or _cell_hectares(
                next(iter(bands.values())), units, footprints.grid.metric_crs
            )
            means = means.div(whole, axis="index")
            _refuse_overfull(means, unit, source)
            shares = fill_land(means, covered, units, source, notes).set_axis(
                classes, axis="columns"
            )
            shares = _with_rest(shares, units["area_ha"], source, notes)
        shares = shares.div(shares.sum(axis="columns"), axis="index")
        return mapped_prior(shares, evidence, source, notes)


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
    bands: dict[str, Raster], footprints: Footprints, unit_ids: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each band's mean in each unit, and the fraction of the unit for which it has data."""
    if footprints.shapes is not None:
        shapes, means, parts = footprints.shapes.iloc[unit_ids - 1], {}, {}
        for name, raster in bands.items():
            mean, parts[name] = area_means(RasterMap(raster, False), shapes, footprints.grid)
            _refuse_negative(mean, raster, name)
            means[name] = mean.clip(0)
        return pd.DataFrame(means, unit_ids), pd.DataFrame(parts, unit_ids)
    size = footprints.runs[:, 3].max() + 1
    sums, known, whole = np.zeros((size, len(bands))), np.zeros((size, len(bands))), np.zeros(size)
    for window in footprints.grid.windows():
        ids, part = footprints.paint(window), footprints.grid.part(window)
        inside = np.isin(ids, unit_ids)
        if not inside.any():
            continue
        unit, area = ids[inside], part.cell_hectares()[inside]
        whole += np.bincount(unit, area, size)
        for number, (name, raster) in enumerate(bands.items()):
            values = RasterMap(raster, categorical=False).on(part)[inside]
            _refuse_negative(values, raster, name)
            sums[:, number] += np.bincount(unit, area * np.nan_to_num(values).clip(0), size)
            known[:, number] += np.bincount(unit, area * ~np.isnan(values), size)
    total, covered = (pd.DataFrame(a, columns=list(bands)).loc[unit_ids] for a in (sums, known))
    return total / covered, covered.div(whole[unit_ids], axis="index").fillna(0)


def _refuse_negative(values: np.ndarray, raster: Raster, name: str) -> None:
    if (values < -1e-6).any():
        raise InputError(
            f"{raster.name} holds {np.nanmin(values):g} for {name}, but an area "
            "cannot be negative. If it means no data, set `nodata` under [prior]."
        )


def _guess_unit(means: pd.DataFrame, source: str, notes: Notes) -> str:
    if not (means > _FULL).any(axis=None):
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
    largest = shares.max()
    if largest.max() > 2:  # double cropping stays below that
        raise InputError(
            f"With unit = '{unit}', {source} puts {largest.idxmax()} on {largest.max():.0%} of "
            "some land. Set `unit` (share, percent or ha) or `nodata` under [prior]."
        )


def _with_rest(shares: pd.DataFrame, area: pd.Series, source: str, notes: Notes) -> pd.DataFrame:
    used = shares.sum(axis="columns")
    if overfull := area[used > _FULL].sum():
        notes.warn("prior", f"{source} more than fills {overfull:,.0f} ha, and is scaled to fit.")
    return pd.concat([shares, (1 - used).clip(lower=0).rename(OTHER)], axis="columns")
