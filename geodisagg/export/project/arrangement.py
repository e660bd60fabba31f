"""Which layers a project holds, in what order, and the files that it is written to."""

from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from geodisagg.export.contents import Contents
from geodisagg.export.metadata import read_metadata
from geodisagg.export.project.document import Group, Layer, project_xml
from geodisagg.export.project.overlays import region_outlines, survey_points
from geodisagg.export.project.raster_map import dominant_vrt, raster_maps
from geodisagg.export.project.stored import Stored
from geodisagg.export.project.unit_maps import unit_maps
from geodisagg.export.project.validation_maps import validation_maps
from geodisagg.export.styles import class_aliases, class_labels
from geodisagg.export.unit_raster import raster_beside
from geodisagg.io.atomic import replacing

PLAIN_TABLES = ("notes", "balance", "validation", "coefficients", "classes")
ZONES = "validation_zones"


def write_project(contents: Contents, geopackage: Path) -> None:
    """Write ``NAME.qgz`` beside ``NAME.gpkg``, which must already hold ``contents``.

    Units without polygons also get a virtual raster of their dominant class. Each file is
    replaced only when the new one is complete.
    """
    metadata = read_metadata(geopackage)
    own, further = (
        {name: Stored(geopackage.name, table) for name, table in metadata[key].items()}
        for key in ("tables", "further_tables")
    )
    tree: list[Layer | Group] = [
        survey_points(contents, own["points"]),
        region_outlines(own["regions"]),
    ]
    if ZONES in further:
        tree.append(validation_maps(contents, further[ZONES]))
    tables = _plain_tables([own[name] for name in PLAIN_TABLES] + list(further.values()))

    units = own["units"]
    if "geometry" in units.description:
        tree += unit_maps(contents, units)
    else:
        raster = raster_beside(geopackage)
        vrt = raster.with_suffix(".vrt")
        with replacing(vrt) as draft:
            draft.write_text(dominant_vrt(contents, raster), encoding="utf-8")
        tree += raster_maps(contents, vrt, raster)
        aliases = class_aliases(class_labels(contents.classes), units.fields)
        tables.insert(0, units.layer("units", None, aliases=aliases))
    tree.append(Group("Tables", tables))

    crs = contents.footprints.grid.crs
    xml = project_xml(contents.name, crs, _bounds(contents), tree)
    with (
        replacing(geopackage.with_suffix(".qgz")) as draft,
        ZipFile(draft, "w", ZIP_DEFLATED) as archive,
    ):
        archive.writestr("project.qgs", xml)


def _plain_tables(tables: list[Stored]) -> list[Layer]:
    return [
        table.layer(table.description["table"], None)
        for table in tables
        if table.description["rows"] and "geometry" not in table.description
    ]


def _bounds(contents: Contents) -> tuple[float, float, float, float]:
    """The extent of the units' cells."""
    row, start, stop, _ = contents.footprints.runs.T
    grid = contents.footprints.grid
    west, north = grid.position(float(start.min()), float(row.min()))
    east, south = grid.position(float(stop.max()), float(row.max() + 1))
    return west, south, east, north
