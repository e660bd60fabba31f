"""Offer a folder's other rasters as layers."""

import re

import geopandas as gpd
import numpy as np

from geodisagg.discovery.rasters import RasterFile
from geodisagg.discovery.text import Draft
from geodisagg.errors import InputError
from geodisagg.units import ground
from geodisagg.units.site import refuse_reserved

_ELEVATION_BREAKS = (200, 500, 1000, 1500)
_SLOPE_BREAKS = [3, 8, 15]
_ENOUGH_COVERED = 0.5


def add_layers(draft: Draft, rasters: list[RasterFile], regions: gpd.GeoSeries | None) -> None:
    """Measurements become covariates. Whatever needs the user's decision is commented out."""
    if regions is not None:
        rasters = [raster.around(regions) for raster in rasters]
    obstacles = {raster: _obstacle(raster, regions) for raster in rasters}
    usable = [raster for raster in rasters if not obstacles[raster][0]]
    named = [raster for raster in usable if raster.is_called_elevation]
    alike = [raster for raster in usable if raster.looks_like_elevation]
    heights = named or sorted(alike, key=lambda raster: -raster.roughness)
    taken = set()
    if heights:
        _add_terrain(draft, heights[0], is_guess=not named)
        taken = {"elevation", "slope"}
    for raster in rasters:
        if raster in heights[:1]:
            continue
        obstacle, keys = obstacles[raster]
        table = f"layers.{_layer_name(raster.path.stem, taken)}"
        draft.add(
            table, obstacle or _describe(raster), {"path": raster.path} | keys, live=not obstacle
        )
        if obstacle:
            draft.remarks.append(f"{draft.name(raster.path)} is commented out. {obstacle}")
        else:
            draft.recognised.append(f"{draft.name(raster.path)}: a layer")


def _describe(raster: RasterFile) -> str:
    low, high = np.percentile(raster.values, [1, 99])
    return f"A covariate, mostly {low:.4g} to {high:.4g}. With `breaks` it also splits units."


def _obstacle(raster: RasterFile, regions: gpd.GeoSeries | None) -> tuple[str, dict[str, object]]:
    """Why the raster cannot be used as it stands, and the keys that it would need."""
    if raster.extent is None:
        return "It has no CRS, so state it.", {"crs": "EPSG:..."}
    if raster.bands > 1:
        return f"It has {raster.bands} bands, so choose one.", {"band": 1}
    if not len(raster.values):
        return "It seems to have no data in the regions.", {}
    if raster.holds_classes:
        return "It seems to hold classes, which would split the units.", {"categorical": True}
    if regions is not None:
        covered = np.average(raster.extent.part_of(regions), weights=ground.hectares(regions))
        if covered < _ENOUGH_COVERED:
            return f"It reaches {covered:.0%} of the regions. If it is a tile, merge them all.", {}
    return "", {}


def _add_terrain(draft: Draft, raster: RasterFile, is_guess: bool) -> None:
    low, high = np.percentile(raster.values, [2, 98])
    breaks = [height for height in _ELEVATION_BREAKS if low < height < high]
    what = "elevation, to judge by its values alone" if is_guess else "elevation"
    draft.recognised.append(f"{draft.name(raster.path)}: {what}")
    draft.add(
        "layers.elevation",
        f"This is {what}. Units are split at the breaks, in metres.",
        {"path": raster.path, "breaks": breaks or None},
    )
    draft.add("layers.slope", "In per cent.", {"slope_of": "elevation", "breaks": _SLOPE_BREAKS})


def _layer_name(stem: str, taken: set[str]) -> str:
    name = re.sub("[^a-z0-9]+", "_", stem.lower()).strip("_")
    try:
        refuse_reserved(name)
    except InputError:
        name = f"layer_{name}"
    name = first = name if name[:1].isalpha() else f"layer_{name}".strip("_")
    number = 1
    while name in taken:
        number += 1
        name = f"{first}_{number}"
    taken.add(name)
    return name
