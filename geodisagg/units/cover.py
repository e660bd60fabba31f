"""The land-cover map with its legend: what each code means, and which covers hold no crops."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Settings
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.presets import Colour, read_preset
from geodisagg.io.raster_files import is_raster
from geodisagg.io.tables import Table, read_table
from geodisagg.io.vectors import read_vectors
from geodisagg.units.maps import MISSING, PolygonMap, RasterMap
from geodisagg.units.settings import OneCover
from geodisagg.units.sources import NamedMap, open_map

NO_COVER = -1
NO_COVER_TEXT = "(no cover)"


@dataclass(frozen=True)
class CoverPreset:
    """The legend of a land-cover map.

    Attributes
    ----------
    covers
        By code: ``label``, ``colour``, ``agricultural``, ``aggregate`` and ``farmable``.
    aliases
        The code that each value of the map's second coding stands for.
    nodata
        Values that mean no data, whether or not the file declares them.
    field_pattern
        A regular expression for the name of the polygons' field that holds the code.
    typical
        The classes that a cover mostly holds, for the covers whose definition tells.
    """

    covers: pd.DataFrame
    aliases: dict[int, int]
    nodata: list[int]
    field_pattern: str
    typical: dict[int, list[str]]


class _Cover(Settings):
    label: str
    colour: Colour = "#cccccc"
    agricultural: bool = False
    aggregate: str = "Other"
    farmable: bool = True
    alias: int | None = None
    typical: list[str] = Field(default_factory=list)


class _CoverFile(Settings):
    covers: dict[int, _Cover] = Field(min_length=1)
    nodata: list[int] = Field(default_factory=list)
    field_pattern: re.Pattern[str] = re.compile("(?i)^code$")

    @model_validator(mode="after")
    def _refuse_values_with_two_meanings(self) -> Self:
        aliases = [
            cover.alias for code, cover in self.covers.items() if cover.alias not in (None, code)
        ]
        values = pd.Index([*self.covers, *aliases, *set(self.nodata)])
        if values.has_duplicates:
            raise ValueError(
                f"{listing(values[values.duplicated()])} has two meanings. "
                "Use each value once, as a code, as an alias or in `nodata`."
            )
        return self


def cover_preset(name: str | Path) -> CoverPreset:
    """Read a shipped land-cover preset such as ``"corine"``, or the user's own file."""
    file = read_preset(name, _CoverFile)
    apart = {"alias", "typical"}
    rows = {code: cover.model_dump(exclude=apart) for code, cover in file.covers.items()}
    return CoverPreset(
        covers=pd.DataFrame.from_dict(rows, orient="index").rename_axis("code").sort_index(),
        aliases={
            cover.alias: code for code, cover in file.covers.items() if cover.alias is not None
        },
        nodata=file.nodata,
        field_pattern=file.field_pattern.pattern,
        typical={code: cover.typical for code, cover in file.covers.items() if cover.typical},
    )


@dataclass(frozen=True)
class CoverMap:
    source: NamedMap
    preset: CoverPreset | None
    labels: dict[str, str]
    legend: Table | None

    def decode(self, keys: np.ndarray) -> np.ndarray:
        """The covers that the overlay's keys stand for: codes, or texts if the map holds text."""
        if self.source.texts is not None:
            return np.append(self.source.texts, NO_COVER_TEXT)[np.maximum(keys, NO_COVER)]
        codes = pd.Series(np.where(keys == MISSING, NO_COVER, keys))
        return codes.replace(self.preset.aliases if self.preset else {}).to_numpy()

    def describe(
        self, area: pd.Series, exclude: list[int | str] | None, notes: Notes
    ) -> pd.DataFrame:
        """Each cover on the map, given its hectares: label, colour, area_ha and excluded."""
        if self.legend is not None:
            self.legend.report(notes, "units")
        known = self.preset.covers if self.preset else pd.DataFrame(columns=["label", "colour"])
        covers = known.reindex(area.index)[["label", "colour"]].assign(area_ha=area)
        codes = area.index.to_series().astype(str)
        labels = {str(NO_COVER): NO_COVER_TEXT, NO_COVER_TEXT: NO_COVER_TEXT, **self.labels}
        label = codes.map(labels).astype(object).fillna(covers["label"].astype(object))
        self._report_unknown(area[label.isna()], area, notes)
        covers["label"] = label.fillna(codes)
        covers["excluded"] = codes.isin(self.excluded(exclude, covers["label"], notes))
        return covers.rename_axis("cover")

    def _report_unknown(self, unknown: pd.Series, area: pd.Series, notes: Notes) -> None:
        if unknown.empty or not (self.preset or self.labels):
            return
        text = (
            f"{self.source.name} holds codes that its {'preset' if self.preset else 'legend'} "
            f"lacks, on {unknown.sum():,.0f} ha: {listing(unknown.index)}."
        )
        if self.preset and unknown.sum() > area.sum() / 2:
            raise InputError(f"{text} Is it the right preset? A `legend` names any other codes.")
        notes.warn("units", f"{text} Each is a cover of its own; set `nodata` if it means no data.")

    def excluded(
        self, exclude: list[int | str] | None, labels: pd.Series, notes: Notes
    ) -> set[str]:
        """The codes, as text, that `exclude` names by code, label or group of the preset."""
        names: dict[str, list] = {label: [code] for code, label in labels.items()}
        names |= {label: [code] for code, label in self.labels.items()}
        names |= {str(code): [code] for code in [*labels.index, *self.labels]}
        if self.preset:
            known = self.preset.covers
            if exclude is None:
                return set(known.index[~known["farmable"]].astype(str))
            names |= {label: [code] for code, label in known["label"].items()}
            names |= {str(code): [code] for code in known.index}
            names |= {str(alias): [code] for alias, code in self.preset.aliases.items()}
            names |= {
                name: list(codes) for name, codes in known.groupby("aggregate").groups.items()
            }
            names["non-agricultural"] = list(known.index[~known["agricultural"]])
        absent = [str(item) for item in exclude or [] if str(item) not in names]
        for item in absent:
            if not item.isdigit():
                raise InputError(f"cover.exclude: no cover is '{item}'. {suggestion(item, names)}")
        if absent:
            notes.info("units", f"Excluded covers that are not on the map: {listing(absent)}.")
        return {str(code) for item in exclude or [] for code in names.get(str(item), [])}


def uniform_cover(land: gpd.GeoSeries) -> CoverMap:
    """For a study without a cover map: one cover on all of the land."""
    source = NamedMap("the polygons", PolygonMap(land, np.zeros(len(land))))
    return CoverMap(source, None, {"0": "All land"}, None)


def open_cover(settings: OneCover) -> CoverMap:
    preset = cover_preset(settings.preset) if settings.preset else None
    if preset and settings.field is None and not is_raster(settings.path):
        fields = read_vectors(
            settings.path, layer=settings.layer, crs=settings.crs, encoding=settings.encoding
        ).columns
        matches = [field for field in fields if re.search(preset.field_pattern, field)]
        settings = settings.model_copy(update={"field": matches[0] if len(matches) == 1 else None})
    source = open_map(settings.path, settings, "the cover", categorical=True)
    if preset and isinstance(source.map, RasterMap):
        source = replace(source, map=RasterMap(source.map.raster.without(preset.nodata), True))
    elif preset and isinstance(source.map, PolygonMap) and source.texts is None:
        values = np.where(np.isin(source.map.values, preset.nodata), np.nan, source.map.values)
        source = replace(source, map=replace(source.map, values=values))
    if settings.legend is None:
        return CoverMap(source, preset, {}, None)
    legend = read_table(settings.legend)
    return CoverMap(source, preset, _labels(legend), legend)


def _labels(table: Table) -> dict[str, str]:
    code = table.find("code", "value", "grid_code", "id")
    label = table.find("label", "name", "label3", "description", "class")
    if code is None or label is None:
        raise InputError(
            f"{table.name}: a legend needs the columns code and label, "
            f"but it has {listing(table.columns)}."
        )
    legend = pd.concat([table.text(code), table.text(label)], axis=1).dropna().to_numpy()
    return {str(int(key)) if key.isdigit() else key: text for key, text in legend}
