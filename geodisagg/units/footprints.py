"""Which cells each unit holds."""

from dataclasses import dataclass

import numpy as np

from geodisagg.units.grid import Grid


@dataclass(frozen=True)
class Footprints:
    """Units as runs of cells along the grid's rows, so size follows borders and not area.

    ``runs`` is an int32 array with the columns row, first column, column after the last, and
    ``unit_id``, sorted by row and first column.
    """

    grid: Grid
    runs: np.ndarray
