"""Time `geodisagg run` on Europe with an empty cache, then with other totals. Not for Windows.

Run from the checkout:  python -m benchmarks.europe [--study STUDY] [--workers N]

The study's folder is copied, so it must hold the totals, as CSV files with a `value` column.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio

from geodisagg import cli
from geodisagg.pipeline import method as pipeline
from geodisagg.pipeline import reader
from geodisagg.result import Result
from geodisagg.study import Study

EUROPE = Path(__file__).parents[2] / "shared" / "data" / "europe" / "study.toml"
STAGES = {
    "units": (reader.Reader, "units"),
    "other inputs and checks": (pipeline, "read_inputs"),
    "prior": (pipeline, "predict_prior"),
    "reconciliation and uncertainty": (pipeline, "gather_years"),
    "polygons, GeoPackage, project and report": (Result, "_save"),
}


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def timed(function, stage, spent):
    def call(*arguments, **options):
        start = clocks()
        value = function(*arguments, **options)
        spent[stage] = clocks() - start
        return value

    return call


def measure(study, output, options):
    """Run the command itself, with a clock on each stage. Needs a process of its own."""
    spent = {}
    for stage, (module, name) in STAGES.items():
        setattr(module, name, timed(getattr(module, name), stage, spent))
    start = clocks()
    if cli.app(["run", str(study), "-o", str(output), *options], standalone_mode=False):
        sys.exit("The run failed.")
    whole = clocks() - start
    spent["other inputs and checks"] -= spent["units"]
    spent |= {"the rest": whole - sum(spent.values()), "in all": whole}
    seconds = {
        f"{stage} ({clock} s)": times[number]
        for number, clock in enumerate(["wall", "processor"])
        for stage, times in spent.items()
    }
    peak = gigabytes(resource.getrusage(resource.RUSAGE_SELF))
    balance = pyogrio.read_dataframe(output / "result.gpkg", layer="balance")
    return seconds | {
        "peak memory (GB)": peak,
        "largest gap to a total (ha)": (balance["allocated_ha"] - balance["target_ha"]).abs().max(),
        "sum of the totals (ha)": balance["target_ha"].sum(),
        "written (MB)": megabytes(output),
        "cache (MB)": megabytes(Path(os.environ["GEODISAGG_CACHE"])),
    }


def gigabytes(usage):
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def megabytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*")) / 1e6


def change_totals(study):
    """Lower each total by up to a tenth."""
    for totals in Study.from_file(study).totals:
        if not totals.path.is_relative_to(study.parent):
            sys.exit(f"{totals.path} lies outside the study's folder, and is left alone.")
        table = pd.read_csv(totals.path, dtype={totals.region: str})
        table[totals.value] *= np.random.default_rng(0).uniform(0.9, 1, len(table))
        table.to_csv(totals.path, index=False)


def in_new_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=EUROPE)
    parser.add_argument("--workers")
    given = parser.parse_args()
    options = ["--workers", given.workers] if given.workers else []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        os.environ["GEODISAGG_CACHE"] = str(folder / "cache")
        copy = shutil.copytree(given.study.parent, folder / "study", copy_function=shutil.copyfile)
        study = copy / given.study.name
        first = in_new_process(study, folder / "first", options)
        change_totals(study)
        second = in_new_process(study, folder / "second", options)
    table = pd.DataFrame({"empty cache": first, "totals changed": second})
    print(f"\n{table.to_string(float_format=lambda x: f'{x:,.2f}' if x >= 0.01 else f'{x:.1g}')}")


if __name__ == "__main__":
    main()
