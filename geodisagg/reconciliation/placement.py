"""Place published figures on the units of their zones."""

from collections import defaultdict
from collections.abc import Sequence

import geopandas as gpd
import numpy as np

from geodisagg.errors import listing
from geodisagg.notes import Notes
from geodisagg.reconciliation.constraints import Total
from geodisagg.reconciliation.matching import STAGE, Matched
from geodisagg.units import ground
from geodisagg.units.build import Units

_NO_UNITS = np.empty(0, dtype=np.intp)
_COARSEST_STEP = 100  # hectares: rounder figures are more likely examples than rounded


def zone_cuts(tables: Sequence[Matched]) -> dict[str, gpd.GeoSeries]:
    """The sets of polygons that no unit may cross if these totals are to be placed."""
    return {
        _cut_name(number, depth): cut
        for number, table in enumerate(tables)
        for depth, cut in enumerate(table.zoning.cuts)
    }


def place_totals(
    tables: Sequence[Matched], units: Units, notes: Notes
) -> tuple[list[Total], dict[str, float]]:
    """A `Total` for each known figure of a zone that has units, cut by `zone_cuts`.

    Also returns the hectares of each zone that the grid misses, or that rounding can explain.
    """
    area = units.table["area_ha"].to_numpy()
    totals: list[Total] = []
    slack: dict[str, float] = {}
    distinct: dict[tuple[str, bytes], np.ndarray] = {}
    homeless: dict[str, float] = defaultdict(float)
    rounding: dict[str, float] = defaultdict(float)
    for number, table in enumerate(tables):
        figures, members, land = table.figures, _members(number, table, units), _land(table, units)
        for zone, own in members.items():
            members[zone] = distinct.setdefault((zone, own.tobytes()), own)
            slack[zone] = max(land[zone] - area[own].sum(), 0.0)
        if tiny := [zone for zone, own in members.items() if not len(own)]:
            notes.warn(
                STAGE,
                f"{figures.source}: {listing(tiny)} are too small to hold a cell, so their totals "
                "are unused. A finer `resolution` takes them in.",
            )
        for zone in tiny:
            del members[zone]
            for region in table.zoning.parts[zone]:
                homeless[region] += land[zone]
        known = figures.table[figures.table["zone"].isin(members)].dropna(subset="area_ha")
        for zone, count in known["zone"].value_counts().items():
            rounding[zone] += count * min(figures.step_ha, _COARSEST_STEP) / 2
        totals += [
            Total(
                zone, name, figures.groups.get(name, (name,)), members[zone], ha, sd, figures.source
            )
            for zone, name, ha, sd in known[["zone", "class", "area_ha", "sd_ha"]].to_numpy()
        ]
    # A parent still counts the crops of a child without a cell, and its other children take them.
    for table in tables:
        for zone, whole in table.zoning.whole.items():
            slack[zone] += sum(homeless[region] for region in whole + table.zoning.parts[zone])
    return totals, {zone: missed + rounding[zone] for zone, missed in slack.items()}


def _members(number: int, table: Matched, units: Units) -> dict[str, np.ndarray]:
    """The positions of each zone's units."""
    region = units.table["region"]
    in_region = region.groupby(region).indices
    in_cuts = [
        region.groupby([units.zones[_cut_name(number, depth)], region], observed=True).indices
        for depth in range(len(table.zoning.cuts))
    ]
    members = {}
    for zone, whole in table.zoning.whole.items():
        found = [in_region[name] for name in whole]
        for name in table.zoning.parts[zone]:
            found += [cut.get((zone, name), _NO_UNITS) for cut in in_cuts]
        members[zone] = np.sort(np.concatenate(found))
    return members


def _land(table: Matched, units: Units) -> dict[str, float]:
    """The hectares of each zone's polygon."""
    of_region = dict(zip(units.regions.index, ground.hectares(units.regions), strict=True))
    land = {zone: sum(map(of_region.__getitem__, own)) for zone, own in table.zoning.whole.items()}
    for cut in table.zoning.cuts:
        for zone, hectares in zip(cut.index, ground.hectares(cut), strict=True):
            land[zone] += hectares
    return land


def _cut_name(number: int, depth: int) -> str:
    return f"the zones of totals {number + 1}, level {depth + 1}"
