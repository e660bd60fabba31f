"""Time and memory to save, load and export a study's result. Linux only.

Run from the checkout:  python -m benchmarks.result_file STUDY
"""

import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import geodisagg as gd
from geodisagg.result import load

EXPORTS = {
    "the first result.shares": lambda result, _: result.shares,
    "to_parquet": lambda result, folder: result.to_parquet(folder / "units.parquet"),
    "rasterize": lambda result, folder: result.rasterize(folder / "hectares.tif"),
}


def megabytes(key):
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


@contextmanager
def measured(step):
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    clocks = time.perf_counter, time.process_time, time.thread_time
    memory, before = megabytes("VmRSS"), [clock() for clock in clocks]
    yield
    wall, total, own = (clock() - start for clock, start in zip(clocks, before, strict=True))
    print(
        f"{step}: {wall:.1f} s, {total:.1f} s of processor time ({own:.1f} s on the calling "
        f"thread), {megabytes('VmHWM') - memory:.0f} MB of extra memory",
        flush=True,
    )


def save(study, folder):
    result = gd.run(study, cache=False)
    with measured(f"save {result!r}"):
        result.save(folder)
    print(f"The GeoPackage takes {(folder / 'result.gpkg').stat().st_size / 1e6:.0f} MB.")


def export(name, folder):
    with measured("gd.load"):
        result = load(folder / "result.gpkg")
    with measured(name):
        EXPORTS[name](result, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for step, argument in (save, sys.argv[1]), *((export, name) for name in EXPORTS):
            with ProcessPoolExecutor(1) as fresh:  # so that none reuses another's memory
                fresh.submit(step, argument, Path(temporary)).result()
