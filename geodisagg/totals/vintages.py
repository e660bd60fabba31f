"""Bring figures under the NUTS codes of any version to the codes of the map."""

import re
from collections.abc import Collection, Iterable

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Settings
from geodisagg.errors import listing
from geodisagg.totals.nuts import JOIN, members

_STAGE = "statistics"


class NutsPreset(Settings):
    """What ``layers/nuts.toml`` holds."""

    same_land: list[list[str]]


class MapCodes:
    """The codes of a map, and those of their parents."""

    def __init__(self, codes: Collection[str]) -> None:
        self._codes = tuple(codes)
        self._with_parents = {code[:end] for code in codes for end in range(2, len(code) + 1)}

    def holds(self, zone: str) -> bool:
        """Whether each of the zone's codes is on the map, or above or below one that is."""
        return all(map(self._knows, members(zone)))

    def touches(self, zone: str) -> bool:
        return any(map(self._knows, members(zone)))

    def _knows(self, code: str) -> bool:
        return code in self._with_parents or code.startswith(self._codes)


def joined(code: str) -> str:
    """A composite code in full: EL41_42 is EL41+EL42."""
    first, *others = code.split("_")
    if not re.fullmatch(r"[A-Z]{2}\w{1,3}", first):
        return code
    return JOIN.join([first, *(first[: -len(end)] + end for end in others if end)])


def on_map(
    published: pd.DataFrame, mapped: MapCodes, preset: NutsPreset
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The figures (zones by codes) with each zone that the map lacks spelt as the map has it.

    The figures under the map's own code come first, and the others fill their gaps.
    Also returns, for each zone that was so filled, the zone that the figures were published for.
    """
    rows = dict(published.iterrows())
    origins: dict[str, str] = {}
    for spellings in preset.same_land:
        zone = next(filter(mapped.holds, spellings), None)
        for other in spellings:
            if zone and not mapped.holds(other) and rows.keys() >= set(members(other)):
                figures = published.reindex(members(other)).sum(skipna=False)
                own = rows.get(zone, figures * float("nan"))
                if (own.isna() & figures.notna()).any():
                    rows[zone] = own.fillna(figures)
                    origins.setdefault(zone, other)
    listed = {code for spellings in preset.same_land for one in spellings for code in members(one)}
    # Other codes that the map lacks are left for the matching to report, unless they hold nothing.
    kept = {
        zone: row
        for zone, row in rows.items()
        if mapped.holds(zone) or (zone not in listed and (row > 0).any())
    }
    return pd.DataFrame(kept.values(), list(kept), published.columns, dtype=float), origins


def without_repeats(areas: pd.DataFrame) -> pd.DataFrame:
    """Without the figures for several zones together where each of these has its own."""
    areas = areas.copy()
    for zone in areas.index[areas.index.str.contains(JOIN, regex=False)]:
        areas.loc[zone] = areas.loc[zone].where(areas.reindex(members(zone)).isna().any())
    return areas


def superseded(published: pd.DataFrame) -> list[str]:
    """The zones of several codes that each have figures of their own, which are the later ones."""
    reporting = set(published.index[(published > 0).any(axis="columns")])
    return [zone for zone in published.index if JOIN in zone and set(members(zone)) <= reporting]


def report_origins(origins: dict[str, str], used: Iterable[str], source: str, notes: Notes) -> None:
    """Say which of the `used` zones have figures that were published under other codes."""
    pairs = {zone: f"{origins[zone]} as {zone}" for zone in used if zone in origins}
    if renamed := [pair for zone, pair in pairs.items() if JOIN not in zone]:
        notes.info(
            _STAGE, f"{source}: to match the map's NUTS version, read {listing(renamed, 4)}."
        )
    if moved := [pair for zone, pair in pairs.items() if JOIN in zone]:
        notes.info(
            _STAGE,
            f"{source}: borders moved between NUTS versions, so some figures hold only for "
            f"several regions together. Read {listing(moved, 4)}.",
        )
