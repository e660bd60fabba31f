"""Open a study's maps and overlay them into its units."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import pandas as pd

from geodisagg.bounds.known import KnownLand, cut_by_known
from geodisagg.bounds.restrictions import cut_by_restrictions
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.errors import InputError, Problems
from geodisagg.pipeline.cache import NO_CACHE, Cache
from geodisagg.priors.lags import with_lags
from geodisagg.study import Study
from geodisagg.totals.matching import Matched
from geodisagg.totals.placement import zone_cuts
from geodisagg.units import ground
from geodisagg.units.build import Units, overlay_site
from geodisagg.units.site import Site, open_site
from geodisagg.units.sources import open_regions
from geodisagg.units.tiles import default_tile


@dataclass(frozen=True)
class Maps:
    """A study's maps. After a fault they are not ``whole``, but hold what could be opened."""

    regions: gpd.GeoSeries | None
    site: Site | None = None
    known: KnownLand | None = None
    whole: bool = False

    def without_layers(self) -> "Maps":
        site = self.site and replace(self.site, layers={}, layer_settings={}, masks={})
        return Maps(self.regions, site)


def open_maps(study: Study, problems: Problems) -> Maps:
    with problems:
        site, known = open_site(study.regions, study.cover, study.layers, study.units), None
        faults = Problems()
        with faults:
            site = cut_by_restrictions(site, study.restrictions)
        with faults:
            if study.known:
                site, known = cut_by_known(site, study.known)
        faults.raise_any()
        return Maps(site.regions, site, known, whole=True)
    with suppress(InputError):
        site = open_site(study.regions, study.cover, {}, study.units)
        return Maps(site.regions, site)
    with suppress(InputError):
        return Maps(open_regions(study.regions))
    return Maps(None)


def overlay(
    study: Study,
    maps: Maps,
    totals: Sequence[Matched],
    runner: Runner,
    notes: Notes,
    cache: Cache = NO_CACHE,
) -> Units:
    """The units, cut by the zones of the totals."""
    site = maps.site
    assert site is not None
    tile, cuts = _tile(study, site, notes), zone_cuts(totals)
    build = partial(overlay_site, site, tile, cuts, notes, runner)
    if not maps.whole:
        return build()
    return cache.keep("units", lambda: with_lags(build(), study.lags, notes), notes, (tile, cuts))


def traced(units: Units, cache: Cache) -> gpd.GeoSeries | None:
    """The units' polygons, unless the study wants none."""
    return cache.keep("polygons", units.polygons, Notes()) if units.with_polygons else None


def describe_covers(
    study: Study, site: Site, units: Units, notes: Notes
) -> tuple[pd.DataFrame, pd.Series]:
    """The covers on the map, and for each unit whether its cover holds no crops."""
    exclude = study.cover.exclude
    if exclude is None and site.cover.preset and study.prior.model == "kempen":
        exclude = ["non-agricultural"]  # as Kempen et al. (2005) assume
    covers = site.cover.describe(units.table.groupby("cover")["area_ha"].sum(), exclude, notes)
    if covers["excluded"].all():
        raise InputError("Every cover in the regions is excluded. Shorten `exclude` under [cover].")
    return covers, units.table["cover"].map(covers["excluded"])


def _tile(study: Study, site: Site, notes: Notes) -> float | None:
    """The user's tile, or else one that lets the model's local differences show."""
    if study.units.tile is not None or study.prior.model in ("kempen", "cover"):
        return study.units.tile
    tile = default_tile(ground.hectares(site.regions).sum(), site.grid.cell_metres)
    notes.info("units", f"Units are cut by tiles of {tile:,.0f} m. Set `tile` to change that.")
    return tile
