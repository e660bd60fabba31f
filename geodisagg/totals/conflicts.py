"""Judge the changes that make totals feasible, and explain them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import ConflictError, listing
from geodisagg.totals.placement import Total

Conflicts = Literal["refuse", "relax"]

STAGE = "reconcile"
SMALL = 0.01  # of the totals that move
ROUNDING = 0.001  # of all the zone's totals: a rare crop can be far off by rounding alone
_MOST_NOTES = 5


@dataclass(frozen=True)
class _Entry:
    total: Total
    adjusted: float
    land: float
    capacity: float  # the land that the bounds leave open to the total's classes
    fixed: float  # the land that they must take

    @property
    def change(self) -> float:
        return abs(self.adjusted - self.total.area_ha)


def report_changes(
    totals: Sequence[Total],
    adjusted: np.ndarray,
    land: np.ndarray,
    capacity: np.ndarray,
    fixed: np.ndarray,
    conflicts: Conflicts,
    land_slack: Mapping[str, float],
    notes: Notes,
) -> None:
    """Note every total that moves, or refuse all those that move too far."""
    crops: dict[str, list[_Entry]] = defaultdict(list)
    rests: list[_Entry] = []
    for entry in map(_Entry, totals, adjusted, land, capacity, fixed):
        if entry.total.sd_ha == 0:
            (rests if OTHER in entry.total.classes else crops[entry.total.zone]).append(entry)

    small: dict[str, list[_Entry]] = {}
    large: dict[str, list[_Entry]] = {}
    for zone, entries in crops.items():
        if moved := [entry for entry in entries if entry.change]:
            allowed = max(SMALL * _published(moved), ROUNDING * _published(entries))
            fits = sum(entry.change for entry in moved) <= allowed + land_slack.get(zone, 0.0)
            (small if fits else large)[zone] = moved
    _note_absorbed(small, notes)

    every = [entry for moved in (small | large).values() for entry in moved]
    causes = {zone: _cause(crops[zone], moved, every) for zone, moved in large.items()}
    refused, following = [], defaultdict(list)
    for zone, moved in large.items():
        sources = listing(dict.fromkeys(e.total.source for e in moved if e.total.source))
        place = f"{zone} ({sources})" if sources else zone
        cause = causes[zone]
        leaders = "" if cause else listing(_leaders(moved[0], large, causes, every))
        if leaders:
            cause = f"its totals move with those of {leaders}, so that they still add up."
        cause = cause or _as_part(moved, every)
        if conflicts == "relax":
            notes.warn(STAGE, f"{place}: {cause} Relaxed: {_changes(moved)}")
        elif leaders:
            following[leaders].append(zone)
        else:
            refused.append(f"- {place}: {cause} The nearest totals that fit: {_changes(moved, 5)}")
    refused += [
        f"- {listing(own)} would move with {leaders}." for leaders, own in following.items()
    ]
    if refused:
        raise ConflictError(
            "The totals cannot all be met.\n"
            + "\n".join(refused)
            + '\nCorrect them, or set conflicts = "relax" to use the nearest totals that fit.'
        )
    _note_rests([entry for entry in rests if entry.change], land_slack, notes)


def _note_absorbed(zones: dict[str, list[_Entry]], notes: Notes) -> None:
    if len(zones) <= _MOST_NOTES:
        for zone, moved in zones.items():
            notes.info(STAGE, f"{zone}: a small disagreement is absorbed. {_changes(moved)}")
        return
    most = max((entry for moved in zones.values() for entry in moved), key=lambda e: e.change)
    notes.info(
        STAGE,
        f"Small disagreements in {len(zones)} zones are absorbed, and shown in `balance`. "
        f"The largest is in {most.total.zone}: {_changes([most])}",
    )


def _note_rests(moved: list[_Entry], land_slack: Mapping[str, float], notes: Notes) -> None:
    """One note for the small changes to totals of the rest of the land, and one for the large."""
    small: list[str] = []
    large: list[str] = []
    for entry in moved:
        allowed = SMALL * entry.land + land_slack.get(entry.total.zone, 0.0)
        (small if entry.change <= allowed else large).append(f"{entry.total.zone} {_move(entry)}")
    for note, texts in ((notes.info, small), (notes.warn, large)):
        if texts:
            note(
                STAGE,
                f"{OTHER} is the rest of the land, so its published total gives way: "
                f"{'; '.join(texts)}.",
            )


def _cause(entries: list[_Entry], moved: list[_Entry], every: list[_Entry]) -> str:
    """The likeliest reason why a zone's totals must move, if it lies within the zone."""
    land = entries[0].land
    separate = _disjoint(entries)
    asked = _published(separate)
    if land == 0:
        return f"the totals ask for {_ha(asked)} ha, but the zone has no land on the map."
    if asked > (1 + ROUNDING) * land:
        return (
            f"the totals ask for {_ha(asked)} ha, {_ha(asked - land)} ha more than its "
            f"{_ha(land)} ha of land. {_excess_cause(separate, land)}"
        )
    open_land = max(entry.capacity for entry in moved)
    wanted = _published(_disjoint(moved))
    if open_land < (1 - 1e-9) * land and wanted > open_land:
        return (
            f"the totals ask for {_ha(wanted)} ha, but excluded covers or bounds leave them "
            f"{_ha(open_land)} of its {_ha(land)} ha. "
            "Exclude fewer covers, or loosen a restriction."
        )
    for entry in moved:
        if entry.fixed - entry.total.area_ha > entry.change / 2:
            return (
                f"{entry.total.name} is {_ha(entry.total.area_ha)} ha, but known land or lower "
                f"bounds already give it {_ha(entry.fixed)} ha."
            )
    for entry in sorted(moved, key=lambda entry: -entry.change):
        if mismatch := _parts_mismatch(entry, every):
            return mismatch
    if all(entry.adjusted > entry.total.area_ha for entry in moved) and np.isclose(
        sum(entry.adjusted for entry in separate), land
    ):
        return (
            f"the totals cover only {_ha(asked)} of its {_ha(land)} ha, and no class is free to "
            "take the rest. Check their unit, or add a class with no total."
        )
    return ""


def _leaders(
    entry: _Entry, large: dict[str, list[_Entry]], causes: dict[str, str], every: list[_Entry]
) -> list[str]:
    """The zones with a known cause that lie in this one, around it, or in its nearest parent."""
    zones = {other.total.zone: other for other in every}.values()
    parents = sorted((other for other in zones if _within(entry, other)), key=lambda e: e.land)
    for parent in parents:
        if found := [zone for zone in large if causes[zone] and _within(large[zone][0], parent)]:
            return found
    return []


def _as_part(moved: list[_Entry], every: list[_Entry]) -> str:
    """The cause, for totals that give way to a larger one which hardly moves itself."""
    part = max(moved, key=lambda entry: entry.change)
    for whole in sorted(every, key=lambda entry: entry.land):
        holds = set(part.total.classes) <= set(whole.total.classes) and _within(part, whole)
        if holds and (mismatch := _parts_mismatch(whole, every)):
            return mismatch
    return (
        "the totals disagree with those of a zone or group that overlaps them (children that do "
        "not sum to their parent), or with the bounds on the shares."
    )


def _excess_cause(entries: list[_Entry], land: float) -> str:
    asked = _published(entries)
    largest = max((entry.total for entry in entries), key=lambda total: total.area_ha)
    if asked > 5 * land:
        factor = next((f for f in (100, 1000, 10_000) if asked <= f * land), 1_000_000)
        return f"Check the unit: they may be too large by a factor such as {factor:,}."
    if len(entries) > 2 and np.isclose(2 * largest.area_ha, asked, rtol=SMALL):
        return f"{largest.name} equals the sum of the others: it may be a parent counted twice."
    return (
        "A parent code may be counted twice, beside its parts; or land is cropped twice a year, "
        "or counted where the farm has its seat."
    )


def _parts_mismatch(whole: _Entry, every: list[_Entry]) -> str:
    """Describe the totals within this one, by class or by zone, if they do not add up to it."""
    total = whole.total
    candidates = [
        entry
        for entry in every
        if entry is not whole
        and set(entry.total.classes) <= set(total.classes)
        and _within(entry, whole)
    ]
    parts: list[_Entry] = []
    taken = {name: np.zeros(total.units.max() + 1, dtype=bool) for name in total.classes}
    for entry in sorted(candidates, key=lambda entry: -entry.land * len(entry.total.classes)):
        if not any(taken[name][entry.total.units].any() for name in entry.total.classes):
            parts.append(entry)
            for name in entry.total.classes:
                taken[name][entry.total.units] = True
    given = _published(parts)
    if not parts or np.isclose(given, total.area_ha, rtol=ROUNDING):
        return ""
    hint = (
        " Check their `unit`." if max(given, total.area_ha) > 50 * min(given, total.area_ha) else ""
    )
    first = parts[0].total
    if (first.zone, first.name) == (total.zone, total.name):
        return (
            f"two tables disagree. {total.name} is {_ha(total.area_ha)} ha in {total.source}, "
            f"against {_ha(given)} ha in {first.source}.{hint}"
        )
    names = listing(f"{part.total.name} in {part.total.zone}" for part in parts)
    return (
        f"children do not sum to their parent. {total.name} is {_ha(total.area_ha)} ha, "
        f"against {_ha(given)} ha for {names}.{hint}"
    )


def _within(inner: _Entry, outer: _Entry) -> bool:
    own, other = inner.total.units, outer.total.units
    if not 0 < len(own) <= len(other) or own[0] not in other:
        return False
    return own is other or bool(np.isin(own, other).all())


def _disjoint(entries: list[_Entry]) -> list[_Entry]:
    """Totals of one zone that count no class twice, groups first."""
    seen: set[str] = set()
    kept = []
    for entry in sorted(entries, key=lambda entry: -len(entry.total.classes)):
        if seen.isdisjoint(entry.total.classes):
            seen.update(entry.total.classes)
            kept.append(entry)
    return kept


def _published(entries: list[_Entry]) -> float:
    return sum(entry.total.area_ha for entry in entries)


def _changes(moved: list[_Entry], most: int | None = None) -> str:
    largest_first = sorted(moved, key=lambda entry: -entry.change)
    texts = [f"{entry.total.name} {_move(entry)}" for entry in largest_first[:most]]
    rest = len(moved) - len(texts)
    return "; ".join(texts) + (f"; and {rest} more." if rest else ".")


def _move(entry: _Entry) -> str:
    if entry.change < 1:
        return f"{_ha(entry.total.area_ha)} by {entry.adjusted - entry.total.area_ha:+.2g} ha"
    return f"{_ha(entry.total.area_ha)} to {_ha(entry.adjusted)} ha"


def _ha(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{round(value, 3):g}"
