"""The dominant class of units that have no polygons, drawn from the raster of their ids."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd

from geodisagg.export.contents import Contents
from geodisagg.export.project.document import Layer
from geodisagg.export.project.unit_maps import DOMINANT, dominant_classes
from geodisagg.export.styles import class_labels
from geodisagg.export.symbols import as_text
from geodisagg.units.footprints import NO_UNIT


def dominant_vrt(contents: Contents, raster: Path) -> str:
    """A virtual raster that turns each unit's id into the number of its class, counted from 1.

    A palette of the ids themselves would put every unit in the legend.
    """
    units, grid = contents.units, contents.footprints.grid
    numbers = dominant_classes(contents).index.get_indexer(pd.Index(units["dominant"])) + 1
    # GDAL interpolates between the entries, so a run of equal numbers needs only its ends.
    ids = units["unit_id"].to_numpy()
    table = np.zeros(max(ids.max(initial=0), contents.footprints.runs[:, 3].max()) + 2, int)
    table[ids] = numbers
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
    return as_text(root)


def raster_maps(contents: Contents, vrt: Path, raster: Path) -> list[Layer]:
    """The dominant class, and under it the ids, by which to find a unit in the table."""
    classes, crs = dominant_classes(contents), contents.footprints.grid.crs
    labels = class_labels(classes)
    pipe = Element("pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for number, (name, colour) in enumerate(classes["colour"].items(), start=1):
        entry = {"value": str(number), "color": colour, "label": labels[name], "alpha": "255"}
        SubElement(palette, "paletteEntry", entry)
    return [
        Layer(DOMINANT, f"./{vrt.name}", "Raster", crs, [pipe], shown=True),
        Layer("Unit ids", f"./{raster.name}", "Raster", crs, expanded=False),
    ]
