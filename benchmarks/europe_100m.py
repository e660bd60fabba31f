"""Time `geodisagg run` on Europe with a synthetic cover of 100 m. Not for Windows.

Run from the checkout:  python -m benchmarks.europe_100m FOLDER [--fraction 0.05] [--prepare]

The cover and the study are made once, and kept in FOLDER beside the cache and the output. The
regions, layers, points and totals are those of Europe at 1 km. A second run resumes from the cache.
"""

import argparse
import os
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from rasterio.windows import Window
from scipy.ndimage import distance_transform_edt, gaussian_filter

from benchmarks.europe import EUROPE, in_new_process

FINER = 10  # cells of the synthetic cover along one of the real cover
PATCH = 6  # cells: 36 ha, where CORINE maps nothing below 25 ha
WANDER = 5  # cells: how far from its place a patch may find its class
BEND, BEND_WIDTH = 3.0, 3.5  # cells: the sd of the patches' distortion, and its smoothing
TILE = 3400  # metres: for about two million units
SIDE = 1024


def write_cover(real_path, regions, path):
    """Bent squares of 36 ha, each with the class of a real cell nearby. Like ones join up."""
    with rasterio.open(real_path) as file:
        real, profile = file.read(1), file.profile
    nearest = distance_transform_edt(real == 0, return_distances=False, return_indices=True)
    real = real[tuple(nearest)]  # the finer coast leaves the real one
    rows, columns = np.multiply(real.shape, FINER)
    rng = np.random.default_rng(0)

    def wandering(count, axis):
        shape = rows // PATCH + 1, columns // PATCH + 1
        places = np.expand_dims(np.arange(shape[axis], dtype=np.int32) * PATCH, 1 - axis)
        places = places + rng.integers(-WANDER, WANDER + 1, shape, np.int32) + PATCH // 2
        return np.clip(places // FINER, 0, count - 1)

    patches = real[wandering(real.shape[0], 0), wandering(real.shape[1], 1)]
    bends = gaussian_filter(
        rng.standard_normal((2, SIDE, SIDE)), (0, *[BEND_WIDTH] * 2), mode="wrap"
    )
    down, across = np.rint(np.indices((SIDE, SIDE)) + BEND * bends / bends.std()).astype(np.int32)

    transform = profile["transform"] @ Affine.scale(1 / FINER)
    profile |= {"width": columns, "height": rows, "transform": transform, "sparse_ok": True}
    with rasterio.open(path, "w", **profile, zlevel=1) as file:
        for top in range(0, rows, SIDE):
            row = np.clip((top + down) // PATCH, 0, len(patches) - 1)
            for left in range(0, columns, SIDE):
                window = Window(left, top, min(SIDE, columns - left), min(SIDE, rows - top))
                west, south, east, north = file.window_bounds(window)
                if len(regions.cx[west:east, south:north]):
                    cells = patches[row, np.clip((left + across) // PATCH, 0, patches.shape[1] - 1)]
                    file.write(cells[: window.height, : window.width], 1, window=window)


def prepare(folder, fraction):
    """The study, for this fraction of the regions: those nearest to the middle of them all."""
    study = folder / "study.toml"
    if study.exists():
        return study
    folder.mkdir(parents=True, exist_ok=True)
    for source in EUROPE.parent.iterdir():
        if source.suffix in (".tif", ".csv"):
            shutil.copyfile(source, folder / source.name)
    regions = gpd.read_file(EUROPE.with_name("regions.gpkg"))
    centres = regions.to_crs(3035).centroid.get_coordinates()
    distance = ((centres - centres.median()) ** 2).sum(axis="columns")
    regions = regions[distance.rank(pct=True) <= fraction]
    regions.to_file(folder / "regions.gpkg")
    regions = regions.to_crs(3035)
    if fraction < 1:
        totals = pd.read_csv(path := folder / "simulated_totals.csv")
        totals[totals["region"].isin(regions["NUTS_ID"])].to_csv(path, index=False)
        points = pd.read_csv(path := folder / "simulated_points.csv")
        places = gpd.GeoSeries.from_xy(points["x"], points["y"], crs=3035)
        inside = np.unique(places.sindex.query(regions.geometry, "intersects")[1])
        points.iloc[inside].to_csv(path, index=False)
    write_cover(folder / "land_systems.tif", regions, folder / "synthetic_cover.tif")
    text = EUROPE.read_text().replace("land_systems.tif", "synthetic_cover.tif")
    text = text.replace("at 1 km", "at 100 m").replace("tile = 10000", f"tile = {TILE}")
    study.write_text(text)
    return study


def patchiness(study):
    """How often two cells of a row differ, by their distance: at a point inside each region."""
    regions = gpd.read_file(study.with_name("regions.gpkg")).to_crs(3035)
    with rasterio.open(study.with_name("synthetic_cover.tif")) as file:
        cells = (file.index(point.x, point.y) for point in regions.representative_point())
        squares = [file.read(1, window=Window(column, row, 256, 256)) for row, column in cells]
    lines = np.vstack([square for square in squares if square.shape[1] == 256 and square.all()])
    return {100 * lag: (lines[:, lag:] != lines[:, :-lag]).mean() for lag in (1, 10, 20, 100)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fraction", type=float, default=1, help="of the regions, in a new folder")
    parser.add_argument("--prepare", action="store_true", help="make the study, and stop")
    parser.add_argument("--workers")
    given = parser.parse_args()
    folder = given.folder.resolve()
    study = prepare(folder, given.fraction)
    for metres, share in patchiness(study).items():
        print(f"Of cells {metres:,} m apart, {share:.1%} differ in their cover.")
    if not given.prepare:
        os.environ["GEODISAGG_CACHE"] = str(folder / "cache")
        options = ["--workers", given.workers] if given.workers else []
        for name, value in in_new_process(study, folder / "output", options).items():
            print(f"{name:<56}{value:>16,.2f}")


if __name__ == "__main__":
    main()
