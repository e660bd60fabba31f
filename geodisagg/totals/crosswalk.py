"""Turn areas under nested codes into areas of classes, counting no land twice."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER, Settings
from geodisagg.errors import listing

_STAGE = "statistics"
_LAST_DIGIT = re.compile(r"(?<=\w)[1-9](?=0*$)")


class Crosswalk(Settings):
    """The codes of each class, and how the codes nest."""

    classes: dict[str, list[str]] = Field(min_length=1)
    parts: dict[str, list[str]] = Field(default_factory=dict)
    stand_ins: dict[str, str] = Field(default_factory=dict, alias="else")
    ignored: list[str] = Field(default_factory=list)

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        for name, lists in ("classes", self.classes), ("parts", self.parts):
            codes = pd.Index([code for listed in lists.values() for code in listed])
            if codes.has_duplicates:
                twice = listing(codes[codes.duplicated()])
                raise ValueError(f"{twice} is listed twice in `{name}`. List each code once.")
        for code in self.parts:
            if code in self.ancestors(code):
                raise ValueError(f"{code} is a part of itself. Correct `parts`.")
        for code, parent in self.stand_ins.items():
            if code not in self.parts.get(parent, []):
                raise ValueError(f"{parent} stands in for {code}, so list that in its `parts`.")
        return self

    @cached_property
    def parents(self) -> dict[str, str]:
        return {part: parent for parent, parts in self.parts.items() for part in parts}

    def ancestors(self, code: str) -> list[str]:
        """The codes that hold this one, nearest first."""
        if code not in self._ancestors:
            self._ancestors[code] = self._find_ancestors(code)
        return self._ancestors[code]

    @cached_property
    def _ancestors(self) -> dict[str, list[str]]:
        return {}

    def _find_ancestors(self, code: str) -> list[str]:
        found: list[str] = []
        while code not in found[:-1]:
            parent = self.parents.get(code) or _LAST_DIGIT.sub("0", code)
            if parent == code and code not in self.parents:
                break
            found.append(code := parent)
        return found

    def class_of_codes(self, recode: Mapping[str, str]) -> dict[str, str]:
        """The class of each code. A code in `recode` takes along all that lies within it."""
        return {
            code: class_
            for class_, codes in self.classes.items()
            for code in codes
            if recode.keys().isdisjoint(self.ancestors(code))
        } | dict(recode)


class Translated(NamedTuple):
    """Zones by classes and groups, NaN where unknown, and the classes of each group.

    A stand-in is a figure that takes the place of one which was not published.
    """

    areas: pd.DataFrame
    stand_ins: pd.DataFrame
    groups: dict[str, tuple[str, ...]]


def translate(
    published: pd.DataFrame,
    crosswalk: Crosswalk,
    recode: Mapping[str, str],
    source: str,
    notes: Notes,
) -> Translated:
    """Areas by class, and by parent code where that tells more. `published` is zones by codes."""
    codes = _Codes(published, crosswalk, crosswalk.class_of_codes(recode))
    codes.report(source, notes)
    areas = pd.DataFrame(
        {class_: codes.total(codes.of([class_])) for class_ in codes.held_classes()},
        index=published.index,
    )
    groups: dict[str, tuple[str, ...]] = {}
    totals: dict[str, pd.Series] = {}
    for parent, members in sorted(codes.groups(), key=lambda group: len(group[1])):
        held = [class_ for class_ in members if class_ in areas]
        unknown = areas.reindex(columns=held or list(members)).isna()
        for smaller, total in totals.items():
            if set(groups[smaller]) <= set(members):
                unknown.loc[total.notna(), unknown.columns.isin(groups[smaller])] = False
        outside = [code for code in codes.of(members) if not codes.is_within(code, parent)]
        total = pd.Series(codes.area(parent) + codes.total(outside), published.index)
        total = total.where(unknown.any(axis="columns"))
        if total.notna().any():
            groups[parent], totals[parent] = members, total
    if totals:
        notes.info(
            _STAGE,
            f"{source}: where classes are unknown, the parent codes {listing(totals, 12)} "
            "give their sum. `balance` shows where.",
        )
    stand_ins = pd.DataFrame({name: codes.stands_in(name) for name in areas}, index=areas.index)
    return Translated(
        areas.assign(**totals), stand_ins.assign(**dict.fromkeys(totals, True)), groups
    )


class _Codes:
    """The codes of one file."""

    def __init__(
        self, published: pd.DataFrame, crosswalk: Crosswalk, class_of: dict[str, str]
    ) -> None:
        self._crosswalk = crosswalk
        self._class_of = class_of
        self._classed_parents = {code: self._classed_parent(code) for code in class_of}
        self._zones = published.index
        self._published = dict(zip(published.columns, published.to_numpy(float).T, strict=True))
        self._in_file = list(published.columns)
        self._stood_in: list[str] = []
        self._guessed = {code: np.zeros(len(published), dtype=bool) for code in class_of}
        for code, parent in crosswalk.stand_ins.items():
            if parent in published and code in class_of:
                self._stand_in(code, parent)

    def _stand_in(self, code: str, parent: str) -> None:
        """Give `code` all of its parent that the other parts are not known to take."""
        whole = self._published[parent]
        zones = np.isnan(self.area(code)) & ~np.isnan(whole)
        if not zones.any():
            return
        rest = whole.copy()
        for part in self._crosswalk.parts[parent]:
            if part == code:
                continue
            own = self.area(part)
            guessed = zones & np.isnan(own)
            rest -= np.nan_to_num(own)
            for one in {code, part} & self._guessed.keys():
                self._guessed[one] |= guessed
            if part in self._published:
                self._published[part] = np.where(guessed, 0, own)
        self._published[code] = np.where(zones, np.maximum(rest, 0), self.area(code))
        self._stood_in.append(f"{parent} for {code} in {listing(self._zones[zones], 3)}")

    def stands_in(self, class_: str) -> np.ndarray:
        """The zones where the class holds a parent in place of its own code, or lost land to it."""
        return np.any([self._guessed[code] for code in self.of([class_])], axis=0)

    def is_within(self, code: str, parent: str) -> bool:
        return code == parent or parent in self._crosswalk.ancestors(code)

    def of(self, classes: Sequence[str]) -> list[str]:
        return [code for code, class_ in self._class_of.items() if class_ in classes]

    def held_classes(self) -> list[str]:
        held = (class_ for code, class_ in self._class_of.items() if self._held(code))
        return [class_ for class_ in dict.fromkeys(held) if class_ != OTHER]

    def area(self, code: str) -> np.ndarray:
        """The published area, or else the sum of all its parts."""
        unknown = np.full(len(self._zones), np.nan)
        own = self._published.get(code, unknown)
        parts = [self.area(part) for part in self._crosswalk.parts.get(code, [])]
        return np.where(np.isnan(own), sum(parts), own) if parts else own

    def total(self, codes: Sequence[str]) -> np.ndarray:
        """The land of these codes, less the codes within them that are classed separately."""
        total = np.zeros(len(self._zones))
        for code in filter(self._held, codes):
            inner = [other for other, parent in self._classed_parents.items() if parent == code]
            net = sum(map(self.area, self._held(code))) - sum(map(self.area, inner))
            total += np.maximum(net, 0)  # Rounding can leave a part above its whole.
        return total

    def groups(self) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Each parent in the file that holds several classes and no other land."""
        for parent in sorted(self._in_file):
            within = (to for code, to in self._class_of.items() if self.is_within(code, parent))
            members = tuple(dict.fromkeys(within))
            if len(members) > 1 and OTHER not in members and self._is_classed(parent):
                yield parent, members

    def report(self, source: str, notes: Notes) -> None:
        crosswalk = self._crosswalk
        used = {held for code in self._class_of for held in self._held(code)}
        nested = {*crosswalk.parts, *crosswalk.parents}
        unused = [code for code in sorted(self._in_file) if code not in used]
        known = [
            code
            for code in unused
            if code in nested or code in crosswalk.ignored or used & set(crosswalk.ancestors(code))
        ]
        if unknown := [code for code in unused if code not in known]:
            notes.warn(
                _STAGE,
                f"{source}: unknown crop codes are left out: {listing(unknown, 30)}. "
                "Give each a class in `recode`, or list it in `skip`.",
            )
        if self._stood_in:
            notes.info(_STAGE, f"{source}: took {'; '.join(self._stood_in)}.")
        lacking = [
            f"{listing(absent)} of {class_}"
            for class_ in self.held_classes()
            if (absent := [gap for code in self.of([class_]) for gap in self._absent(code)])
        ]
        if lacking:
            notes.warn(
                _STAGE,
                f"{source} has no row at all for {'; '.join(lacking)}. These classes are the sum "
                "of their other codes. Download the codes too if such crops are grown.",
            )

    def _held(self, code: str) -> list[str]:
        """The code if the file has it, or else those of its parts that the file has."""
        if code in self._published:
            return [code]
        return [held for part in self._crosswalk.parts.get(code, []) for held in self._held(part)]

    def _absent(self, code: str) -> list[str]:
        parent = self._crosswalk.parents.get(code)
        stood_in = parent in self._crosswalk.stand_ins.values() and parent in self._published
        if code in self._published or stood_in:
            return []
        if not self._held(code):
            return [code]
        return [gap for part in self._crosswalk.parts[code] for gap in self._absent(part)]

    def _classed_parent(self, code: str) -> str | None:
        return next(filter(self._class_of.__contains__, self._crosswalk.ancestors(code)), None)

    def _is_classed(self, code: str) -> bool:
        parts = self._crosswalk.parts.get(code, [])
        return code in self._class_of or (bool(parts) and all(map(self._is_classed, parts)))
