"""Time whole commands beside the first release, installed from git history. Not for Windows.

Run from the checkout:  python -m benchmarks.release [WORK ...]

Every run starts with an empty cache. The sample's first run compiles the kernels for the others.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.europe import EUROPE, gigabytes, megabytes

RELEASE = "7151457"
CHECKOUT = Path(__file__).parents[1]
WORKS = ("italy", "europe", "europe-one-core", "kempen", "kempen-one-core")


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"of {', '.join(WORKS)}")
    works, rows = parser.parse_args().works or WORKS, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        studies = {"italy": EUROPE.parents[1] / "italy" / "study.toml", "europe": EUROPE}
        studies["kempen"] = with_kempen(folder)
        for version, revision in ("now", "HEAD"), ("release", RELEASE):
            package = install(revision, folder / version)
            sample = CHECKOUT / "sample_data" / "study.toml"
            rows["sample, fresh install", version] = command(package, "run", sample)
            rows["sample", version] = command(package, "run", sample)
            for work in works:
                study, _, one_core = work.partition("-")
                if version == "release" and (one_core or study == "kempen"):
                    continue
                if study == "kempen":  # its kernels are not the sample's
                    command(package, "run", studies["italy"].with_name("kempen.toml"))
                options = ["--workers", 1] if one_core else []
                rows[work, version] = command(package, "run", studies[study], *options)
                if (work, version) == ("europe", "now"):
                    zones = EUROPE.with_name("NUTS_RG_10M_2016_4326.geojson")
                    options = ["--id", "NUTS_ID", "--where", "LEVL_CODE = 3", "--interval", 0.9]
                    arguments = "out/result.gpkg", zones, "-o", "zones.csv", *options
                    rows["europe, NUTS 3 intervals", version] = command(
                        package, "aggregate", *arguments
                    )
            print(pd.DataFrame(rows).T.sort_index().to_string(float_format="{:,.2f}".format))


if __name__ == "__main__":
    main()
