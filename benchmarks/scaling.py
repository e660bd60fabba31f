"""Time and peak memory of whole runs, at one and ten times the cells, points and classes.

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

from geodisagg import run
from geodisagg.sample import write_sample

RESOLUTION = 200
BASE = {"cells": 400_000, "points": 5000, "classes": 6}


class Cost(NamedTuple):
    units: int
    seconds: float
    megabytes: float


def measure(cells: int, points: int, classes: int) -> Cost:
    """More cells cover more land, so that the units grow in number too."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_sample(
            folder,
            size_km=round(cells**0.5) * RESOLUTION / 1000,
            resolution=RESOLUTION,
            points=points,
            classes=classes,
        )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            return fresh.submit(_run, study).result()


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

    print("| study | cells | points | crops | units | CPU (s) | × base | peak (MB) | × base |")
    print("|---|" + "--:|" * 8)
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
