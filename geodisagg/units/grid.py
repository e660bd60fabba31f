"""The north-up grid that all maps are overlaid on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grid:
    """A north-up grid. ``crs`` is WKT; the corner and cell sizes are in its units."""

    crs: str
    west: float
    north: float
    cell_width: float
    cell_height: float
    columns: int
    rows: int
