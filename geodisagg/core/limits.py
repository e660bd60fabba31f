"""The largest study that is accepted. All of Europe at 100 m is inside each limit."""

from geodisagg.errors import InputError

LIMITS = {
    # The rectangle around Europe and its overseas regions is mostly sea, which costs little.
    "grid cells": 20_000_000_000,
    "cells of land": 2_000_000_000,
    "units": 20_000_000,
    "classes": 500,
}

FINEST_RESOLUTION = 0.1
"""Metres. A finer grid is a slip, such as a resolution in degrees or kilometres."""


def refuse_beyond_limit(what: str, count: float, remedy: str) -> None:
    if count > LIMITS[what]:
        raise InputError(
            f"The study would have about {count:,.0f} {what}, past the limit of "
            f"{LIMITS[what]:,}. {remedy}"
        )


def refuse_fine_grid(cells: int, land_cells: float, cell_metres: float) -> None:
    """Refuse a grid that is too large around the regions or inside them, or absurdly fine."""
    remedy = f"Its cells are {cell_metres:g} m wide: set a coarser `resolution` under [units]."
    refuse_beyond_limit("grid cells", cells, remedy)
    refuse_beyond_limit("cells of land", land_cells, remedy)
    if round(cell_metres, 3) < FINEST_RESOLUTION:
        raise InputError(
            f"The study would have about {cells:,} grid cells, finer than the limit of "
            f"{FINEST_RESOLUTION} m. {remedy}"
        )
