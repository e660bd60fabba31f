"""Turn what was found in a folder into a study file with comments."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from textwrap import wrap
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from geodisagg.discovery.folder import EurostatFile, Findings, LucasFile, OtherTable, inspect_folder
from geodisagg.discovery.geodata import PolygonFile, RasterFile
from geodisagg.discovery.scope import Scope, choose_scope, latest_year
from geodisagg.errors import InputError, counted, listing
from geodisagg.io.atomic import replacing
from geodisagg.units import ground
from geodisagg.units.site import refuse_reserved

STUDY_FILE = "study.toml"

_ELEVATION_BREAKS = (200, 500, 1000, 1500)
_SLOPE_BREAKS = [3, 8, 15]
_ENOUGH_COVERED = 0.5

_WIDTH = 100
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


@dataclass
class Draft:
    """A draft study file, with what was recognised and what it still needs."""

    folder: Path
    blocks: list[str] = field(default_factory=list)
    recognised: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    needed: list[str] = field(default_factory=list)

    def name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def title(self, file: RasterFile | PolygonFile) -> str:
        name = self.name(file.path)
        if isinstance(file, PolygonFile):
            return name
        name += f" ({file.variable})" if file.variable else ""
        return f"{name} and {counted(len(file.paths) - 1, 'more tile')}" if file.paths[1:] else name

    def add(self, table: str, comment: str, keys: Mapping[str, object], live: bool = True) -> None:
        """Add a table without its keys that are None; commented out, unless it is ``live``."""
        lines = [f"[{table}]"] if table else []
        lines += [
            f"{key} = {self._value(value)}" for key, value in keys.items() if value is not None
        ]
        remark = wrap(_UNPRINTABLE.sub("?", comment), _WIDTH - 2, break_on_hyphens=False)
        text = [f"# {line}" for line in remark] + [line if live else f"# {line}" for line in lines]
        self.blocks.append("\n".join(text))

    def text(self) -> str:
        return "\n\n".join(self.blocks) + "\n"

    def _value(self, value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(self._value, value))}]"
        plain = self.name(value) if isinstance(value, Path) else value
        return _UNPRINTABLE.sub("?", json.dumps(plain, ensure_ascii=False))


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
    draft = _draft(folder, inspect_folder(folder))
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
    draft.add(
        "units", "Also cut the units into tiles this many metres wide.", {"tile": 10000}, False
    )
    _add_points(draft, surveys)
    _add_totals(draft, statistics, scope)
    _add_guesses(draft, found.of(OtherTable))
    if not (surveys or statistics):
        draft.needed.append("[points] or [totals], and best both.")

    spare = {file.path for file, _ in nuts if scope and file.path != scope.file.path}
    unused = found.unused | dict.fromkeys(sorted(spare), "another NUTS file is used")
    draft.remarks += [f"{draft.name(path)} is unused: {why}." for path, why in unused.items()]
    return draft


def _corine_maps(found: Findings) -> list[_Corine]:
    """Rasters first, as they overlay faster, and the mainland's large map before overseas ones."""
    maps = [
        _Corine(raster, f"a raster in {coding}", raster.keys | {"nodata": raster.blank})
        for raster in sorted(found.of(RasterFile), key=lambda file: -file.cells)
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
        draft.needed += scope.problems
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
        name, first = draft.title(cover.file), cover is covers[0]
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
            draft.add("[totals]", comment, keys, False)
        kind = "points" if "x" in keys else "totals"
        draft.remarks.append(f"{draft.name(table.path)} is commented out: perhaps {kind}.")


# Other rasters, offered as layers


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
        table = f"layers.{_layer_name(raster.variable or raster.path.stem, taken)}"
        draft.add(table, obstacle or _describe(raster), raster.keys | keys, live=not obstacle)
        if obstacle:
            draft.remarks.append(f"{draft.title(raster)} is commented out. {obstacle}")
        else:
            draft.recognised.append(f"{draft.title(raster)}: a layer")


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
            return f"It reaches {covered:.0%} of the regions. If it is a tile, list them all.", {}
    return "", {}


def _add_terrain(draft: Draft, raster: RasterFile, is_guess: bool) -> None:
    low, high = np.percentile(raster.values, [2, 98])
    breaks = [height for height in _ELEVATION_BREAKS if low < height < high]
    what = "elevation, to judge by its values alone" if is_guess else "elevation"
    draft.recognised.append(f"{draft.title(raster)}: {what}")
    draft.add(
        "layers.elevation",
        f"This is {what}. Units are split at the breaks, in metres.",
        raster.keys | {"breaks": breaks or None},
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
