"""The validation errors by zone, as queries that join the figures to their polygons."""

from xml.etree.ElementTree import Element

import numpy as np

from geodisagg.core.settings import OTHER
from geodisagg.export import symbols
from geodisagg.export.contents import Contents
from geodisagg.export.frames import FID, GEOMETRY
from geodisagg.export.project.document import Group, Layer
from geodisagg.export.project.expressions import attribute, column, hectares, map_tip, percent
from geodisagg.export.project.scales import UNBOUNDED, Range, error_ranges, misplaced_ranges
from geodisagg.export.project.stored import Stored
from geodisagg.export.styles import class_labels

BORDER, NO_FIGURE = "#8c8c8c", "#b3b3b3"
HECTARES = {
    "observed_ha": "Observed",
    "allocated_ha": "Allocated",
    "by_area_ha": "By area alone",
    "error_ha": "Allocated minus observed",
}
FRACTIONS = {"misplaced": "Misplaced", "misplaced_by_area": "Misplaced by area alone"}
JOIN = """SELECT z.{fid} AS {fid}, z.{geometry} AS {geometry}, z.zone AS zone, {values} \
FROM {zones} AS z LEFT JOIN validation AS v ON v.zone = z.zone AND {rows} GROUP BY z.{fid}"""
OF_A_CLASS = """avg(observed_ha) AS observed_ha, avg(allocated_ha) AS allocated_ha, \
avg(by_area_ha) AS by_area_ha, avg(allocated_ha - observed_ha) AS error_ha"""
OF_ALL = """sum(abs(allocated_ha - observed_ha)) / (2 * sum(observed_ha)) AS misplaced, \
sum(abs(by_area_ha - observed_ha)) / (2 * sum(observed_ha)) AS misplaced_by_area"""


def validation_maps(contents: Contents, zones: Stored) -> Group:
    """The misplaced share of each zone, then each class's error in hectares."""
    table, labels = contents.validation, class_labels(contents.classes)

    def layer(name: str, values: str, rows: str, field: str, ranges: list[Range]) -> Layer:
        names = {"fid": FID, "geometry": GEOMETRY, "zones": column(zones.description["table"])}
        query = JOIN.format(values=values, rows=rows, **names)
        captions, shown = (FRACTIONS, percent) if field in FRACTIONS else (HECTARES, hectares)
        tip = {caption: shown(attribute(name)) for name, caption in captions.items()}
        return zones.layer(
            name,
            "Polygon",
            query,
            style=[_renderer(field, ranges)],
            aliases=captions,
            tip=map_tip({"Zone": attribute("zone")} | tip),
            title_field=column("zone"),
        )

    layers = []
    errors = table["allocated_ha"] - table["observed_ha"]
    for name in table["class"].unique():
        own = (table["class"] == name).to_numpy()
        # The class is named by its first row, which keeps users' text out of the query.
        rows = f"v.class = (SELECT class FROM validation WHERE {FID} = {np.argmax(own) + 1})"
        title = f"{labels.get(name, name)}: error"
        layers.append(layer(title, OF_A_CLASS, rows, "error_ha", error_ranges(errors[own])))
    layers.sort(key=lambda layer: layer.name.casefold())
    if (table["class"] != OTHER).any():
        crops = f"v.class <> '{OTHER}'"
        layers.insert(0, layer("Misplaced share", OF_ALL, crops, "misplaced", misplaced_ranges()))
    return Group("Validation errors", layers, exclusive=True)


def _renderer(field: str, ranges: list[Range]) -> Element:
    """Zones with no figure are grey. Where zones nest, small ones with a figure lie on top."""
    missing = 2 * UNBOUNDED
    entries = [
        (lower, upper, label, symbols.bordered(colour, BORDER, 0.1))
        for lower, upper, label, colour in [*ranges, (missing, missing, "no figure", NO_FIGURE)]
    ]
    renderer = symbols.graduated(f"coalesce({column(field)}, {missing})", entries)
    return symbols.in_order(renderer, f"{column(field)} IS NOT NULL", "-area($geometry)")
