"""The QGIS project of a result: which layers it holds, and how each is drawn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.export.colours import class_labels, complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.geopackage.dataframes import FID, GEOMETRY
from geodisagg.export.geopackage.result_file import read_metadata
from geodisagg.export.geopackage.series import SHARES
from geodisagg.export.geopackage.views import PERIOD, PERIODS, VIEWS
from geodisagg.export.qgis.document import (
    Group,
    Layer,
    StoredTable,
    attribute,
    column,
    hectares,
    literal,
    lookup,
    map_tip,
    percent,
    project_xml,
)
from geodisagg.export.qgis.legends import (
    DOMINANT,
    dominant_classes,
    fraction_groups,
    in_last_year,
)
from geodisagg.export.qgis.rasters import raster_maps
from geodisagg.export.qgis.styles import (
    UNBOUNDED,
    Range,
    bordered,
    by_class,
    categorized,
    class_aliases,
    error_ranges,
    fill,
    filled,
    graduated,
    in_order,
    marker,
    misplaced_ranges,
    rgba,
    single,
)
from geodisagg.export.qgis.years import AllYears, gather, yield_maps
from geodisagg.io.atomic import replacing
from geodisagg.units.footprints import Footprints

PLAIN_TABLES = ("notes", "balance", "validation", "coefficients", "classes")
ZONES = "validation_zones"

SD, PRIOR = "Standard deviation", "Prior"
MOST_CLASSES_ALIASED = 50
"""With more, a class's layer names only its own fields, as all would grow with the square."""

INK = "#333333"
POINT_CAPTIONS = {"point_id": "Point", "code": "Code", "class": "Class", "dropped": "Dropped"}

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
JOIN_BY_YEAR = """SELECT z.{fid} * 10000 + p.year AS {fid}, z.{geometry} AS {geometry}, \
z.zone AS zone, p.year AS year, {period}, {values} FROM {zones} AS z CROSS JOIN {periods} AS p \
LEFT JOIN validation AS v ON v.zone = z.zone AND v.year = p.year AND {rows} \
GROUP BY z.{fid}, p.year"""
OF_A_CLASS = """avg(observed_ha) AS observed_ha, avg(allocated_ha) AS allocated_ha, \
avg(by_area_ha) AS by_area_ha, avg(allocated_ha - observed_ha) AS error_ha"""
OF_ALL = """sum(abs(allocated_ha - observed_ha)) / (2 * sum(observed_ha)) AS misplaced, \
sum(abs(by_area_ha - observed_ha)) / (2 * sum(observed_ha)) AS misplaced_by_area"""


def prepare_project(contents: Contents, geopackage: Path) -> Callable[[], None]:
    """Gives the call that writes ``NAME.qgz`` beside ``NAME.gpkg``, once that holds ``contents``.

    The slow part is done at once, and needs no GeoPackage: the legends, or for units without
    polygons the rasters that they are drawn from. Each file is replaced only when the new one is
    complete.
    """
    maps = gather(contents) if contents._has_polygons else raster_maps(contents, geopackage)
    return partial(_write_project, contents, geopackage, maps)


def _write_project(
    contents: Contents, geopackage: Path, maps: AllYears | list[Layer | Group]
) -> None:
    metadata = read_metadata(geopackage)
    own, further = (
        {name: StoredTable(geopackage.name, table) for name, table in metadata[key].items()}
        for key in ("tables", "further_tables")
    )
    tree: list[Layer | Group] = [
        survey_points(contents, own["points"]),
        region_outlines(own["regions"]),
    ]
    if ZONES in further:
        tree.append(validation_maps(contents, further[ZONES]))
    tables = plain_tables([own[name] for name in PLAIN_TABLES] + list(further.values()))

    units = own["units"]
    if isinstance(maps, AllYears):
        tree += unit_maps(contents, units, maps)
    else:
        tree += maps
        aliases = class_aliases(class_labels(contents.classes), units.fields)
        tables.insert(0, units.layer("units", None, aliases=aliases))
    tree.append(Group("Tables", tables))

    crs = contents.footprints.grid.crs
    xml = project_xml(contents.name, crs, land_bounds(contents.footprints), tree, contents.years)
    write_archive(xml, geopackage)


def write_archive(xml: str, geopackage: Path) -> None:
    with (
        replacing(geopackage.with_suffix(".qgz")) as draft,
        ZipFile(draft, "w", ZIP_DEFLATED) as archive,
    ):
        archive.writestr("project.qgs", xml)


def plain_tables(tables: list[StoredTable]) -> list[Layer]:
    return [
        table.layer(table.description["table"], None)
        for table in tables
        if table.description["rows"] and "geometry" not in table.description
    ]


def land_bounds(footprints: Footprints) -> tuple[float, float, float, float]:
    """The extent of the units' cells."""
    ends = np.array([(runs[:, 1].min(), runs[:, 2].max()) for runs in footprints.chunks()])
    grid, (top, bottom) = footprints.grid, footprints.runs[[0, -1], 0]
    west, north = grid.position(float(ends.min()), float(top))
    east, south = grid.position(float(ends.max()), float(bottom + 1))
    return west, south, east, north


# Units as polygons


def unit_maps(contents: Contents, stored: StoredTable, years: AllYears) -> list[Layer | Group]:
    """The groups of quantities, standard deviations and shares, and under them the dominant class.

    A series keeps priors and standard deviations as fields for its last year only.
    """
    fields, labels = stored.fields, class_labels(contents.classes)
    every_alias = class_aliases(labels, fields)
    yearly = stored if contents.series is None else stored.view(VIEWS[SHARES], dated=True)

    def about_unit(table: StoredTable) -> dict[str, str]:
        return {
            "Unit": attribute(fields["unit_id"]),
            "Region": attribute(fields["region"]),
            **(
                {"Year": attribute("year")}
                if table.dated
                else {"Cover": attribute(fields["cover"])}
            ),
            "Area": hectares(attribute(fields["area_ha"])),
        }

    def layer(
        table: StoredTable,
        name: str,
        renderer: Element,
        aliases: dict[str, str],
        tip: dict[str, str],
    ) -> Layer:
        if table.dated:
            tip = {caption: tip[caption] for caption in tip if caption not in (SD, PRIOR)}
        return table.layer(
            name,
            "Polygon",
            style=[renderer],
            aliases=aliases,
            tip=map_tip(tip | about_unit(table)),
            title_field=column(fields["unit_id"]),
        )

    shares, deviations = {}, {}
    for name, label in labels.items():
        few = len(labels) <= MOST_CLASSES_ALIASED
        aliases = every_alias if few else class_aliases({name: label}, fields)
        tip = {
            label: percent(attribute(fields[f"share_{name}"])),
            SD: percent(attribute(fields[f"sd_{name}"])),
            PRIOR: percent(attribute(fields[f"prior_{name}"])),
        }
        share, sd = (
            filled(fields[key], years.ranges[key]) for key in (f"share_{name}", f"sd_{name}")
        )
        shares[name] = layer(yearly, label, share, aliases, tip)
        deviations[name] = layer(stored, f"{label}: standard deviation", sd, aliases, tip)

    key = column(fields["dominant"])
    tip = {DOMINANT: lookup(key, {name: literal(label) for name, label in labels.items()})}
    for caption, prefix in ("Its share", "share"), (SD, "sd"):
        own = lookup(key, {name: literal(fields[f"{prefix}_{name}"]) for name in labels})
        tip[caption] = percent(f"attribute({own})")
    renderer = by_class(fields["dominant"], dominant_classes(contents, years.dominant), fill)
    dominant = layer(yearly, DOMINANT, renderer, every_alias, tip)
    dominant.shown = True
    unit = {caption: text for caption, text in about_unit(yearly).items() if caption != "Cover"}
    return [
        *yield_maps(contents, years, stored, unit),
        *fraction_groups(contents, shares, deviations, "", in_last_year(contents)),
        dominant,
    ]


# Regions and survey points, drawn over the units


def region_outlines(stored: StoredTable) -> Layer:
    name = stored.fields["region"]
    style = [single(bordered(None, INK, 0.2)), _labels(name)]
    return stored.layer("Regions", "Polygon", style=style, title_field=column(name), shown=True)


def survey_points(contents: Contents, stored: StoredTable) -> Group:
    """The points that were used, by class, and those that were dropped, by reason."""
    points, fields = contents.points, stored.fields
    reasons = points["dropped"] if "dropped" in points else pd.Series(None, points.index, object)
    placed, layers = points.geometry.notna(), []
    known = {name: caption for name, caption in POINT_CAPTIONS.items() if name in fields}
    tip = {caption: attribute(fields[name]) for name, caption in known.items()}

    if (used := placed & reasons.isna()).any():
        found = pd.Index(points.loc[used, "class"].dropna().unique())
        classes = complete_colours(contents.classes)
        classes = classes.reindex(classes.index.union(found, sort=False))
        renderer = _point_classes(fields["class"], classes[classes.index.isin(found)])
        subset = f"{column(fields['dropped'])} IS NULL" if "dropped" in fields else ""
        own_tip = map_tip({caption: tip[caption] for caption in tip if caption != "Dropped"})
        layers.append(stored.layer("Used points", "Point", subset, style=[renderer], tip=own_tip))

    if len(counts := reasons[placed].value_counts()):
        colours = complete_colours(counts.to_frame())["colour"]
        entries = [
            (reason, f"{reason} ({count:,})", marker(colours[reason], "triangle", 2.2))
            for reason, count in counts.items()
        ]
        style = [categorized(fields["dropped"], entries)]
        subset = f"{column(fields['dropped'])} IS NOT NULL"
        layers.append(
            stored.layer("Dropped points", "Point", subset, style=style, tip=map_tip(tip))
        )
    return Group("Survey points", layers)


def _point_classes(field: str, classes: pd.DataFrame) -> Element:
    """Most points are of ``OTHER``. Those are small and drawn first, to let the crops show."""
    labels, colours = class_labels(classes), complete_colours(classes)["colour"]
    entries = [
        (name, labels[name], marker(colour, millimetres=0.8 if name == OTHER else 1.6))
        for name, colour in colours.items()
    ]
    renderer = categorized(field, entries)
    return in_order(renderer, f"{column(field)} <> {literal(OTHER)}")


def _labels(field: str) -> Element:
    labeling = Element("labeling", type="simple")
    settings = SubElement(labeling, "settings")
    text = SubElement(settings, "text-style", fieldName=field, fontSize="9", fontWeight="75")
    text.attrib |= {"textColor": rgba(INK), "textOpacity": "1"}
    halo = {"bufferColor": rgba("#ffffff"), "bufferSize": "0.7", "bufferOpacity": "0.85"}
    SubElement(text, "text-buffer", halo, bufferDraw="1", bufferSizeUnits="MM")
    horizontal = "4"
    SubElement(settings, "placement", placement=horizontal, priority="5")
    SubElement(settings, "rendering", drawLabels="1", minFeatureSize="6")
    return labeling


# Validation errors, as queries that join the figures to their zones


def validation_maps(contents: Contents, zones: StoredTable) -> Group:
    """The misplaced share of each zone, then each class's error in hectares."""
    table, labels = contents.validation, class_labels(contents.classes)
    zones = replace(zones, dated=contents.series is not None)

    def layer(name: str, values: str, rows: str, field: str, ranges: list[Range]) -> Layer:
        names = {"fid": FID, "geometry": GEOMETRY, "zones": column(zones.description["table"])}
        join = JOIN_BY_YEAR if zones.dated else JOIN
        query = join.format(values=values, rows=rows, period=PERIOD, periods=PERIODS, **names)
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
        (lower, upper, label, bordered(colour, BORDER, 0.1))
        for lower, upper, label, colour in [*ranges, (missing, missing, "no figure", NO_FIGURE)]
    ]
    renderer = graduated(f"coalesce({column(field)}, {missing})", entries)
    return in_order(renderer, f"{column(field)} IS NOT NULL", "-area($geometry)")
