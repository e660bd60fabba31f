"""Time and peak memory of whole runs, at one and ten times the size, in each of five ways.

Run from the checkout:  python -m benchmarks.scaling [--scale 0.1] [--options [NAME ...]]

With --options, it measures instead how memory grows with units times classes under each option.

Each synthetic study runs with default settings and one worker, in a fresh process with the cache
off, up to the written GeoPackage. Imports are not timed. Linux only.
"""

import argparse
import multiprocessing
import os
import tempfile
import threading
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio

from benchmarks.result_file import megabytes
from geodisagg import Study, run
from geodisagg.sample import write_sample

RESOLUTION = 200
BASE = {"cells": 400_000, "points": 5000, "classes": 6, "regions": 5, "years": 1}
LAST_YEAR = 2020
LARGE = {"size_km": 500, "resolution": 500, "points": 2000, "regions": 40}
CROPS = 24, 72


class Cost(NamedTuple):
    units: int
    seconds: float
    megabytes: float


def measure(cells: int, points: int, classes: int, regions: int, years: int) -> Cost:
    """More cells cover more land, so that the units grow in number too."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_sample(
            folder,
            size_km=round(cells**0.5) * RESOLUTION / 1000,
            resolution=RESOLUTION,
            points=points,
            classes=classes,
            regions=regions,
        )
        if years > 1:
            _make_series(study, range(LAST_YEAR - years + 1, LAST_YEAR + 1))
        return _in_fresh_process(_run, study)


def _in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()


def _make_series(study: Path, years: range) -> None:
    """Give each year the totals and validation figures, each lowered by up to a tenth."""
    rng = np.random.default_rng(0)
    for path in study.parent.glob("*_totals.csv"):
        table = pd.read_csv(path)
        table = pd.concat(table.assign(year=year) for year in years)
        table["area_ha"] *= rng.uniform(0.9, 1, len(table))
        table.to_csv(path, index=False)
    study.write_text(f"years = {list(years)}\n{study.read_text()}")


def _run(study: Path) -> Cost:
    start = time.process_time()
    result = run(study, workers=1)
    result.to_geopackage(study.with_name("result.gpkg"))
    seconds = time.process_time() - start
    # getrusage would report the parent's peak, which a new process inherits.
    return Cost(len(result.units), seconds, megabytes("VmHWM"))


def write_large(folder: Path, crops: int, **sizes) -> None:
    """The sample, and the further files that `studies_by_option` names."""
    write_sample(folder, classes=crops, **LARGE | sizes)
    with chdir(folder):
        pd.read_csv("region_totals.csv").sample(frac=0.9, random_state=0).to_csv("some_totals.csv")
        points = pd.read_csv("points.csv")
        points.iloc[::2].to_csv("first_points.csv", index=False)
        points.iloc[1::2].to_csv("second_points.csv", index=False)
        with rasterio.open("cover.tif") as raster:
            cover, profile = raster.read(1), raster.profile
        cover[::50] = np.roll(cover[::50], 5, axis=1)
        with rasterio.open("older_cover.tif", "w", **profile) as raster:
            raster.write(cover, 1)
        with rasterio.open("truth.tif") as raster:
            truth, profile = raster.read(1), raster.profile
        with rasterio.open(
            "mapped.tif", "w", **profile | {"count": crops, "interleave": "band"}
        ) as raster:
            for code, name in pd.read_csv("truth_legend.csv").to_numpy()[1:]:
                raster.write((truth == code).astype(truth.dtype), code)
                raster.set_band_description(code, name)
        parcels = gpd.read_file("districts.geojson")
        parcels.assign(geometry=parcels.representative_point().buffer(500), crop="OTHER").to_file(
            "parcels.gpkg"
        )
        table = pd.read_csv("series_regions.csv")
        table["production_t"] = table["production_t"].fillna(3 * table["area_ha"])
        table.to_csv("series_regions.csv", index=False)


def studies_by_option() -> dict[str, dict]:
    """The tables of each study, in a folder of `write_large`. Most take the quickest prior."""
    plain, series = (tomllib.loads(Path(f"{n}.toml").read_text()) for n in ("study", "series"))
    units, cover, points = {"tile": 3000}, plain["cover"], plain["points"]
    quick = {"units": units, "prior": {"model": "cover"}}
    series |= {"years": series["years"][-2:], "units": units}
    bare = {key: series[key] for key in ("years", "regions", "cover", "layers", "points", "totals")}
    return {
        "none": plain | quick,
        "default prior": plain | {"units": units},
        "no survey": plain
        | {"units": units, "points": None, "totals": plain["totals"] | {"path": "some_totals.csv"}},
        "wide tiles": plain | {"units": {"tile": 50_000}, "layers": _finely_cut(plain["layers"])},
        "raster prior": plain | quick | {"prior": {"model": "raster", "path": "mapped.tif"}},
        "second season": plain | quick | {"cropping": {"second_season": ["MAIZ"]}},
        "known": plain | quick | {"known": {"path": "parcels.gpkg", "class": "crop"}},
        "dates": bare
        | quick
        | {
            "years": [2016],
            "cover": [cover | {"year": 2018}, cover | {"path": "older_cover.tif", "year": 2012}],
            "points": [
                points | {"path": "first_points.csv", "year": 2012},
                points | {"path": "second_points.csv", "year": 2018},
            ],
            "cropping": series["cropping"],
        },
        "series": series | quick,
        "intervals and draws": plain | quick,
    }


def _finely_cut(layers: dict) -> dict:
    """So that wide tiles still give many units."""
    return layers | {"elevation": layers["elevation"] | {"breaks": list(range(0, 2000, 25))}}


def _run_option(folder: Path, option: str) -> Cost:
    """The memory is the peak of that which no file backs, which only sampling can tell."""
    peak, done = 0.0, threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, megabytes("RssAnon"))

    os.chdir(folder)
    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    result = run(Study(**studies_by_option()[option]), workers=1)
    if option == "intervals and draws":
        result.intervals()
        next(result.draws(1))
    result.to_geopackage("result.gpkg")
    done.set()
    return Cost(len(result.shares), time.process_time() - start, peak)


def compare_options(names: list[str], scale: float) -> None:
    with tempfile.TemporaryDirectory() as root:
        folders = [Path(root, str(crops)) for crops in CROPS]
        for folder, crops in zip(folders, CROPS, strict=True):
            write_large(folder, crops, size_km=LARGE["size_km"] * scale**0.5)
        with chdir(folders[0]):
            names = names or list(studies_by_option())
        print("| option | units | CPU (s) | peak (MB) | bytes for each further share |")
        print("|---|" + "--:|" * 4)
        for name in names:
            few, many = (_in_fresh_process(_run_option, folder, name) for folder in folders)
            growth = 1e6 * (many.megabytes - few.megabytes) / (many.units * (CROPS[1] - CROPS[0]))
            print(
                f"| {name} | {many.units:,} | {few.seconds:.0f}, {many.seconds:.0f} "
                f"| {few.megabytes:,.0f}, {many.megabytes:,.0f} | {growth:.0f} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="of the cells and the points")
    parser.add_argument("--options", nargs="*", metavar="NAME", help="by default, all of them")
    given = parser.parse_args()
    scale, os.environ["GEODISAGG_CACHE"] = given.scale, "off"
    if given.options is not None:
        compare_options(given.options, scale)
        return
    base = BASE | {name: round(scale * BASE[name]) for name in ("cells", "points")}
    studies = {"base": base} | {f"10 × {name}": base | {name: 10 * base[name]} for name in base}
    measure(**base)  # compiles the kernels, if no run has yet

    print("| study | cells | points | crops | regions | years | units ", end="")
    print("| CPU (s) | × base | peak (MB) | × base |")
    print("|---|" + "--:|" * 10)
    costs = {}
    for name, sizes in studies.items():
        cost = costs[name] = measure(**sizes)
        counts = " | ".join(f"{count:,}" for count in (*sizes.values(), cost.units))
        print(
            f"| {name} | {counts} | {cost.seconds:.1f} | {cost.seconds / costs['base'].seconds:.1f}"
            f" | {cost.megabytes:,.0f} | {cost.megabytes / costs['base'].megabytes:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
