"""Time and peak memory of `geodisagg run` on many synthetic polygons. For Linux.

Run from the checkout:  python -m benchmarks.polygons [--count N]
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine

CRS, WEST, SOUTH, SIDE = "EPSG:3035", 4_000_000, 2_600_000, 500_000
CROPS, REGIONS_ACROSS, RASTER_CELL = 9, 5, 250
STUDY = """
regions = { path = "regions.gpkg", id = "region" }
units = { path = "parcels.gpkg", id = "parcel" }
layers = { soil = { field = "soil" }, height = { path = "height.tif" } }
totals = { path = "totals.csv", region = "region", class = "crop", value = "area_ha" }
"""


def write_study(folder: Path, count: int) -> None:
    """Irregular octagons that tile a square, and regions whose borders run through them."""
    rng, across = np.random.default_rng(0), int(np.ceil(count**0.5))
    steps = np.arange(2 * across + 1)
    nodes = np.stack(np.meshgrid(steps, steps), axis=-1).astype(float)
    nodes[1:-1, 1:-1] += rng.uniform(-0.3, 0.3, nodes[1:-1, 1:-1].shape)
    nodes = nodes * SIDE / steps[-1] + (WEST, SOUTH)
    row, column = np.divmod(np.arange(across**2)[:, None], across)
    up, right = np.array([[0, 0, 0, 1, 2, 2, 2, 1], [0, 1, 2, 2, 2, 1, 0, 0]])
    shapes = shapely.polygons(nodes[2 * row + up, 2 * column + right])
    fields = {"parcel": np.arange(len(shapes)), "soil": rng.random(len(shapes))}
    gpd.GeoDataFrame(fields, geometry=shapes, crs=CRS).to_file(folder / "parcels.gpkg")

    names, width = np.arange(REGIONS_ACROSS**2), SIDE / REGIONS_ACROSS
    y, x = np.array(np.divmod(names, REGIONS_ACROSS)) * width + [[SOUTH], [WEST]]
    boxes = shapely.box(x, y, x + width, y + width)
    gpd.GeoDataFrame({"region": names}, geometry=boxes, crs=CRS).to_file(folder / "regions.gpkg")
    crops = [f"crop_{number}" for number in range(CROPS)]
    totals = pd.MultiIndex.from_product([names, crops], names=["region", "crop"]).to_frame()
    totals["area_ha"] = rng.uniform(0.01, 0.08, len(totals)) * width**2 / 1e4
    totals.to_csv(folder / "totals.csv", index=False)

    wave = np.sin(np.linspace(0, 20, SIDE // RASTER_CELL), dtype=np.float32)
    transform = Affine(RASTER_CELL, 0, WEST, 0, -RASTER_CELL, SOUTH + SIDE)
    size = len(wave), len(wave)
    with rasterio.open(
        folder / "height.tif", "w", "GTiff", *size, 1, CRS, transform, "float32"
    ) as file:
        file.write(500 + 400 * np.outer(wave, wave), 1)
    (folder / "study.toml").write_text(STUDY)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500_000)
    count = parser.parse_args().count
    with tempfile.TemporaryDirectory() as name:
        # In another process, since a child's peak starts from its parent's memory.
        writer = multiprocessing.Process(target=write_study, args=(Path(name), count))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "geodisagg", "run", f"{name}/study.toml"]
        environment = os.environ | {"GEODISAGG_CACHE": f"{name}/cache"}
        run = subprocess.Popen([*command, "-o", f"{name}/out"], env=environment)
        _, status, used = os.wait4(run.pid, 0)
    if status:
        sys.exit("The run failed.")
    seconds, gigabytes = used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9
    print(f"{seconds:.0f} s of processor time, and {gigabytes:.2f} GB at the peak")


if __name__ == "__main__":
    main()
