"""Italy's units with polygons, beside geopandas.overlay and exactextract.

Both sides give a cell to the region at its centre, so they must find the same units. The peer's
clock starts once the maps lie on the grid; ours includes reading and resampling them.

Run from the checkout:  python -m benchmarks.speed_units DATA
"""

import sys
import time
from functools import reduce
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from rasterio.features import rasterize, shapes

import geodisagg as gd
from geodisagg.units.site import open_site

TOLERANCE = 1e-6


def timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def maps_on_grid(study):
    """The grid, the maps of classes that split units, and the layers to average."""
    site = open_site(study.regions, study.cover, study.layers, study.units)
    grid = site.grid
    layers = {name: layer.map.on(grid) for name, layer in site.layers.items()}
    numbered = zip(site.regions, range(len(site.regions)), strict=True)
    region = rasterize(numbered, grid.shape, fill=-1, transform=grid.transform, dtype="int32")
    classes = {"region": region, "cover": np.nan_to_num(site.cover.source.map.on(grid), nan=-1)}
    for name, settings in study.layers.items():
        if settings.breaks:
            # Resampling can leave a value that equals a break a hair below it.
            band = np.digitize(layers[name] * (1 + 1e-9), settings.breaks)
            classes[f"{name}_class"] = np.where(np.isnan(layers[name]), -1, band)
    x, y = grid.position(*np.meshgrid(np.arange(grid.columns) + 0.5, np.arange(grid.rows) + 0.5))
    classes["tile"] = x // study.units.tile * 10_000 + y // study.units.tile
    return grid, classes, layers


def peer_units(grid, classes, layers):
    def polygons(name):
        found = shapes(classes[name].astype("int32"), classes["region"] >= 0, 4, grid.transform)
        features = [{"geometry": shape, "properties": {name: code}} for shape, code in found]
        return gpd.GeoDataFrame.from_features(features, crs=grid.crs)

    def overlay(one, other):
        return gpd.overlay(one, other, keep_geom_type=True, make_valid=False)

    units = reduce(overlay, map(polygons, classes)).dissolve(list(classes)).reset_index()
    rasters = [
        NumPyRasterSource(values, *grid.bounds, name=name) for name, values in layers.items()
    ]
    means = exact_extract(rasters, units[["geometry"]], "mean", output="pandas")
    means.columns = means.columns.str.removesuffix("_mean")
    return units.join(means).assign(area_ha=units.area / 1e4)


def difference(ours, peer, layers):
    """The largest gap in an area or a mean, relative to the column's largest value."""
    if len(ours) != len(peer):
        raise AssertionError(f"{len(ours):,} units against the peer's {len(peer):,}")
    mine, theirs = ours.sindex.query(peer.representative_point(), predicate="within")[::-1]
    ours, peer = ours.iloc[mine], peer.iloc[theirs]
    if (
        len(set(mine)) != len(mine)
        or not shapely.equals(ours.geometry.array, peer.geometry.array).all()
    ):
        raise AssertionError("the units' polygons differ from the peer's")
    if (ours["cover"].to_numpy() != peer["cover"].to_numpy()).any():
        raise AssertionError("the units' covers differ from the peer's")
    columns = ["area_ha", *layers]
    found, expected = ours[columns].to_numpy(), peer[columns].to_numpy()
    # Where a layer has no data the peer has no mean, and we take the nearest unit's.
    gaps = np.where(np.isnan(expected), 0, np.abs(found - expected))
    gap = float((gaps / np.nanmax(np.abs(expected), axis=0)).max())
    if not gap < TOLERANCE:
        raise AssertionError(f"areas or means differ from the peer's by {gap:.2g}")
    return gap


def compare(data: Path) -> list[dict]:
    """One row of seconds of CPU. ``data`` holds italy/study.toml. Raises if the answers differ."""
    study = gd.Study.from_file(data / "italy" / "study.toml")
    study = gd.Study(**dict(study) | {"units": {"tile": study.units.tile, "tile_shape": "square"}})
    gd.build_units(study)  # loads the compiled kernels and the projections
    ours, ours_s = timed(gd.build_units, study)
    peer, peer_s = timed(peer_units, *maps_on_grid(study))
    row = {
        "stage": f"Italy's {len(ours):,} units, with polygons",
        "peer": "geopandas.overlay and exactextract",
        "ours_s": ours_s,
        "peer_s": peer_s,
        "difference": difference(ours, peer, study.layers),
    }
    return [row]


if __name__ == "__main__":
    print(*compare(Path(sys.argv[1])), sep="\n")
