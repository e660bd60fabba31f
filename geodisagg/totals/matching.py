"""Find the zones of a table of totals on the map, and account for those that are not there."""

from contextlib import suppress
from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing
from geodisagg.totals import nuts
from geodisagg.totals.figures import Figures, all_codes
from geodisagg.units import ground
from geodisagg.units.own import OwnPolygons
from geodisagg.units.settings import Regions, Zones
from geodisagg.units.zones import read_zones, same_file
from geodisagg.units.zoning import Zoning, fit_zones

STAGE = "totals"


@dataclass(frozen=True)
class Matched:
    """A table of totals, and where its zones with a known figure lie.

    ``finer`` gives the regions that zones of their own file would cut, which only `zones` may do.
    ``spare`` are the codes on the map that the table does not use.
    ``as_regions`` are the codes that its `zones` lack, and that are read as those of regions.
    """

    figures: Figures
    zoning: Zoning
    unmapped: list[str]
    outside: list[str]
    finer: dict[str, list[str]]
    spare: list[str]
    as_regions: list[str]

    @property
    def regions(self) -> set[str]:
        """The regions that its totals reach."""
        return set().union(*self.zoning.whole.values(), *self.zoning.parts.values())


def match_zones(
    figures: Figures,
    where: Zones | None,
    settings: Regions,
    regions: gpd.GeoSeries,
    own: OwnPolygons | None = None,
) -> Matched:
    """Look for each code among the table's `zones`, or else the regions and their file."""
    listed = set(figures.table["zone"])
    wanted = set(figures.table.dropna(subset="area_ha")["zone"])
    zones = figures.zones
    if zones is None:
        zones = _beside_regions(settings, wanted, regions)
    alike = where is None or same_file(where, settings)
    zoning = (
        fit_zones(zones, wanted, regions, alike, own if where else None) if len(zones) else Zoning()
    )
    outside = wanted & set(zones.index) - set(zoning.whole) - set(zoning.partial)
    finer = {}
    if where is None:
        finer = {code: parts for code, parts in zoning.parts.items() if parts}
        zoning.cuts.clear()
        for code in finer:
            del zoning.whole[code], zoning.parts[code]
    unmapped = wanted - set(zones.index)
    of_regions = sorted(unmapped & set(regions.index))
    for code in of_regions:
        zoning.whole[code], zoning.parts[code] = [code], []
    unmapped -= set(regions.index)
    mapped = set(regions.index) | (all_codes(where) if where and unmapped else set())
    spare = sorted(mapped - listed)
    as_regions = of_regions if where else []
    return Matched(figures, zoning, sorted(unmapped), sorted(outside), finer, spare, as_regions)


def report_matches(table: Matched, regions: list[str], bare: list[str], notes: Notes) -> None:
    """Note the figures that go unused, and refuse those that were meant to be used.

    ``bare`` are the regions that no table reaches.
    """
    source, zoning = table.figures.source, table.zoning
    if slip := nuts.misspelling(table.unmapped, table.spare):
        raise InputError(f"{source} has codes that are not on the map. {slip} Spell them alike.")
    abroad = nuts.foreign(table.unmapped, regions)
    faults = []
    if unmatched := [code for code in table.unmapped if code not in abroad]:
        cause = nuts.likely_cause(unmatched, regions)
        if table.figures.zones is not None:
            cause = "The table and its `zones` may be of different years or NUTS versions."
        faults.append(f"{listing(unmatched)} are not on the map. {cause}")
    if table.finer:
        faults.append(
            f"{listing(table.finer)} are finer than the regions. To cut the units by them, "
            "name the regions' file under `zones`."
        )
    partial = listing(f"{code} ({share:.1%})" for code, share in zoning.partial.items())
    outside = sorted([*table.outside, *abroad])
    if not zoning.whole:
        if partial:
            faults.append(f"The regions cover only a part of {partial}. Select all their regions.")
        if outside:
            faults.append(f"{listing(outside, most=4)} lie outside the regions.")
        raise InputError(
            f"{source} has no totals for the regions {listing(regions, most=4)}. {' '.join(faults)}"
        )
    if (unmatched and bare) or set(bare) & set().union(*table.finer.values()):
        raise InputError(
            f"{source} has no totals for the regions {listing(bare)}, and its zones {faults[0]}"
        )
    for fault in faults:
        notes.warn(STAGE, f"{source}: some totals are unused, since {fault}")
    if partial:
        text = f"{source}: the regions cover only a part of {partial}, so those totals are unused."
        (notes.warn if bare or table.figures.zones is not None else notes.info)(STAGE, text)
    if table.as_regions:
        # Two maps that merely number their polygons share codes by chance.
        (notes.warn if all(map(str.isdigit, table.as_regions)) else notes.info)(
            STAGE,
            f"{source}: {listing(table.as_regions)} are not among its `zones`, and are read as "
            "the regions with those codes.",
        )
    if outside:
        notes.info(STAGE, f"{source}: zones outside the study are unused: {listing(outside, 3)}.")
    if table.figures.zones is None and (coarser := sorted(set(zoning.whole) - set(regions))):
        notes.info(
            STAGE, f"{source}: the regions' file shows that {listing(coarser)} consist of regions."
        )
    if zoning.fringe_ha >= 1:
        notes.info(
            STAGE,
            f"{source}: its zones are drawn differently from the regions. "
            f"Slivers of {zoning.fringe_ha:,.0f} ha go to the nearest zone.",
        )


def _beside_regions(settings: Regions, wanted: set[str], regions: gpd.GeoSeries) -> gpd.GeoSeries:
    """The wanted zones that are no region: others of their file, and several taken together."""
    codes = {code for zone in wanted for code in (zone, *nuts.members(zone))}
    others = _unselected(settings, codes - set(regions.index), regions)
    if all(nuts.members(zone) == [zone] for zone in wanted):
        return others
    every = pd.concat([regions, ground.reproject(others, regions.crs)])
    return nuts.with_joined(every, wanted).drop(regions.index)


def _unselected(settings: Regions, wanted: set[str], regions: gpd.GeoSeries) -> gpd.GeoSeries:
    """The polygons with these codes that `where` leaves out of the regions' file."""
    if wanted and settings.where:
        with suppress(InputError):  # it holds none of them
            return read_zones(
                settings.path,
                settings.id,
                layer=settings.layer,
                crs=settings.crs,
                encoding=settings.encoding,
                only=wanted,
            )
    return regions.iloc[:0]
