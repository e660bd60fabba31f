"""``[known]``: land whose use is already known, such as declared parcels."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Crs, Settings, Source, describe
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io import scratch
from geodisagg.io.cells import as_text, cell_text
from geodisagg.io.vectors import read_polygons, read_vectors
from geodisagg.units.build import Units
from geodisagg.units.maps import PolygonMap
from geodisagg.units.site import Site
from geodisagg.units.sources import NamedMap

_MASK = "known"
_ROUNDING = 0.005


class Known(Settings):
    """Polygons that one ``class`` fills, or that have a field of ``shares`` for some classes."""

    path: Source
    class_: str | None = Field(None, alias="class")
    shares: list[str] | None = Field(None, min_length=1)
    layer: str | None = None
    where: str | None = None
    encoding: str | None = None
    crs: Crs | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.class_ is None) == (self.shares is None):
            raise ValueError("give either `class`, a field, or `shares`, fields named as classes.")
        return self


@dataclass(frozen=True)
class KnownLand:
    """The distinct rows of shares, NaN where free. The site's mask gives each cell's row."""

    source: str
    shares: pd.DataFrame

    def bounds(
        self, units: Units, lower: pd.DataFrame | None, upper: pd.DataFrame, notes: Notes
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Lower and upper bounds. What is known overrides exclusions and restrictions."""
        for name in self.shares.columns.difference(upper.columns):
            raise InputError(
                f"{self.source}: '{name}' is not a class of this study. "
                + suggestion(name, upper.columns)
            )
        mix = units.mix(_MASK)
        mix = mix[mix["value"].isin(self.shares.index)]
        unit, row = upper.index.get_indexer(mix.index), self.shares.index.get_indexer(mix["value"])
        part = units.part_of(_MASK, self.shares.index)
        hectares = units.table["area_ha"] @ part
        (notes.info if hectares else notes.warn)(
            "restrictions", f"{self.source} fixes shares on {hectares:,.0f} ha."
        )

        def by_unit(values: pd.Series) -> np.ndarray:
            weighted = values.to_numpy(float)[row] * mix["part"].to_numpy()
            return np.bincount(unit, weighted, len(upper)).clip(max=1)

        # In a unit that is known in part, the other bounds hold on what land is left.
        least, most = (scratch.Filling(*upper.axes) for _ in range(2))
        for column, (name, known) in enumerate(self.shares.reindex(columns=upper.columns).items()):
            fixed, free = by_unit(known.fillna(0)), 1 - by_unit(known.notna())
            low = fixed if lower is None else fixed + np.minimum(lower[name], 1 - part)
            least.values[:, column] = low
            most.values[:, column] = np.clip(
                fixed + np.minimum(upper[name].to_numpy(), free), low, 1
            )
            scratch.release()
        return least.table, most.table


def cut_by_known(
    site: Site, settings: Known, second_season: Collection[str] = ()
) -> tuple[Site, KnownLand]:
    """Read the known land, and have it cut the site's units."""
    name = describe(settings.path)
    features = read_vectors(
        settings.path,
        layer=settings.layer,
        where=settings.where,
        crs=settings.crs,
        encoding=settings.encoding,
        fields=settings.shares or [str(settings.class_)],
    )
    if settings.shares:
        fields = pd.DataFrame(features[settings.shares])
        later = fields.columns.map(cell_text).isin(second_season)
        seasons = [
            _checked_shares(fields.loc[:, own], name) for own in (~later, later) if own.any()
        ]
        shares = pd.concat(seasons, axis="columns")
        shares = shares.rename(columns=cell_text)
    else:
        shares = pd.get_dummies(as_text(features[settings.class_]), dtype=float).replace(0, np.nan)
    shares = shares.dropna(how="all")
    if shares.empty:
        raise InputError(f"{name}: the fields that [known] names are empty. Check them.")
    # Parcels with the same shares need not be parted, so the units stay few.
    row = shares.groupby(list(shares), dropna=False).ngroup()
    polygons = read_polygons(features.loc[row.index, ["geometry"]].assign(row=row), "row")
    mask = NamedMap(
        f"[known] ({name})", PolygonMap(polygons.geometry, polygons["row"].to_numpy(float))
    )
    site = replace(site, masks=site.masks | {_MASK: mask.fitted_to(site.grid)})
    return site, KnownLand(name, shares.groupby(row).first())


def _checked_shares(fields: pd.DataFrame, name: str) -> pd.DataFrame:
    shares = fields.apply(lambda field: pd.to_numeric(as_text(field), errors="coerce")).astype(
        float
    )
    total = shares.sum(axis=1)
    unread = shares.isna() & fields.apply(as_text).notna()
    if (bad := (unread | (shares < 0)).any(axis=1) | (total > 1 + _ROUNDING)).any():
        raise InputError(
            f"{name}, feature {listing(shares.index[bad] + 1)}: {fields[bad].iloc[0].to_dict()} "
            "are not shares. Give numbers from 0 to 1 that add up to at most 1, not per cent."
        )
    return shares.div(total.clip(lower=1), axis=0)
