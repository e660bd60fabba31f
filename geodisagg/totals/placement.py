"""Place published figures on the units of their zones."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.errors import listing
from geodisagg.io import scratch
from geodisagg.totals.matching import STAGE, Matched
from geodisagg.units import ground
from geodisagg.units.build import Units

_NO_UNITS = np.empty(0, dtype=np.intp)
_NO_CELL = (
    "are too small to hold a cell, so their totals are unused. A finer `resolution` takes them in."
)
_NO_POLYGON = "hold the largest part of no polygon, so their totals are unused."
_COARSEST_STEP = 100  # hectares: rounder figures are more likely examples than rounded


@dataclass(frozen=True, eq=False)
class Total:
    """The published area of a class, or of a group of classes, in a zone.

    Attributes
    ----------
    zone : str
        Zones may nest or overlap in any way.
    name : str
        The class or group as published.
    classes : tuple of str
        The classes whose areas add up to this total.
    units : numpy.ndarray
        Row positions of the zone's units. Totals of one zone share the same array object.
    area_ha : float
    sd_ha : float
        The standard error. A total with none is met exactly.
    source : str
        Where the total was read, for messages.
    stand_in : bool
        Whether it takes the place of a figure that was not published. It then gives way to those
        that were.
    """

    zone: str
    name: str
    classes: tuple[str, ...]
    units: np.ndarray
    area_ha: float
    sd_ha: float = 0.0
    source: str = ""
    stand_in: bool = False


def zone_cuts(tables: Sequence[Matched], key: str = "totals") -> dict[str, gpd.GeoSeries]:
    """The sets of polygons that no unit may cross if these totals are to be placed."""
    return {
        _cut_name(key, number, depth): cut
        for number, table in enumerate(tables)
        for depth, cut in enumerate(table.zoning.cuts)
    }


def place_totals(
    tables: Sequence[Matched],
    units: Units,
    notes: Notes,
    distinct: dict[tuple[str, bytes], np.ndarray] | None = None,
) -> tuple[list[Total], dict[str, float]]:
    """A `Total` for each known figure of a zone that has units, cut by `zone_cuts`.

    Also returns the hectares of each zone that the grid misses, or that rounding can explain.
    Calls with the same `distinct` share the array of a zone's units.
    """
    area = units.table["area_ha"].to_numpy()
    totals: list[Total] = []
    slack: dict[str, float] = {}
    distinct = {} if distinct is None else distinct
    homeless: dict[str, float] = defaultdict(float)
    rounding: dict[str, float] = defaultdict(float)
    all_members = [zone_members(number, table, units) for number, table in enumerate(tables)]
    all_labels = _labels(tables, all_members, notes)
    for table, members, label in zip(tables, all_members, all_labels, strict=True):
        figures, land = table.figures, _land(table, units)
        for zone, own in members.items():
            members[zone] = distinct.setdefault((zone, own.tobytes()), own)
            missed = land[zone] - area[own].sum() if units.given is None else 0.0
            slack[label[zone]] = max(missed, 0.0)
        if tiny := [zone for zone, own in members.items() if not len(own)]:
            why = _NO_CELL if units.given is None else _NO_POLYGON
            notes.warn(STAGE, f"{figures.source}: {listing(tiny)} {why}")
        for zone in tiny:
            del members[zone]
            for region in table.zoning.parts[zone]:
                homeless[region] += land[zone]
        known = figures.table[figures.table["zone"].isin(members)].dropna(subset="area_ha")
        for zone, count in known["zone"].value_counts().items():
            rounding[label[zone]] += count * min(figures.step_ha, _COARSEST_STEP) / 2
        columns = ["zone", "class", "area_ha", "sd_ha", "stand_in"]
        for zone, name, ha, sd, stand_in in known.reindex(
            columns=columns, fill_value=False
        ).to_numpy():
            classes = figures.groups.get(name, (name,))
            totals.append(
                Total(label[zone], name, classes, members[zone], ha, sd, figures.source, stand_in)
            )
    # A parent still counts the crops of a child without a cell, and its other children take them.
    for table, label in zip(tables, all_labels, strict=True):
        for zone, whole in table.zoning.whole.items():
            regions = whole + table.zoning.parts[zone]
            slack[label[zone]] += sum(homeless[region] for region in regions)
    return totals, {zone: missed + rounding[zone] for zone, missed in slack.items()}


def zones_of(totals: Iterable[Total]) -> dict[int, np.ndarray]:
    """The units of each zone, by the id of that array."""
    return {id(total.units): total.units for total in totals}


def incidence(rows: Sequence[np.ndarray], width: int) -> sparse.csr_array:
    """The matrix that has ones in these columns of each row, such as the units of each zone."""
    ends = np.cumsum([0, *map(len, rows)])
    entries = np.ones(ends[-1]), np.concatenate([_NO_UNITS, *rows]), ends
    return sparse.csr_array(entries, shape=(len(rows), width))


def hectares_of(totals: Sequence[Total], area: np.ndarray, shares: pd.DataFrame) -> np.ndarray:
    """What the shares hold of each total."""
    zones = zones_of(totals)
    land = incidence(list(zones.values()), len(area)) @ sparse.diags_array(area)
    held = dict(zip(zones, scratch.times(land, shares), strict=True))
    column = {name: number for number, name in enumerate(shares.columns)}
    return np.array(
        [sum(held[id(total.units)][column[name]] for name in total.classes) for total in totals]
    )


def label_atoms(unit_count: int, zones: Iterable[np.ndarray]) -> np.ndarray:
    """Number the units so that two have the same number if they lie in the same zones."""
    labels = np.zeros(unit_count, dtype=np.intp)
    unused = 1
    for units in zones:
        parts, previous = pd.factorize(labels[units])
        labels[units] = unused + parts
        unused += len(previous)
    return pd.factorize(labels)[0]


def _labels(
    tables: Sequence[Matched], all_members: list[dict[str, np.ndarray]], notes: Notes
) -> list[dict[str, str]]:
    """What each table's zones are called. One map's district 1 is not another's region 1."""
    labels = [{zone: zone for zone in members} for members in all_members]
    first: dict[str, np.ndarray] = {}
    for number in sorted(range(len(tables)), key=lambda k: tables[k].figures.zones is not None):
        clashes = {
            zone: f"{zone} (table {number + 1})"
            for zone, own in all_members[number].items()
            if not np.array_equal(first.setdefault(zone, own), own)
        }
        if clashes:
            labels[number] |= clashes
            notes.info(
                STAGE,
                f"{tables[number].figures.source}: zones whose codes stand for other land in "
                f"another table are called {listing(clashes.values(), most=3)}.",
            )
    return labels


def zone_members(
    number: int, table: Matched, units: Units, key: str = "totals"
) -> dict[str, np.ndarray]:
    """The positions of each zone's units."""
    region = units.table["region"]
    in_region = region.groupby(region).indices
    cuts = [units.zones[_cut_name(key, number, depth)] for depth in range(len(table.zoning.cuts))]
    in_cuts = [region.groupby([cut, region], observed=True).indices for cut in cuts]
    members = {}
    for zone, whole in table.zoning.whole.items():
        found = [in_region.get(name, _NO_UNITS) for name in whole]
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


def _cut_name(key: str, number: int, depth: int) -> str:
    return f"the zones of {key} {number + 1}, level {depth + 1}"
