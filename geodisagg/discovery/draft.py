"""Turn what was found in a folder into the tables of a study file."""

from pathlib import Path
from typing import NamedTuple

from geodisagg.discovery.folder import Findings, look_at_folder
from geodisagg.discovery.layers import add_layers
from geodisagg.discovery.rasters import RasterFile
from geodisagg.discovery.scope import Scope, choose_scope, latest_year
from geodisagg.discovery.tables import EurostatFile, LucasFile, OtherTable
from geodisagg.discovery.text import Draft
from geodisagg.discovery.vectors import PolygonFile
from geodisagg.errors import InputError, listing
from geodisagg.io.atomic import replacing

STUDY_FILE = "study.toml"


class _Corine(NamedTuple):
    file: RasterFile | PolygonFile
    form: str
    keys: dict[str, object]


def write_study(folder: Path) -> Draft:
    """Write ``folder/study.toml``, which must not exist yet."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Give the one that holds the inputs.")
    path = folder / STUDY_FILE
    _refuse_existing(path)
    folder = folder.resolve()
    draft = _draft(folder, look_at_folder(folder))
    with replacing(path) as file:
        file.write_text(draft.text(), encoding="utf-8")
        _refuse_existing(path)
    return draft


def _refuse_existing(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists, and is left as it is. Rename it to get a new one.")


def _draft(folder: Path, found: Findings) -> Draft:
    draft = Draft(folder)
    covers, surveys = _corine_maps(found), _distinct(found.of(LucasFile), draft)
    statistics = sorted(found.of(EurostatFile), key=lambda file: -len(file.figures))
    nuts = [(file, id) for file in found.of(PolygonFile) if (id := file.nuts_field())]
    totals, extent = next(iter(statistics), None), covers[0].file.extent if covers else None
    scope = choose_scope(nuts, surveys, totals, extent) if nuts else None
    known = [cover.file for cover in covers] + [file for file, _ in nuts]

    draft.add("", "Paths are relative to this file.", {"name": folder.name or "Study"})
    _add_regions(draft, scope, [file for file in found.of(PolygonFile) if file not in known])
    _add_cover(draft, covers)
    rasters = [file for file in found.of(RasterFile) if file not in known]
    add_layers(draft, rasters, scope.regions if scope else None)
    draft.add("units", "Also cut the units by a grid of this many metres.", {"tile": 10000}, False)
    _add_points(draft, surveys)
    _add_totals(draft, statistics, scope)
    _add_guesses(draft, found.of(OtherTable))
    if not (surveys or statistics):
        draft.needed.append("[points] or [totals], and best both.")

    spare = {file.path for file, _ in nuts if scope and file.path != scope.file.path}
    unused = found.unused | dict.fromkeys(sorted(spare), "another NUTS file serves")
    draft.remarks += [f"{draft.name(path)} is unused: {why}." for path, why in unused.items()]
    return draft


def _corine_maps(found: Findings) -> list[_Corine]:
    """Rasters first, being quicker to overlay. The largest leads those of overseas regions."""
    maps = [
        _Corine(raster, f"a raster in {coding}", {"nodata": raster.blank})
        for raster in sorted(found.of(RasterFile), key=lambda file: -file.path.stat().st_size)
        if (coding := raster.corine_coding())
    ]
    maps += [
        _Corine(file, "polygons", {"layer": file.layer, "field": field})
        for file in sorted(found.of(PolygonFile), key=lambda file: -file.count)
        if (field := file.corine_field())
    ]
    return sorted(maps, key=lambda one: one.file.extent is None)


def _distinct(surveys: list[LucasFile], draft: Draft) -> list[LucasFile]:
    """A download and its unpacked copy would count every point twice."""
    kept: dict[bytes, LucasFile] = {}
    for survey in surveys:
        first = kept.setdefault(survey.digest, survey)
        if first is not survey:
            draft.remarks.append(f"{draft.name(survey.path)} repeats {draft.name(first.path)}.")
    return list(kept.values())


def _add_regions(draft: Draft, scope: Scope | None, others: list[PolygonFile]) -> None:
    keys: dict[str, object]
    if scope:
        countries = listing(sorted(set(scope.regions.index.str[:2])), most=50)
        what = f"NUTS, of which {len(scope.regions)} regions of level {scope.level} in {countries}"
        keys = {"path": scope.file.path, "layer": scope.file.layer, "id": scope.id}
        comment = f"{what}: those that the cover, the survey and the totals have in common."
        draft.add("regions", comment, keys | {"where": scope.where})
        draft.recognised.append(f"{draft.name(scope.file.path)}: {what}")
        draft.needed += scope.doubts
    else:
        draft.needed.append("[regions]: the polygons that totals are published for, such as NUTS.")
        if not others:
            draft.add("regions", "Still needed.", {"path": "regions.gpkg", "id": "id"}, False)
    for file in others:
        keys = {"path": file.path, "layer": file.layer}
        comment = f"{file.count:,} polygons with the fields {listing(file.sample.columns)}."
        if not scope and file.id_fields():
            keys["id"] = file.id_fields()[0]
            draft.add("regions", f"A guess: {comment}", keys, False)
        else:
            keys["field"] = next(iter(file.sample.columns), "")
            draft.add("layers.NAME", f"Perhaps a layer: {comment}", keys, False)
        draft.remarks.append(f"{draft.name(file.path)} is commented out: polygons of unknown use.")


def _add_cover(draft: Draft, covers: list[_Corine]) -> None:
    if not covers:
        draft.needed.append("[cover]: a land-cover map, such as CORINE.")
        draft.add("cover", "Still needed.", {"path": "cover.tif", "legend": "legend.csv"}, False)
    for cover in covers:
        name, first = draft.name(cover.file.path), cover is covers[0]
        keys = {"path": cover.file.path, "preset": "corine"} | cover.keys
        if first:
            draft.recognised.append(f"{name}: CORINE Land Cover, as {cover.form}")
        else:
            draft.remarks.append(f"{name} is commented out: a further CORINE map.")
        if first and cover.file.extent is None:
            draft.needed.append(f'[cover]: the CRS that {name} lacks, such as crs = "EPSG:3035".')
        draft.add("cover", f"CORINE Land Cover, as {cover.form}.", keys, first)


def _add_points(draft: Draft, surveys: list[LucasFile]) -> None:
    if not surveys:
        draft.remarks.append("No LUCAS file was found. Without [points], no model is fitted.")
        return
    mixed = [max(survey.years) for survey in surveys if len(survey.years) > 1]
    year = max(mixed, default=None)
    paths = []
    for survey in surveys:
        name = draft.name(survey.path)
        if year and survey.years and year not in survey.years:
            draft.remarks.append(f"{name} is unused: it has no points of {year}.")
        else:
            paths.append(survey.path)
            draft.recognised.append(f"{name}: LUCAS, {len(survey.points):,} points")
    several = len(paths) > 1
    comment = "The LUCAS survey." + several * " Remove any file that is of another year."
    keys = {"path": paths if several else paths[0], "preset": "lucas", "year": year}
    draft.add("points", comment, keys)


def _add_totals(draft: Draft, files: list[EurostatFile], scope: Scope | None) -> None:
    if not files:
        draft.remarks.append(
            "No Eurostat table was found. Without [totals], the prior is the result."
        )
    for file in files:
        name, first = draft.name(file.path), file is files[0]
        year = scope.year if scope and scope.year and first else latest_year(file.figures)
        if first:
            draft.recognised.append(f"{name}: Eurostat's crop statistics, taken for {year}")
        else:
            draft.remarks.append(f"{name} is commented out: a further Eurostat table.")
        comment = (
            f"Eurostat's crop areas, {file.figures['year'].min()} to {file.figures['year'].max()}. "
            "This is the latest year with most of its figures; the survey's year may suit better."
        )
        keys = {"path": file.path, "preset": "eurostat", "year": int(year)}
        draft.add("[totals]", comment, keys, first)
    comment = (
        "Published totals may contradict each other or exceed the land. They then move, and the "
        'run says by how much. With "refuse", it stops.'
    )
    draft.add("reconcile", comment, {"conflicts": "relax"}, live=bool(files))


def _add_guesses(draft: Draft, tables: list[OtherTable]) -> None:
    for table in tables:
        keys: dict[str, object] = {"path": table.path, **table.keys}
        if "x" in keys:
            draft.add("points", "A guess. State the CRS.", keys | {"crs": "EPSG:..."}, False)
        else:
            comment = "A guess. Check the unit. Figures for finer zones can be [[validation]]."
            draft.add("[totals]", comment, keys | {"unit": "ha"}, False)
        kind = "points" if "x" in keys else "totals"
        draft.remarks.append(f"{draft.name(table.path)} is commented out: perhaps {kind}.")
