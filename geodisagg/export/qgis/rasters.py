"""The QGIS project's maps of units without polygons, and the rasters that they are drawn from."""

import math
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd
from rasterio.windows import Window

from geodisagg.export.aggregate import by_id
from geodisagg.export.colours import class_labels
from geodisagg.export.contents import Contents
from geodisagg.export.gradients import Gradient
from geodisagg.export.qgis.document import Group, Layer
from geodisagg.export.qgis.legends import (
    DOMINANT,
    SD_RAMP,
    SHARE_RAMP,
    column_ranges,
    dominant_classes,
    fraction_groups,
    in_last_year,
)
from geodisagg.export.qgis.styles import paletted, stepped, to_xml
from geodisagg.export.rasters import raster_beside, write_by_unit
from geodisagg.io import scratch
from geodisagg.io.atomic import replacing
from geodisagg.units.footprints import NO_UNIT, Footprints
from geodisagg.units.grid import Grid

MOST_CELLS, MOST_VALUES = 25_000_000, 100_000_000
"""Of the raster of shares: all its cells, and its cells with land times its bands."""

_STEPS = 10_000
_PIXEL_METRES = 0.0254 / 96


def raster_maps(contents: Contents, geopackage: Path) -> list[Layer | Group]:
    """Write the rasters beside ``geopackage``, and give the layers that show them.

    The last has the ids, by which to find a unit in the table.
    """
    units, classes, fine = contents._units, dominant_classes(contents), contents.footprints.grid
    unit_ids, values = raster_beside(geopackage), raster_beside(geopackage, "units-drawn")
    numbers = pd.Series(classes.index.get_indexer(pd.Index(units["dominant"])) + 1, units.index)
    fractions = [f"{kind}_{name}" for kind in ("share", "sd") for name in contents.classes.index]
    steps = {"dominant": 1.0} | {name: _step(units[name]) for name in fractions}
    bands = {name: band for band, name in enumerate(steps, start=1)}

    grid, ids = thinned(contents.footprints, len(bands))
    columns = (by_id(contents, numbers if name == "dominant" else units[name]) for name in steps)
    write_by_unit(ids, grid, columns, steps, values)
    vrt = unit_ids.with_suffix(".vrt")
    with replacing(vrt) as draft:
        draft.write_text(_recoded(by_id(contents, numbers), fine, unit_ids), encoding="utf-8")

    def layer(name: str, path: Path, *style: Element) -> Layer:
        return Layer(name, f"./{path.name}", "Raster", fine.crs, list(style))

    def fraction(title: str, name: str, ramp: Gradient) -> Layer:
        ranges = column_ranges(units, name, ramp)
        return layer(title, values, stepped(bands[name], ranges, steps[name]))

    shares, deviations = {}, {}
    for name, label in class_labels(contents.classes).items():
        shares[name] = fraction(label, f"share_{name}", SHARE_RAMP)
        deviations[name] = fraction(f"{label}: standard deviation", f"sd_{name}", SD_RAMP)

    year = in_last_year(contents)
    cells = "" if grid.shape == fine.shape else f" (every {grid.cell_metres:,.0f} m)"
    dominant = [replace(layer(DOMINANT + year, vrt, paletted(classes)), shown=True)]
    if cells:
        # From afar, QGIS would have to read every cell of the fine grid.
        scale = grid.cell_metres / _PIXEL_METRES / 2
        afar = layer(DOMINANT + year + cells, values, paletted(classes))
        dominant = [
            replace(dominant[0], scales=(0, scale), expanded=False),
            replace(afar, scales=(scale, 0), shown=True),
        ]
    return [
        *fraction_groups(contents, shares, deviations, year + cells, year + cells),
        *dominant,
        replace(layer("Unit ids", unit_ids), expanded=False),
    ]


def thinned(footprints: Footprints, bands: int) -> tuple[Grid, np.ndarray]:
    """A grid within the limits whose cells are whole blocks, and the unit at each one's centre."""
    fine, land = footprints.grid, footprints.count_cells()
    excess = max(fine.rows * fine.columns / MOST_CELLS, land * bands / MOST_VALUES)
    side = math.ceil(math.sqrt(excess))
    down, across = (np.minimum(np.arange(0, n, side) + side // 2, n - 1) for n in fine.shape)
    ids = np.empty((len(down), len(across)), np.int32)
    for some in scratch.batches(len(down), side * fine.columns):
        ids[some] = [
            footprints.paint(Window(0, row, fine.columns, 1))[0, across] for row in down[some]
        ]
    size = fine.cell_width * side, fine.cell_height * side
    return Grid(fine.crs, fine.west, fine.north, *size, len(across), len(down)), ids


def _step(fractions: pd.Series) -> float:
    """A hundredth of a percent, or less for a class that is rare everywhere."""
    largest = fractions.max()
    scratch.release()
    return 10.0 ** min(math.ceil(math.log10(largest)) if largest > 1e-9 else 0, 0) / _STEPS


def _recoded(numbers: pd.Series, grid: Grid, raster: Path) -> str:
    """A virtual raster that turns each unit's id into the number of its class, counted from 1.

    A palette of the ids themselves would put every unit in the legend.
    """
    # GDAL interpolates between the entries, so a run of equal numbers needs only its ends.
    table = np.pad(numbers.to_numpy(), 1)
    changes = np.flatnonzero(np.diff(table))
    entries = np.unique([NO_UNIT, *changes, *(changes + 1)])

    root = Element("VRTDataset", rasterXSize=str(grid.columns), rasterYSize=str(grid.rows))
    SubElement(root, "SRS").text = grid.crs
    SubElement(root, "GeoTransform").text = ",".join(map(str, grid.transform.to_gdal()))
    band = SubElement(root, "VRTRasterBand", dataType="Int32", band="1")
    SubElement(band, "Description").text = "dominant"
    SubElement(band, "NoDataValue").text = "0"
    source = SubElement(band, "ComplexSource")
    SubElement(source, "SourceFilename", relativeToVRT="1").text = raster.name
    SubElement(source, "SourceBand").text = "1"
    SubElement(source, "LUT").text = ",".join(f"{entry}:{table[entry]}" for entry in entries)
    return to_xml(root)
