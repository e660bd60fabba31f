"""Time and memory of Italy's units at 1, 10 and 100 times the cells. Linux only.

Run from the checkout:  python -m benchmarks.scale_cells DATA
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import geodisagg as gd
from benchmarks.result_file import megabytes

CASES = [(1000, True), (316.2, True), (100, True), (100, False)]


def measure(data, resolution, polygons):
    """A whole run with the cover prior, whose cost does not depend on the cells."""
    study = gd.Study.from_file(data / "italy" / "study.toml")
    layout = dict(study.units) | {"resolution": resolution, "polygons": polygons}
    study = gd.Study(**dict(study) | {"units": layout, "prior": {"model": "cover"}})
    started = time.process_time()
    count = len(gd.build_units(study))
    built = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        gd.run(study, cache=False).to_geopackage(Path(folder) / "result.gpkg")
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
    return (
        f"{resolution:g} m, {'polygons' if polygons else 'raster'}: {count:,} units in "
        f"{built - started:.1f} s of CPU, a run in {time.process_time() - built:.1f} s, "
        f"at most {megabytes('VmHWM'):,.0f} MB of memory, {size / 1e6:.0f} MB of files"
    )


if __name__ == "__main__":
    for case in CASES:
        with ProcessPoolExecutor(1) as other:
            print(other.submit(measure, Path(sys.argv[1]), *case).result(), flush=True)
