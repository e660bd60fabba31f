"""Time and peak memory of whole runs, at one and ten times the size, in each of five ways.

Run from the checkout:  python -m benchmarks.scaling [--scale 0.1]

Each synthetic study runs with default settings and one worker, in a fresh process with the cache
off, up to the written GeoPackage. Imports are not timed. Linux only.
"""

import argparse
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg import run
from geodisagg.sample import write_sample

RESOLUTION = 200
BASE = {"cells": 400_000, "points": 5000, "classes": 6, "regions": 5, "years": 1}
LAST_YEAR = 2020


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
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            return fresh.submit(_run, study).result()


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
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return Cost(len(result.units), seconds, int(kilobytes) * 1024 / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="of the cells and the points")
    scale = parser.parse_args().scale
    base = BASE | {name: round(scale * BASE[name]) for name in ("cells", "points")}
    studies = {"base": base} | {f"10 × {name}": base | {name: 10 * base[name]} for name in base}
    os.environ["GEODISAGG_CACHE"] = "off"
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
