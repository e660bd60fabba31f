"""NUTS codes, and why a table's codes may not be on the map."""

import re
from collections.abc import Callable, Collection

import geopandas as gpd
import pandas as pd

from geodisagg.errors import listing

_NUTS = re.compile(r"[A-Z]{2}[0-9A-Z]{0,3}(_\w+)?")
_NOT_A_PLACE = re.compile(r"[A-Z]{2}(Z+|X+)|(EU|EA)(\d\w*)?|EFTA")
COUNTRIES = {"GR": "EL", "GB": "UK"}
"""The ISO codes that NUTS spells otherwise."""
JOIN = "+"
"""Between the codes of a zone that consists of several."""
_SLIPS: dict[str, Callable[[str], str]] = {
    "The letter case differs": str.upper,
    "Leading zeros were lost": lambda code: code.lstrip("0"),
    "Greece is written EL or GR, and the United Kingdom UK or GB": lambda code: (
        _country(code) + code[2:]
    ),
}


def is_code(code: str) -> bool:
    return bool(_NUTS.fullmatch(code))


def members(zone: str) -> list[str]:
    """The NUTS codes that a zone consists of. Any other name is one zone."""
    codes = zone.split(JOIN)
    return codes if all(map(is_code, codes)) else [zone]


def with_joined(polygons: gpd.GeoSeries, zones: Collection[str]) -> gpd.GeoSeries:
    """The polygons, and one for each of the `zones` that consists of several of them."""
    joined = {
        zone: polygons[members(zone)].union_all()
        for zone in sorted(zones)
        if zone not in polygons.index and set(members(zone)) <= set(polygons.index)
    }
    return pd.concat([polygons, gpd.GeoSeries(joined, crs=polygons.crs)]) if joined else polygons


def misspelling(codes: Collection[str], mapped: Collection[str]) -> str:
    """A sentence on codes that are on the map in another spelling, if any are."""
    for cause, plain in _SLIPS.items():
        spelling = {plain(code): code for code in mapped}
        pairs = [f"{code} for {spelling[plain(code)]}" for code in codes if plain(code) in spelling]
        if pairs:
            return f"{cause}: the table has {listing(pairs, most=3)}."
    return ""


def foreign(codes: Collection[str], regions: Collection[str]) -> set[str]:
    """The NUTS codes of other countries, of unions of countries, and of no territory."""
    if not all(map(_NUTS.fullmatch, regions)):
        return set()
    countries = set(map(_country, regions))
    return {
        code
        for code in codes
        if _NOT_A_PLACE.fullmatch(code)
        or (_NUTS.fullmatch(code) and _country(code) not in countries)
    }


def likely_cause(codes: Collection[str], regions: Collection[str]) -> str:
    """Why codes that are not misspelt match no region, and what to do."""
    if any(code.startswith(tuple(regions)) for code in codes):
        return "They look finer than the regions: give their polygons with `zones`."
    if any(region.startswith(tuple(codes)) for region in regions):
        return "They look coarser than the regions: give their polygons with `zones`."
    if all(map(_NUTS.fullmatch, [*codes, *regions])):
        return (
            "The table and the map may follow different NUTS versions: "
            "give the polygons of the table's version with `zones`."
        )
    return "Check that `region` and `id` name columns with the same codes."


def _country(code: str) -> str:
    return COUNTRIES.get(code[:2], code[:2])
