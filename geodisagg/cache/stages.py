"""Which stages of a run are kept, and what each one's key is made of."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Self, TypeVar

from platformdirs import user_cache_path

from geodisagg.cache.fingerprints import CODE, Fingerprints
from geodisagg.cache.store import Store
from geodisagg.notes import Notes
from geodisagg.study import Study

Value = TypeVar("Value")

_BUILDS_ON = {
    "points": ("[points]",),
    "units": ("[maps]",),
    "polygons": ("units",),
    "joined survey": ("units", "points"),
    "prior": ("joined survey", "[prior]"),
}
# Every other table counts among the maps, so that a new one cannot be forgotten.
_NOT_MAPS = {"name", "points", "totals", "prior", "reconcile", "uncertainty", "validation"}


class Cache:
    """One run's use of the cache. With no store, every stage is simply computed."""

    def __init__(self, store: Store | None = None) -> None:
        self._store = store
        self._fingerprints = Fingerprints()
        self._keys: dict[str, str | None] = {}
        self._reused: list[str] = []
        self._fault: OSError | None = None

    @classmethod
    def open(cls, study: Study, wanted: bool = True) -> Self:
        """Take the digests of the study's inputs, before any of them is read."""
        place = os.environ.get("GEODISAGG_CACHE", "")
        if not wanted or place.lower() == "off":
            return cls()
        folder = Path(place) if place else user_cache_path("geodisagg", appauthor=False)
        cache = cls(Store(folder.expanduser()))
        maps = {name: table for name, table in study if name not in _NOT_MAPS}
        tables = {"[maps]": maps, "[points]": study.points, "[prior]": study.prior}
        cache._keys = {name: cache._fingerprints.of(table) for name, table in tables.items()}
        return cache

    def keep(
        self, stage: str, compute: Callable[[], Value], notes: Notes, given: object = None
    ) -> Value:
        """What `compute` returns and adds to `notes`, from an earlier run if there was one.

        `given` is whatever the stage depends on besides the tables and stages that it builds on.
        """
        basis = [self._keys.get(name) for name in _BUILDS_ON[stage]]
        key = self._fingerprints.of([CODE, stage, basis, given]) if all(basis) else None
        if self._store is None or key is None:
            return compute()
        if entry := self._store.read(key):
            value, replayed = entry
            notes += replayed
            self._reused.append(stage)
        else:
            before = len(notes)
            value = compute()
            if self._fingerprints.still_hold():
                try:
                    self._store.write(key, (value, notes[before:]))
                except OSError as error:
                    self._fault = error
        self._keys[stage] = key
        return value

    def report(self, notes: Notes) -> None:
        if self._reused:
            notes.info("cache", f"Reused from an earlier run: {', '.join(self._reused)}.")
        if self._fault:
            notes.info(
                "cache",
                f"The cache could not be written: {self._fault.strerror or self._fault}. "
                "GEODISAGG_CACHE names another folder for it, or turns it `off`.",
            )


NO_CACHE = Cache()
