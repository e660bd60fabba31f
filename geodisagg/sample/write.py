"""Draw a synthetic landscape and write it out as a study, without overwriting anyone's work."""

import hashlib
import json
import shutil
from importlib.resources import files
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from numpy.typing import NDArray

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, OutputError, listing
from geodisagg.sample import scenario, series
from geodisagg.sample.land_use import choose_crops, draw_cover, draw_fields, draw_truth
from geodisagg.sample.landscape import CRS, Frame, Landscape, draw_landscape
from geodisagg.sample.observations import count_hectares, draw_districts, draw_survey

LUCAS_KEYS = 'preset = "lucas"'
PLAIN_KEYS = f'x = "x"\ny = "y"\ncrs = "{CRS}"\nclass = "class"'
NO_TRUTH = 255
CELLS_PER_REGION = 200

CHECKSUMS = "checksums.txt"
HEADER = "# Files written by geodisagg sample, which overwrites them only while they are unchanged."


def write_sample(
    folder: str | PathLike[str],
    *,
    seed: int = 0,
    size_km: float = 80,
    resolution: float = 200,
    points: int = 3000,
    classes: int = 10,
    regions: int = 5,
) -> Path:
    """Write a synthetic study, and the true map that its points and totals come from.

    A second study of the same land, ``series.toml``, has five years, earlier figures, a second
    season, production and livestock. ``scenario.toml`` projects its land use.

    Parameters
    ----------
    folder : path
        Where to write. It is created if need be.
    seed : int
        The same arguments and seed give the same study.
    size_km : float
        The side of the square landscape, from 10 to 2,000.
    resolution : float
        The side of a cell in metres, from 10 to 1,000.
    points : int
        The size of the survey. It is written as LUCAS is, unless there are more points than
        whole-kilometre positions on land or more than 29 classes; then it has x, y and class.
    classes : int
        The number of crops, from 1 to 100, besides ``OTHER``.
    regions : int
        The number of regions. Each has six districts.

    Returns
    -------
    pathlib.Path
        The study file, ``folder/study.toml``.

    Raises
    ------
    InputError
        If an argument is out of range, or a file would be overwritten that this function did not
        write or that has been edited since. Nothing is written then.

    Examples
    --------
    >>> from geodisagg.sample import write_sample
    >>> write_sample("small", size_km=20, points=100, regions=2).as_posix()
    'small/study.toml'
    """
    _check("seed", seed, Integral, 0, 2**63)
    _check("size_km", size_km, Real, 10, 2000)
    _check("resolution", resolution, Real, 10, min(1000, 50 * size_km))
    frame = Frame(size_km, resolution)
    _check("points", points, Integral, 1, 100_000_000)
    _check("classes", classes, Integral, 1, 100)
    _check("regions", regions, Integral, 1, frame.shape[0] ** 2 // CELLS_PER_REGION)

    arguments = f"{seed=}, {size_km=}, {resolution=}, {points=}, {classes=}, {regions=}"
    with TemporaryDirectory() as scratch:
        _write_study(Path(scratch), frame, seed, points, classes, regions)
        _write_text(Path(scratch, "README.md"), arguments=arguments)
        _copy_into(Path(scratch), Path(folder))
    return Path(folder, "study.toml")


def _check(name: str, value: float, kind: type, least: float, most: float) -> None:
    if not (isinstance(value, kind) and least <= value <= most):
        number = "a whole number" if kind is Integral else "a number"
        raise InputError(f"{name} is {value!r}. Give {number} from {least:,} to {most:,}.")


def _write_study(
    folder: Path, frame: Frame, seed: int, points: int, classes: int, regions: int
) -> None:
    # Separate streams, so that changing one argument leaves the other parts as they were.
    nature, borders, farming, sampling, years, change = np.random.default_rng(seed).spawn(6)
    landscape = draw_landscape(frame, nature)
    fields = draw_fields(landscape, nature)
    cover = draw_cover(landscape, fields, nature)
    districts = draw_districts(landscape, regions, borders)
    inside = frame.burn(districts.geometry) > 0
    crops = choose_crops(classes, farming)
    truth = draw_truth(frame, fields, cover, crops, farming)
    survey = draw_survey(frame, inside, cover, truth, crops, points, sampling)

    _write_layers(folder, landscape)
    _write_raster(folder / "cover.tif", frame, cover)
    _write_statistics(folder, districts, count_hectares(frame, districts, truth, crops))
    _write_table(folder / "points.csv", survey)
    _write_raster(folder / "truth.tif", frame, np.where(inside, truth, NO_TRUTH), NO_TRUTH)
    legend = enumerate([OTHER, *(crop.name for crop in crops)])
    _write_table(folder / "truth_legend.csv", pd.DataFrame(legend, columns=["code", "class"]))
    point_keys = LUCAS_KEYS if "LC1" in survey else PLAIN_KEYS
    _write_text(folder / "study.toml", point_keys=point_keys)
    figures = series.draw_series(frame, fields, districts, truth, crops, years)
    _write_series(folder, *figures, series.grazed(crops), point_keys)
    _write_scenario(folder, frame, _regions(districts), scenario.draw_uses(fields, cover, change))


def _write_scenario(
    folder: Path, frame: Frame, regions: gpd.GeoDataFrame, maps: dict[int, NDArray]
) -> None:
    for year, uses in maps.items():
        _write_raster(folder / f"use_{year}.tif", frame, uses, scenario.NO_USE)
    legend = pd.DataFrame(scenario.USES.items(), columns=["code", "label"])
    _write_table(folder / "use_legend.csv", legend)
    _write_table(folder / "targets.csv", scenario.set_targets(frame, regions, maps[max(maps)]))
    _write_text(folder / "scenario.toml")


def _regions(districts: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return districts.dissolve("region").rename_axis("id")[["geometry"]].reset_index()


def _write_series(
    folder: Path, crops: pd.DataFrame, cattle: pd.DataFrame, grazed: list[str], point_keys: str
) -> None:
    first, _, middle, _, last = series.YEARS
    regions = series.published(crops, "region", series.YEARS)
    regions.loc[(regions["year"] == middle).idxmax(), ["area_ha", "production_t"]] = pd.NA
    _write_table(folder / "series_regions.csv", regions)
    districts = series.published(crops, "district", (series.EARLIER, first, last))
    _write_table(folder / "series_districts.csv", districts)
    _write_table(folder / "series_cattle.csv", series.published(cattle, "region", series.YEARS))
    _write_text(
        folder / "series.toml",
        point_keys=point_keys,
        years=json.dumps(series.YEARS),
        earlier=str(series.EARLIER),
        catch_crop=series.CATCH_CROP,
        grazed=json.dumps(grazed),
    )


def _write_layers(folder: Path, landscape: Landscape) -> None:
    elevation, rainfall = landscape.elevation.astype("int16"), landscape.rainfall.astype("int16")
    _write_raster(folder / "elevation.tif", landscape.frame, elevation, predictor=2)
    _write_raster(folder / "rainfall.tif", landscape.rainfall_frame, rainfall, predictor=2)
    _write_polygons(folder / "soil.geojson", landscape.soil)


def _write_statistics(folder: Path, districts: gpd.GeoDataFrame, hectares: pd.DataFrame) -> None:
    _write_polygons(folder / "regions.geojson", _regions(districts))
    _write_polygons(folder / "districts.geojson", districts)
    for zone in ("region", "district"):
        totals = hectares.groupby([zone, "crop"], as_index=False)["area_ha"].sum()
        _write_table(folder / f"{zone}_totals.csv", totals.round(2))


def _write_raster(
    path: Path, frame: Frame, values: NDArray, nodata: int | None = None, predictor: int = 1
) -> None:
    height, width = frame.shape
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=height,
        width=width,
        count=1,
        dtype=values.dtype,
        crs=CRS,
        transform=frame.transform,
        nodata=nodata,
        tiled=True,
        compress="deflate",
        predictor=predictor,
    ) as raster:
        raster.write(values, 1)
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION="Synthetic data from geodisagg sample")


def _write_polygons(path: Path, polygons: gpd.GeoDataFrame) -> None:
    polygons.to_file(path, layer=f"synthetic_{path.stem}", index=False, COORDINATE_PRECISION=0)


def _write_table(path: Path, table: pd.DataFrame) -> None:
    table.to_csv(path, index=False, lineterminator="\n")


def _write_text(path: Path, **values: str) -> None:
    template = (files("geodisagg.sample") / f"{path.name}.template").read_text("utf-8")
    path.write_text(Template(template).substitute(values), encoding="utf-8", newline="\n")


def _copy_into(source: Path, folder: Path) -> None:
    """Copy the files of ``source`` into ``folder``, and record their checksums there."""
    files = sorted(source.iterdir())
    try:
        _refuse_to_overwrite(folder, [file.name for file in files])
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
        lines = [HEADER, *map(_checksum_line, files), ""]
        (folder / CHECKSUMS).write_text("\n".join(lines), encoding="utf-8", newline="\n")
    except OSError as error:
        raise OutputError(
            f"Cannot write the sample to {folder}: {error.strerror}. Choose another folder."
        ) from error


def _refuse_to_overwrite(folder: Path, names: list[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a new or empty folder for the sample.")
    record = folder / CHECKSUMS
    written = record.read_text("utf-8", errors="replace").splitlines() if record.is_file() else []
    foreign = [
        name
        for name in names
        if (file := folder / name).exists()
        and not (file.is_file() and _checksum_line(file) in written)
    ]
    if record.exists() and HEADER not in written:
        foreign.insert(0, CHECKSUMS)
    if foreign:
        raise InputError(
            f"The sample would overwrite files in {folder} that it did not write, or that have "
            f"changed since: {listing(foreign)}. Move them, or choose a new or empty folder."
        )


def _checksum_line(file: Path) -> str:
    return f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}"
