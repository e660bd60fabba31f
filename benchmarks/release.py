"""Time whole commands beside the first release, installed from git history. Not for Windows.

Run from the checkout:  python -m benchmarks.release [WORK ...]

Every run starts with an empty cache and no earlier output.
The sample's first run compiles the kernels for the others.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks.europe import EUROPE, gigabytes, megabytes

RELEASE = "7151457"
CHECKOUT = Path(__file__).parents[1]
WORKS = ("sample", "italy", "europe", "cores", "kempen")


def install(revision, folder):
    commit = subprocess.check_output(["git", "rev-parse", revision], cwd=CHECKOUT, text=True)
    source = f"git+{CHECKOUT.as_uri()}@{commit.strip()}"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, folder, source], check=True)
    return folder


def command(package, *arguments):
    """The wall seconds and the peak memory of the command, and the size of what it leaves."""
    cache, output = package / "cache", package / "out"
    variables = os.environ | {"PYTHONPATH": str(package), "GEODISAGG_CACHE": str(cache)}
    shutil.rmtree(cache, ignore_errors=True)
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "geodisagg", *map(str, arguments)],
        cwd=package,
        env=variables,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"geodisagg {arguments[0]} failed in {package.name}.")
    return {
        "wall s": time.perf_counter() - start,
        "processor s": usage.ru_utime + usage.ru_stime,
        "peak GB": gigabytes(usage),
        "output and cache MB": megabytes(output) + megabytes(cache),
    }


def with_kempen(folder):
    copy = shutil.copytree(EUROPE.parent, folder / "europe", copy_function=shutil.copyfile)
    (copy / EUROPE.name).write_text(f'{EUROPE.read_text()}\n[prior]\nmodel = "kempen"\n')
    return copy / EUROPE.name


def run(package, *arguments):
    shutil.rmtree(package / "out", ignore_errors=True)
    return command(package, "run", *arguments)


def medians(runs):
    for name, each in runs.items():
        print(*name, [round(one["wall s"], 1) for one in each], flush=True)
    return {name: pd.DataFrame(each).median() for name, each in runs.items()}


def in_turns(rivals, repeats, fresh=False):
    """The median of each rival's figures. They take turns, since the machine's speed drifts."""
    runs = {name: [] for name in rivals}
    for _ in range(repeats):
        for name, (package, *arguments) in rivals.items():
            if fresh:
                for kept in [*package.rglob("*.nb[ic]"), *package.rglob("__jinja2_*")]:
                    kept.unlink()
            runs[name].append(run(package, *arguments))
    return medians(runs)


def ceiling(package, twin, study, repeats):
    """A run on one core, alone and beside its twin: what the second core is worth at best."""
    packages, runs = [package, shutil.copytree(package, twin)], {1: [], 2: []}
    for count in [*runs] * repeats:
        with ThreadPoolExecutor(count) as pool:
            runs[count] += pool.map(lambda one: run(one, study, "--workers", 1), packages[:count])
    return medians({("europe on 1", f"{count} at once"): each for count, each in runs.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"of {', '.join(WORKS)}")
    works, italy = parser.parse_args().works or WORKS, EUROPE.parents[1] / "italy" / "study.toml"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        now, release = install("HEAD", folder / "now"), install(RELEASE, folder / "release")

        def versions(work, study, repeats, fresh=False):
            rivals = {(work, "now"): (now, study), (work, "release"): (release, study)}
            return in_turns(rivals, repeats, fresh)

        def cores(work, study, repeats):
            rivals = {(work, f"on {n}"): (now, study, "--workers", n) for n in (1, 2)}
            return in_turns(rivals, repeats)

        sample = CHECKOUT / "sample_data" / "study.toml"
        rows = versions("sample, fresh install", sample, 3, fresh=True)
        rows |= versions("sample", sample, 9)
        if "italy" in works:
            rows |= versions("italy", italy, 3)
        if "europe" in works:
            rows |= versions("europe", EUROPE, 1)
            zones = EUROPE.with_name("NUTS_RG_10M_2016_4326.geojson")
            options = ["--id", "NUTS_ID", "--where", "LEVL_CODE = 3", "--interval", 0.9]
            found = command(now, "aggregate", "out/result.gpkg", zones, "-o", "zones.csv", *options)
            rows["europe, NUTS 3 intervals", "now"] = pd.Series(found)
        if "cores" in works:
            rows |= cores("europe", EUROPE, 3)
            rows |= ceiling(now, folder / "twin", EUROPE, 2)
        if "kempen" in works:
            command(now, "run", italy.with_name("kempen.toml"))  # its kernels are not the sample's
            rows |= cores("kempen", with_kempen(folder), 2)
    print(pd.DataFrame(rows).T.to_string(float_format="{:,.2f}".format))


if __name__ == "__main__":
    main()
