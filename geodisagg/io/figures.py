"""Published hectares together with the polygons that they refer to."""

from dataclasses import dataclass, field

import geopandas as gpd
import pandas as pd

from geodisagg.io.statistics import Statistics, read_statistics
from geodisagg.io.vectors import read_zones
from geodisagg.notes import Notes
from geodisagg.settings import describe


@dataclass(frozen=True)
class Figures:
    """A table of hectares, and its zones unless they are the regions.

    ``table`` has ``zone``, ``class``, ``area_ha`` (NaN if unknown) and ``sd_ha`` (zero if exact).
    A ``class`` that is a key of ``groups`` stands for the sum of the classes listed there.
    """

    source: str
    table: pd.DataFrame
    zones: gpd.GeoSeries | None
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)


def read_figures(settings: Statistics, notes: Notes) -> Figures:
    table = read_statistics(settings, notes)
    zones = None
    if where := settings.zones:
        zones = read_zones(
            where.path,
            where.id,
            layer=where.layer,
            where=where.where,
            crs=where.crs,
            only=set(table["zone"]),
        )
    return Figures(describe(settings.path), table, zones, dict(settings.groups))
