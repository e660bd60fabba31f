"""Time and memory to write and load a synthetic result with as many units as Europe. Linux only.

Run from the checkout:  python -m benchmarks.result_file
"""

import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from geodisagg.result import load
from tests.export.results import make_result


def megabytes(key):
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


@contextmanager
def measured(step):
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    memory, wall, cpu = megabytes("VmRSS"), time.perf_counter(), time.process_time()
    yield
    print(
        f"{step}: {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU, "
        f"{megabytes('VmHWM') - memory:.0f} MB of extra memory",
        flush=True,
    )


def write(path):
    result = make_result([f"C{number}" for number in range(32)], list("abcd"), side=664)
    with measured(f"write {result.units.shape}"):
        result.to_geopackage(path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.gpkg"
        with ProcessPoolExecutor(1) as other:  # so that loading cannot reuse the writer's memory
            other.submit(write, path).result()
        with measured(f"load {path.stat().st_size / 1e6:.0f} MB"):
            load(path)
