"""After an install, compile a run's last kernels in a second process while it does its first.

Numba's compiler holds the GIL, so a thread would not help. The run finds them in numba's cache.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pandas as pd
from rasterio.windows import Window

from geodisagg.core.compiling import is_cached
from geodisagg.reconciliation.frames import reconcile
from geodisagg.reconciliation.kernels import advance_entropy
from geodisagg.units.footprints import Footprints, find_runs
from geodisagg.units.grid import Grid
from geodisagg.units.tracing import Tracing


@contextmanager
def compiling_ahead(has_second_core: bool) -> Iterator[None]:
    """Only for the command: a program that embeds Python may have no interpreter to start."""
    with ExitStack() as running:
        if has_second_core and not is_cached(advance_entropy):
            quiet = subprocess.DEVNULL
            with suppress(OSError):  # the run then compiles them itself
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet
                )
                running.enter_context(process)
                running.callback(process.kill)
        yield


def _use_the_last_kernels() -> None:
    prior = pd.DataFrame({"crop": [0.2, 0.8], "rest": [0.8, 0.2]})
    reconcile(prior, pd.Series([1.0, 1.0]), pd.Series({"crop": 1.2}), method="entropy")
    footprints = Footprints(Grid("", 0, 2, 1, 1, 2, 2), find_runs(np.array([[1, 1], [1, 2]])))
    Tracing(footprints).shapes()
    footprints.paint(Window(0, 0, 2, 2))


if __name__ == "__main__":
    _use_the_last_kernels()
