"""The folder that a scenario writes. Its names are fixed, so that other programs can find them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import geopandas as gpd
import pandas as pd

from geodisagg.core.progress import WRITING
from geodisagg.core.runner import Runner
from geodisagg.export.cog import write_bands
from geodisagg.export.geopackage.dataframes import describe_frame, write_frame
from geodisagg.export.geopackage.stored import DATABASE_ERRORS
from geodisagg.export.qgis.document import StoredTable
from geodisagg.export.rasters import Regridding
from geodisagg.io.atomic import replacing, replacing_together
from geodisagg.scenario.outcome import LEVEL, Outcome
from geodisagg.scenario.qgis import write_project
from geodisagg.scenario.report import write_report

GEOPACKAGE, PROJECT, REPORT = "projection.gpkg", "projection.qgz", "report.html"


def written(outcome: Outcome) -> dict[str, str]:
    """The name of each file, and what it holds."""
    return {
        GEOPACKAGE: "the maps of every period, and the tables",
        **{name: holds for name, (holds, _) in _rasters(outcome).items()},
        PROJECT: "the maps, for QGIS",
        REPORT: "the report, for a browser",
    }


def write_files(outcome: Outcome, folder: Path, runner: Runner) -> None:
    """Earlier files are replaced together, once all the new ones are complete."""
    units = outcome.land.units
    grid, regridding = units.footprints.grid, Regridding(units.footprints)

    def write_raster(path: Path, hectares: pd.DataFrame) -> None:
        blocks = regridding.blocks(grid, hectares, units.table["area_ha"], per_hectare=True)
        bands = hectares.columns.to_series().to_frame("label")
        write_bands(blocks, grid, bands, "share", path)

    with replacing_together(folder) as drafts:
        rasters = _rasters(outcome).items()
        steps: list[Callable[[], None]] = [
            partial(_write_maps, outcome, drafts / GEOPACKAGE),
            *(partial(write_raster, drafts / name, table) for name, (_, table) in rasters),
            partial(write_report, outcome, drafts / REPORT),
        ]
        for step in runner.counting(iter(steps), WRITING, len(steps)):
            step()


def _rasters(outcome: Outcome) -> dict[str, tuple[str, pd.DataFrame]]:
    """By file name: what it holds, and the hectares of its bands."""
    projection = outcome.projection
    found = {"shares_start.tif": (f"each use's share in {outcome.years[-1]}", projection.start)}
    for period, areas in projection.areas.items():
        found[f"shares_{period}.tif"] = f"each use's share in {period}", areas
        if projection.draws:
            lower, upper = projection.interval(period, LEVEL)
            ends = lower.add_prefix("lower_").join(upper.add_prefix("upper_"))
            found[f"interval_{period}.tif"] = f"its {LEVEL:.0%} interval", ends
    return found


def _write_maps(outcome: Outcome, path: Path) -> None:
    """The projection's own GeoPackage, with the regions and the hindcast, and its QGIS project."""
    projection, land, tried = outcome.projection, outcome.land, outcome.hindcast
    further = {"regions": land.units.regions.rename_axis("region").to_frame("geometry")}
    if tried:
        further["hindcast"] = tried.scores.reset_index()
        change = tried.change.rename_axis("unit_id")
        further["map_hindcast"] = gpd.GeoDataFrame(change, geometry=land.places.geometry)
    with replacing(path) as draft:
        projection.to_geopackage(draft, dict(land.uses["colour"]))
        try:
            tables = [write_frame(draft, name, frame) for name, frame in further.items()]
        except DATABASE_ERRORS as error:
            raise OSError(str(error)) from error
    own = {
        f"map_{period or 'start'}": projection.map(period) for period in (None, *projection.areas)
    }
    own |= {"balance": projection.balance, "notes": pd.DataFrame(projection.notes)}
    own["transitions"] = projection.transitions
    tables += [describe_frame(name, frame) for name, frame in own.items()]
    write_project(outcome, {one["table"]: StoredTable(path.name, one) for one in tables}, path)
