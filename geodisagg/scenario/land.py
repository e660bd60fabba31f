"""A scenario's maps as units, with the hectares of each use at each date.

The units are squares that no land-use map cuts. Were they cut by a later map, their shapes would
give away the change that a hindcast is to predict.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geodisagg.bounds.restrictions import cut_by_restrictions
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.errors import InputError, Problems, counted, listing
from geodisagg.export.colours import complete_colours
from geodisagg.priors.neighbours import with_lags
from geodisagg.scenario.settings import Scenario
from geodisagg.units import ground
from geodisagg.units.build import COVER, Units, overlay_site, report_gap
from geodisagg.units.cover import CoverMap, open_cover, uniform_cover
from geodisagg.units.dates import cut_by_dates, mask_name
from geodisagg.units.footprints import Footprints
from geodisagg.units.maps import MISSING
from geodisagg.units.overlay import Overlaid, map_keys
from geodisagg.units.settings import Cover, Layout, Regions
from geodisagg.units.site import Site, open_site
from geodisagg.units.sources import open_layer
from geodisagg.units.tiles import Squares
from geodisagg.units.tracing import Tracing

STAGE = "units"
WHOLE_MAP = "Whole map"
MOST_SQUARES = 50_000
MOST_USES = 50


@dataclass(frozen=True)
class Land:
    """The units, and what they held at each date.

    ``pieces`` has a row for each history within a unit: ``unit``, ``area_ha``, and under each year
    the use, or NA. ``uses`` has a ``label`` and ``colour`` for each, and whether it is ``fixed``.
    ``side`` is that of a unit, in metres.
    """

    units: Units
    pieces: pd.DataFrame
    uses: pd.DataFrame
    side: float

    def areas(self, year: int) -> pd.DataFrame:
        """Hectares, units x uses."""
        return self._crossed(["unit"], year).reindex(self.units.table.index, fill_value=0.0)

    def flows(self, first: int, last: int) -> pd.DataFrame:
        """Hectares by unit and use in the first year, with a column for each use in the last."""
        return self._crossed(["unit", first], last).rename_axis(["unit", "start"])

    def _crossed(self, rows: list[str | int], year: int) -> pd.DataFrame:
        sums = self.pieces.groupby([*rows, year])["area_ha"].sum().unstack(fill_value=0.0)
        return sums.reindex(columns=self.uses.index, fill_value=0.0).rename_axis(columns=None)

    @cached_property
    def places(self) -> gpd.GeoDataFrame:
        """The units' drivers and polygons."""
        return gpd.GeoDataFrame(self.units.layers, geometry=self.units.polygons())


def open_maps(scenario: Scenario, runner: Runner, notes: Notes) -> tuple[Site, dict[int, CoverMap]]:
    """The site with every date's map among its masks, and those maps by year."""
    cover, problems = scenario.cover, Problems()
    layout = Layout(resolution=scenario.units.resolution, crs=scenario.units.crs)
    # Each map alone first, since a fault in one stops the overlay that would show the others'.
    for one in cover, *cover.other_years:
        with problems:
            open_cover(one)
    for name in scenario.layers:
        with problems:
            open_layer(name, scenario.layers)
    with problems:
        regions = scenario.regions or _whole_map(cover, layout, runner, notes)
        site = open_site(regions, cover, scenario.layers, layout, notes)
        with problems:
            site = cut_by_restrictions(site, scenario.restrictions)
        site, maps = _with_dates(site, cover)
    problems.raise_any()
    return site, maps


def _whole_map(cover: Cover, layout: Layout, runner: Runner, notes: Notes) -> Regions:
    """For want of regions, one: the cells for which any date has data."""

    def region(shape: shapely.Geometry, crs: str) -> Regions:
        return Regions(
            path=gpd.GeoDataFrame({"id": [WHOLE_MAP]}, geometry=[shape], crs=crs), id="id"
        )

    latest = max(cover, *cover.other_years, key=lambda one: one.year or 0)
    crs, bounds = open_cover(latest).source.map.extent
    site, _ = _with_dates(open_site(region(shapely.box(*bounds), crs), cover, {}, layout), cover)
    units = overlay_site(site, None, "square", {}, Notes(), runner)
    known, area = units.masks.notna().any(axis="columns"), units.table["area_ha"]
    if not known.any():
        raise InputError("The [[cover]] maps have no data. Check their `nodata`.")
    if not known.all():
        notes.info(
            STAGE,
            f"No date has data on {area[~known].sum():,.0f} ha of the latest map's extent. "
            "That is taken to lie outside the study area.",
        )
    footprints = _regrouped(units.footprints, known.to_numpy(np.int32))
    return region(Tracing(footprints).shapes()[0], site.grid.crs)


def _with_dates(site: Site, cover: Cover) -> tuple[Site, dict[int, CoverMap]]:
    site, maps = cut_by_dates(site, cover)
    maps[cover.year or 0] = site.cover
    masks = site.masks | {mask_name(cover.year or 0): site.cover.source}
    return replace(site, cover=uniform_cover(site.regions), masks=masks), dict(sorted(maps.items()))


def read_land(
    scenario: Scenario, site: Site, maps: dict[int, CoverMap], runner: Runner, notes: Notes
) -> Land:
    grid, cell = site.grid, site.grid.cell_metres
    if scenario.units.tile:
        cells = max(round(scenario.units.tile / cell), 1)
    else:
        cells = math.ceil(
            math.sqrt(ground.hectares(site.regions).sum() * 1e4 / MOST_SQUARES) / cell
        )
    squares = Squares(cells * grid.cell_width, cells * grid.cell_height)
    parts = overlay_site(site, squares, "square", {}, notes, runner)
    pieces, uses = _histories(parts, maps, scenario.cover.exclude or [], notes)

    mapped = pieces[max(maps)].notna()
    parts = replace(parts, masks=parts.masks.drop(columns=list(map(mask_name, maps))))
    pieces["unit"] = _unit_ids(parts, site, squares, mapped)
    units = with_lags(_joined(parts, site, pieces["unit"]), scenario.lags, notes)
    notes.info(
        STAGE,
        f"The {counted(len(units.table), 'unit')} are squares of {cells * cell:,.0f} m "
        f"({counted(cells**2, 'cell')}), cut by the regions. `tile` sets their size.",
    )
    if len(bare := site.regions.index.difference(units.table["region"])):
        notes.warn(STAGE, f"The map of {max(maps)} has no data in the regions {listing(bare)}.")
    return Land(units, pieces[mapped], uses, cells * cell)


def _histories(
    parts: Units, maps: dict[int, CoverMap], exclude: list[int | str], notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The use of each part at each date, and the uses. Codes with the same label are one use."""
    area, problems, legends = parts.table["area_ha"], Problems(), []
    pieces = area.to_frame()
    for year, one in maps.items():
        keys = parts.masks[mask_name(year)]
        known = keys.notna()
        rule = "Those cells are left out of " + (
            "the projection" if year == max(maps) else f"the change since {year}"
        )
        with problems:
            report_gap(one.source.name, area * ~known, area, rule, notes)
            codes = pd.Series(one.decode(keys.fillna(MISSING).to_numpy(np.int64)), area.index)[
                known
            ]
            said = Notes()
            legend = one.describe(area[known].groupby(codes).sum(), [], said)
            notes.extend(note for note in said if note not in notes)
            pieces[year] = codes.map(legend["label"].astype(str)).astype(object)
            legends.append(legend)
    problems.raise_any()
    legend = pd.concat(legends)
    if (count := legend["label"].nunique()) > MOST_USES:
        raise InputError(
            f"The maps hold {count:,} uses, and a projection takes at most {MOST_USES}. "
            "Are they maps of classes? A `legend` that gives several codes one label joins them."
        )
    # On all dates together, since an excluded use may be absent from one of them.
    fixed = maps[max(maps)].excluded(exclude, legend["label"][~legend.index.duplicated()], notes)
    legend["fixed"] = legend.index.astype(str).isin(fixed)
    uses = legend.groupby(legend["label"].astype(str).rename(None), sort=False)
    return pieces, complete_colours(uses.agg({"label": "first", "colour": "first", "fixed": "any"}))


def _unit_ids(parts: Units, site: Site, squares: Squares, mapped: pd.Series) -> pd.Series:
    """For each part, the unit that it belongs to, or zero if it has no land to project."""
    x, y = parts.table[["x", "y"]].to_numpy().T
    keys = [parts.table["region"].to_numpy(), *squares.keys(x, y, x, {})]
    keys += [mask.fillna(MISSING).to_numpy(np.int64) for _, mask in parts.masks.items()]
    for name, layer in site.layer_settings.items():
        values = parts.layers[name].to_numpy()
        if layer.categorical:
            keys.append(values)
        elif layer.breaks:
            keys.append(
                map_keys(Overlaid(name, site.layers[name].map, False, (*layer.breaks,)), values)
            )
    numbers = mapped[mapped].groupby([key[mapped] for key in keys]).ngroup() + 1
    return numbers.reindex(mapped.index, fill_value=0)


def _joined(parts: Units, site: Site, unit: pd.Series) -> Units:
    ids = unit[unit > 0].rename(None)
    area = parts.table["area_ha"][ids.index]
    hectares = area.groupby(ids).sum()

    def first(values: pd.DataFrame) -> pd.DataFrame:
        return values.loc[ids.index].groupby(ids).first()

    def mean(values: pd.DataFrame) -> pd.DataFrame:
        sums = values.loc[ids.index].mul(area, axis="index").groupby(ids).sum()
        return sums.div(hectares, axis="index")

    table = first(parts.table[["region", COVER]]).assign(area_ha=hectares)
    classes = [name for name, layer in site.layer_settings.items() if layer.categorical]
    # As text, or a formula would take the codes for amounts.
    layers = first(parts.layers[classes].astype(str)).join(mean(parts.layers.drop(columns=classes)))
    return replace(
        parts,
        table=table.join(mean(parts.table[["x", "y"]])),
        layers=layers[parts.layers.columns],
        masks=first(parts.masks),
        zones=table[[]],
        footprints=_regrouped(parts.footprints, unit.to_numpy(np.int32)),
    )


def _regrouped(footprints: Footprints, ids: np.ndarray) -> Footprints:
    """The footprints under new ids, given in the order of the old. Zero drops a unit."""
    runs = footprints.runs.copy()
    runs[:, 3] = ids[runs[:, 3] - 1]
    runs = runs[runs[:, 3] > 0]
    goes_on = (runs[1:, [0, 1, 3]] == runs[:-1, [0, 2, 3]]).all(axis=1)
    joined = runs[np.r_[True, ~goes_on]]
    joined[:, 2] = runs[np.r_[~goes_on, True], 2]
    return Footprints(footprints.grid, joined)
