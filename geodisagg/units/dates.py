"""Cover maps of several dates. All of them cut the units, so that one set serves every year."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geodisagg.errors import InputError
from geodisagg.units.build import COVER, Units
from geodisagg.units.cover import CoverMap, open_cover
from geodisagg.units.maps import MISSING
from geodisagg.units.settings import Cover
from geodisagg.units.site import Site


def cut_by_dates(site: Site, cover: Cover) -> tuple[Site, dict[int, CoverMap]]:
    """The site with the other dates' maps among its masks, and those maps by year."""
    maps = {other.year or 0: open_cover(other) for other in cover.other_years}
    for one in maps.values():
        if (one.source.texts is None) != (site.cover.source.texts is None):
            raise InputError(
                f"Of {one.source.name} and {site.cover.source.name}, one holds names and the "
                "other codes. Give every date the same legend."
            )
    masks = {mask_name(year): one.source.fitted_to(site.grid) for year, one in maps.items()}
    return replace(site, masks=site.masks | masks), maps


def covers_by_date(units: Units, cover: Cover, maps: dict[int, CoverMap]) -> dict[int, pd.Series]:
    """Each unit's cover at each date. Where a map has a gap, the unit's own cover stands in."""
    if not maps:
        return {}
    own = units.table["cover"]
    dated = {cover.year or 0: own}
    for year, one in maps.items():
        keys = units.masks[mask_name(year)].dropna()
        dated[year] = own.copy()
        dated[year].loc[keys.index] = one.decode(keys.to_numpy(np.int64))
    return dict(sorted(dated.items()))


def nearest_date(dated: dict[int, pd.Series], year: int | None) -> int | None:
    return None if year is None else min(dated, key=lambda date: abs(date - year), default=None)


def as_in(
    units: Units, dated: dict[int, pd.Series], maps: dict[int, CoverMap], date: int | None
) -> Units:
    """The units with the covers of that date."""
    if date is None:
        return units
    mixes = dict(units.mixes)
    if (mix := mixes.get(mask_name(date))) is not None:
        keys, own = mix["value"].to_numpy(), units.table[COVER].loc[mix.index]
        mixes[COVER] = mix.assign(value=np.where(keys == MISSING, own, maps[date].decode(keys)))
    return replace(units, table=units.table.assign(cover=dated[date]), mixes=mixes)


def mask_name(year: int) -> str:
    return f"the cover of {year}"
