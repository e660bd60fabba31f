"""``[[restrictions]]``: where a class cannot grow, or can take only part of the land."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER, Crs, MapSource, Name, Settings, describe
from geodisagg.errors import InputError, Problems, listing, suggestion
from geodisagg.io import scratch
from geodisagg.io.cells import as_text, cell_text
from geodisagg.io.formats import is_vector
from geodisagg.io.raster_files import is_raster
from geodisagg.io.rasters import NonZero, open_raster
from geodisagg.io.vectors import read_polygons, read_vectors
from geodisagg.units.build import COVER, Units
from geodisagg.units.maps import PolygonMap, RasterMap
from geodisagg.units.settings import Layer
from geodisagg.units.site import Site
from geodisagg.units.sources import NamedMap

Finite = Annotated[float, Field(allow_inf_nan=False)]


class Mask(Settings):
    """The land inside some polygons, or where a raster is neither zero nor missing."""

    path: MapSource
    layer: str | None = None
    where: str | None = None
    encoding: str | None = None
    variable: str | None = None
    crs: Crs | None = None


class Restriction(Settings):
    """Each of ``classes`` (by default every crop) takes at most ``max_share`` of a unit.

    It holds where all of its conditions do: one of ``covers``, inside ``mask``, and a ``layer``
    that is ``above`` or ``below`` a value, or has one of ``values``.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    classes: list[Name] | None = Field(None, min_length=1)
    max_share: float = Field(0.0, ge=0, le=1)
    covers: list[Name] | None = Field(None, min_length=1)
    mask: Mask | None = None
    layer: str | None = None
    above: Finite | None = None
    below: Finite | None = None
    values: list[str] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.layer is None) != (self.values is None and not self.thresholds):
            raise ValueError("`layer` goes with `above`, `below` or `values`. Give both.")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError(
                f"nothing is above {self.above:g} and below {self.below:g}. "
                "For land outside a range, write two restrictions."
            )
        if self.classes and OTHER in self.classes:
            raise ValueError(f"{OTHER} takes whatever land is left, and cannot be restricted.")
        return self

    @property
    def thresholds(self) -> list[float]:
        """Breaks that part the restricted values from the rest. A value on a break counts above."""
        breaks = [] if self.above is None else [self.above + _hair(self.above)]
        return breaks + ([] if self.below is None else [self.below])


def cut_by_restrictions(site: Site, restrictions: tuple[Restriction, ...]) -> Site:
    """The site with the breaks and masks that keep each unit on one side of every restriction."""
    problems, layers, masks = Problems(), dict(site.layer_settings), dict(site.masks)
    for key, restriction in _keyed(restrictions):
        with problems:
            if (name := restriction.layer) is not None:
                _check_layer(key, restriction, layers)
                breaks = sorted({*layers[name].breaks, *restriction.thresholds})
                layers[name] = layers[name].model_copy(update={"breaks": breaks})
        with problems:
            if restriction.mask:
                masks[key] = _open_mask(restriction.mask, f"{key}.mask").fitted_to(site.grid)
    problems.raise_any()
    return replace(site, layer_settings=layers, masks=masks)


def upper_bounds(
    restrictions: tuple[Restriction, ...],
    units: Units,
    covers: pd.DataFrame,
    classes: list[str],
    notes: Notes,
) -> pd.DataFrame:
    """The largest share of each class in each unit, given the excluded covers too."""
    crops = [name for name in classes if name != OTHER]
    usable = 1 - units.excluded_part(covers).to_numpy()
    limits = {name: [usable] for name in crops} | {OTHER: [np.ones(len(usable))]}
    problems = Problems()
    for key, restriction in _keyed(restrictions):
        with problems:
            names = list(dict.fromkeys(restriction.classes or crops))
            for name in set(names) - set(crops):
                raise InputError(f"{key}: '{name}' is not a class. {suggestion(name, crops)}")
            part = _applies(key, restriction, units, covers, notes)
            most = part * restriction.max_share + (1 - part)
            for name in names:
                limits[name].append(most.to_numpy())
            hectares = units.table["area_ha"] @ part
            what = listing(names) if restriction.classes else "every crop"
            text = f"{key} holds {what} to {restriction.max_share:.0%} on {hectares:,.0f} ha."
            (notes.info if hectares else notes.warn)("restrictions", text)
    problems.raise_any()
    columns = (np.minimum.reduce(limits[name]) for name in classes)
    return scratch.from_columns(columns, units.table.index, classes)


def lower_bounds(units: Units, covers: pd.DataFrame, classes: list[str]) -> pd.DataFrame | None:
    """The least shares, if some units lie partly on excluded covers: that part is ``OTHER``."""
    part = units.excluded_part(covers)
    if part.isin([0, 1]).all():
        return None
    columns = (part.to_numpy() * (name == OTHER) for name in classes)
    return scratch.from_columns(columns, units.table.index, classes)


def _keyed(restrictions: tuple[Restriction, ...]) -> list[tuple[str, Restriction]]:
    return [(f"restrictions[{k}]", each) for k, each in enumerate(restrictions, start=1)]


def _hair(value: float) -> float:
    """More than resampling and averaging can move a value."""
    return 1e-6 * max(abs(value), 1)


def _check_layer(key: str, restriction: Restriction, layers: dict[str, Layer]) -> None:
    name = restriction.layer
    if name not in layers:
        raise InputError(f"{key}: there is no layer '{name}'. {suggestion(name, layers)}")
    if layers[name].categorical and restriction.thresholds:
        raise InputError(f"{key}: layer '{name}' is categorical. List its classes as `values`.")
    if restriction.values and not layers[name].categorical:
        raise InputError(f"{key}: layer '{name}' is numeric. Use `above` or `below`.")


def _open_mask(mask: Mask, role: str) -> NamedMap:
    # A GeoPackage may hold a raster too, but its polygons are meant.
    has_polygons = isinstance(mask.path, Path) and is_vector(mask.path)
    if not (has_polygons or isinstance(mask.path, pd.DataFrame)) and is_raster(mask.path):
        marked = NonZero(**vars(open_raster(mask.path, variable=mask.variable, crs=mask.crs)))
        return NamedMap(f"{role} ({describe(mask.path)})", RasterMap(marked, categorical=True))
    features = read_vectors(
        mask.path, layer=mask.layer, where=mask.where, crs=mask.crs, encoding=mask.encoding
    )
    polygons = read_polygons(features[["geometry"]].assign(inside=1), "inside").geometry
    return NamedMap(f"{role} ({describe(mask.path)})", PolygonMap(polygons, np.ones(len(polygons))))


def _applies(
    key: str, restriction: Restriction, units: Units, covers: pd.DataFrame, notes: Notes
) -> pd.Series:
    """The part of each unit in which the restriction holds."""
    where = pd.Series(1.0, units.table.index)
    if restriction.covers:
        codes = {str(code): code for code in covers.index}
        known = codes | dict(zip(covers["label"], covers.index, strict=True))
        _note_absent(key, "covers", restriction.covers, list(known), notes)
        where *= units.part_of(COVER, [known[c] for c in restriction.covers if c in known])
    if restriction.mask:
        where *= units.part_of(key, [1])
    if restriction.layer is not None:
        layer = units.layers[restriction.layer]
        if restriction.values:
            texts, values = as_text(layer), list(map(cell_text, restriction.values))
            _note_absent(key, "values", values, list(texts.dropna().unique()), notes)
            where *= texts.isin(values)
        if restriction.above is not None:
            where *= layer > restriction.above + _hair(restriction.above) / 2
        if restriction.below is not None:
            where *= layer < restriction.below - _hair(restriction.below) / 1e4
    return where


def _note_absent(key: str, what: str, asked: list[str], present: list[str], notes: Notes) -> None:
    for name in asked:
        if name not in present:
            text = f"{key}.{what}: '{name}' is not in the regions. {suggestion(name, present)}"
            notes.warn("restrictions", text)
