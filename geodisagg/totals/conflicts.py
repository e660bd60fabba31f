"""Judge the changes that make totals feasible, and explain them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import ConflictError, counted, listing
from geodisagg.totals.placement import Total

Conflicts = Literal["refuse", "relax"]

STAGE = "reconcile"
SMALL = 0.01  # of the totals that move
ROUNDING = 0.001  # of all the zone's totals: a rare crop can be far off by rounding alone
_COARSEST_STEP = 100  # hectares to which figures are rounded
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


_Zones = dict[str, list[_Entry]]


@dataclass(frozen=True)
class _Fault:
    """A zone whose totals move too far, and the zones that move with it."""

    zone: str
    moved: list[_Entry]
    cause: str
    followers: list[str]

    def text(self, heading: str, most: int) -> str:
        sources = listing(dict.fromkeys(e.total.source for e in self.moved if e.total.source))
        place = f"{self.zone} ({sources})" if sources else self.zone
        along = f" {listing(self.followers)} would move with {self.zone}." if self.followers else ""
        return f"{place}: {self.cause} {heading}: {_changes(self.moved, most)}{along}"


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
    stand_ins: list[_Entry] = []
    for entry in map(_Entry, totals, adjusted, land, capacity, fixed):
        if entry.total.sd_ha == 0:
            if OTHER in entry.total.classes:
                rests.append(entry)
            else:
                (stand_ins if entry.total.stand_in else crops[entry.total.zone]).append(entry)

    absorbed: list[_Entry] = []
    faults: list[_Fault] = []
    for family in _families(crops) if any(map(_moved, crops.values())) else []:
        large = {
            zone: _moved(entries)
            for zone, entries in family.items()
            if not _is_absorbed(entries, land_slack.get(zone, 0.0))
        }
        if large and _is_revision(family, large):
            large = {}
        absorbed += [e for zone in family if zone not in large for e in _moved(family[zone])]
        faults += _faults(family, large)

    small: dict[str, list[_Entry]] = defaultdict(list)
    notable: list[_Entry] = []
    for entry in absorbed:
        zone = entry.total.zone
        rounding = max(ROUNDING * _published(crops[zone]), land_slack.get(zone, 0.0))
        (small[zone] if _is_small(entry, rounding) else notable).append(entry)
    _note_absorbed({zone: moved for zone, moved in small.items() if moved}, notes)
    if notable:
        notes.warn(
            STAGE,
            f"To agree with each other and with the land, {counted(len(notable), 'total')} had to "
            f"move by over {SMALL:.0%}. `balance` shows all. {_largest(notable)}",
        )
    if faults and conflicts == "refuse":
        raise ConflictError(
            "The totals cannot all be met.\n"
            + "\n".join(f"- {fault.text('The nearest totals that fit', 5)}" for fault in faults)
            + '\nCorrect them, or set conflicts = "relax" to use the nearest totals that fit.'
        )
    _note_relaxed(faults, notes)
    _note_stand_ins(_moved(stand_ins), notes)
    _note_rests(_moved(rests), land_slack, notes)


def _moved(entries: list[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if entry.change]


def _families(zones: _Zones) -> list[_Zones]:
    """Each zone that lies in no other, with all the zones in it."""
    families: list[_Zones] = []
    family_of_unit: dict[int, int] = {}
    heads: list[_Entry] = []
    for zone in sorted(zones, key=lambda zone: -len(zones[zone][0].total.units)):
        entry = zones[zone][0]
        units = entry.total.units
        number = family_of_unit.get(units[0]) if len(units) else None
        if number is None or not _within(entry, heads[number]):
            number = len(heads)
            heads.append(entry)
            families.append({})
            family_of_unit |= dict.fromkeys(units.tolist(), number)
        families[number][zone] = zones[zone]
    order = {zone: position for position, zone in enumerate(zones)}
    return sorted(families, key=lambda family: min(map(order.__getitem__, family)))


def _is_absorbed(entries: list[_Entry], slack: float) -> bool:
    allowed = max(SMALL * _published(_moved(entries)), ROUNDING * _published(entries))
    return sum(entry.change for entry in entries) <= allowed + slack


def _is_small(entry: _Entry, rounding: float) -> bool:
    return round(entry.change, 3) <= max(SMALL * entry.total.area_ha, min(rounding, _COARSEST_STEP))


def _is_revision(family: _Zones, large: _Zones) -> bool:
    """Whether the levels of one table disagree by little in all, as when only one was revised."""
    every = [entry for entries in family.values() for entry in entries]
    return (
        len(family) > 1
        and len({entry.total.source for entry in _moved(every)}) == 1
        and sum(entry.change for entry in every) <= SMALL * _published(every)
        and not any(_lack_of_room(family[zone], moved) for zone, moved in large.items())
    )


def _faults(family: _Zones, large: _Zones) -> list[_Fault]:
    """Why the `large` zones must move. Those that only follow others are named with them."""
    every = [entry for entries in family.values() for entry in entries]
    causes = {zone: _cause(family[zone], moved, every) for zone, moved in large.items()}
    followers = defaultdict(list)
    for zone in [zone for zone in large if not causes[zone]]:
        if leaders := _leaders(large[zone][0], large, causes, every):
            followers[leaders[0]].append(zone)
    following = {zone for zones in followers.values() for zone in zones}
    faults: dict[str | bytes, _Fault] = {}
    for zone, moved in large.items():
        if zone not in following:
            # A parent that hardly moves itself is the one cause for all its children.
            cause = causes[zone] or _as_part(moved, every)
            key = moved[0].total.units.tobytes() if causes[zone] else cause
            if key in faults:
                faults[key].followers.extend([zone, *followers[zone]])
            else:
                faults[key] = _Fault(zone, moved, cause, followers[zone])
    return list(faults.values())


def _note_relaxed(faults: list[_Fault], notes: Notes) -> None:
    if len(faults) <= _MOST_NOTES:
        for fault in faults:
            notes.warn(STAGE, fault.text("Relaxed", 5))
        return
    faults = sorted(faults, key=lambda fault: -sum(entry.change for entry in fault.moved))
    for fault in faults[:2]:
        notes.warn(STAGE, fault.text("Relaxed", 2))
    others = listing((fault.zone for fault in faults[2:]), 20)
    notes.warn(STAGE, f"Relaxed by less, and shown in `balance`: the totals of {others}.")


def _note_stand_ins(moved: list[_Entry], notes: Notes) -> None:
    if moved:
        notes.info(
            STAGE,
            "Parent codes that stand in for unknown figures give way to the published ones and to "
            f"the land. {_largest(moved)}",
        )


def _largest(moved: list[_Entry]) -> str:
    first = sorted(moved, key=lambda entry: -entry.change)[:3]
    texts = (f"{entry.total.name} in {entry.total.zone} {_move(entry)}" for entry in first)
    return f"The largest: {'; '.join(texts)}."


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


def _lack_of_room(entries: list[_Entry], moved: list[_Entry]) -> str:
    """How the land or the bounds keep a zone from its totals, if they do."""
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
    return ""


def _cause(entries: list[_Entry], moved: list[_Entry], every: list[_Entry]) -> str:
    """The likeliest reason why a zone's totals must move, if it lies within the zone."""
    if lack := _lack_of_room(entries, moved):
        return lack
    if mismatch := _parts_mismatch(moved, every):
        return mismatch
    land, separate = entries[0].land, _disjoint(entries)
    asked = _published(separate)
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
        if holds and (mismatch := _parts_mismatch([whole], every)):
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
        "A parent code may be counted twice, beside its parts; or land is cropped twice a year "
        "(see [cropping]), or counted where the farm has its seat."
    )


def _parts_mismatch(wholes: list[_Entry], every: list[_Entry]) -> str:
    """Describe the totals within these, by class or by zone, if they do not add up to them."""
    least = max(whole.change for whole in wholes) / 10  # smaller changes do not explain that one
    wholes = [whole for whole in wholes if whole.change >= least]
    odd = [(whole, parts) for whole in wholes if (parts := _odd_parts(whole, every))]
    if not odd:
        return ""
    whole, parts = max(odd, key=lambda pair: pair[0].change)
    total, first, given = whole.total, parts[0].total, _published(parts)
    hint = (
        " Check their `unit`." if max(given, total.area_ha) > 50 * min(given, total.area_ha) else ""
    )
    if (first.zone, first.name) == (total.zone, total.name):
        return (
            f"two tables disagree. {total.name} is {_ha(total.area_ha)} ha in {total.source}, "
            f"against {_ha(given)} ha in {first.source}.{hint}"
        )
    names = listing((f"{part.total.name} in {part.total.zone}" for part in parts), 3)
    alike = [
        pair
        for pair in odd
        if (_published(pair[1]) > pair[0].total.area_ha) == (given > total.area_ha)
    ]
    share = ""
    if asked := _published([whole for whole, _ in alike]):
        share = (
            f" They sum to {sum(_published(parts) for _, parts in alike) / asked:.0%} of "
            f"{total.zone}'s figures for {listing((whole.total.name for whole, _ in alike), 4)}."
        )
    return (
        f"children do not sum to their parent.{share} {total.name} is {_ha(total.area_ha)} ha, "
        f"against {_ha(given)} ha for {names}.{hint}"
    )


def _odd_parts(whole: _Entry, every: list[_Entry]) -> list[_Entry]:
    """The coarsest totals within this one that exceed it, or that cover it and fall short."""
    total = whole.total
    candidates = [
        entry
        for entry in every
        if entry is not whole
        and set(entry.total.classes) <= set(total.classes)
        and _within(entry, whole)
    ]
    candidates.sort(key=lambda entry: -entry.land * len(entry.total.classes))
    while candidates:
        parts, finer = [], []
        taken = {name: np.zeros(total.units.max() + 1, dtype=bool) for name in total.classes}
        for entry in candidates:
            if any(taken[name][entry.total.units].any() for name in entry.total.classes):
                finer.append(entry)
                continue
            parts.append(entry)
            for name in entry.total.classes:
                taken[name][entry.total.units] = True
        gap = _published(parts) - total.area_ha
        is_covered = all(own[total.units].all() for own in taken.values())
        # A gap much smaller than the change is rounding, and the cause lies at a finer level.
        if abs(gap) > max(ROUNDING * total.area_ha, whole.change / 2) and (gap > 0 or is_covered):
            return parts
        candidates = finer
    return []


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
