"""Sort totals of any zones and groups into sums that a model can learn from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.models.sums.model import Sums
from geodisagg.totals.placement import Total, label_atoms, zones_of

_MOST_ZONES = 1000
_SWEEPS = 30


@dataclass(frozen=True)
class Lesson:
    """The sums of one class, or of all crops, with the names of their zones."""

    sums: Sums
    names: list[str]


class ZoneSums:
    """The totals of crops, on atoms: the groups of units that lie in the same zones.

    Attributes
    ----------
    atom, count
        The atom of each unit that may hold crops, and the number of atoms.
    counted
        Whether each of those units lies in any zone.
    """

    def __init__(self, totals: Sequence[Total], crops: list[str], rows: np.ndarray, size: int):
        """`rows` are the positions, among all `size` units, of those that may hold crops."""
        self._crops = pd.Index(crops)
        totals = [total for total in totals if set(total.classes) <= set(crops)]
        # In the order of the land, so that the order of a file's rows changes nothing.
        zones = sorted(
            filter(len, zones_of(totals).values()),
            key=lambda units: (units[0], len(units)),
        )
        zones = zones[:: 1 + (len(zones) - 1) // _MOST_ZONES] if zones else []
        atom, in_zone = label_atoms(size, zones), np.zeros(size, dtype=bool)
        for units in zones:
            in_zone[units] = True
        self.counted = in_zone[rows]
        self.atom, kept = pd.factorize(atom[rows])
        self.count = len(kept)
        atoms = {id(units): pd.Index(kept).get_indexer(np.unique(atom[units])) for units in zones}
        placed = [(total, atoms[id(total.units)]) for total in totals if id(total.units) in atoms]
        self._totals = sorted(
            ((total, own[own >= 0]) for total, own in placed if (own >= 0).any()),
            key=lambda pair: (len(pair[1]), pair[1].min(), pair[0].classes),
        )

    def of_class(self, name: str) -> Lesson:
        """The class's own totals, for the finest zones that have one."""
        return self._finest(
            [(t.zone, atoms, t.area_ha) for t, atoms in self._totals if t.classes == (name,)]
        )

    def completed(self, room: np.ndarray) -> np.ndarray:
        """Hectares, atoms x crops, that meet the totals and otherwise follow `room`.

        A class without a total in some zone is as dense there as where it has one.
        """
        weighed = np.zeros((2, 2, len(self._crops)))  # own or group, hectares or room, class
        column = {name: k for k, name in enumerate(self._crops)}
        cells = [np.ix_(atoms, [column[name] for name in t.classes]) for t, atoms in self._totals]
        for (total, _), cell in zip(self._totals, cells, strict=True):
            in_group = int(len(total.classes) > 1)
            weighed[in_group, :, cell[1].ravel()] += total.area_ha, room[cell].sum()
        hectares, space = np.where(weighed[0, 1] > 0, weighed[0], weighed[1])
        table = room * np.maximum(hectares, 1e-9) / np.maximum(space, 1e-9 + ~(space > 0) * 1e9)
        for _ in range(_SWEEPS):
            before = table.copy()
            for (total, _), cell in zip(self._totals[::-1], cells[::-1], strict=True):
                table[cell] *= max(total.area_ha, 1e-9) / table[cell].sum()
            if np.allclose(table, before, rtol=1e-3):
                break
        return table

    def of_all_crops(self, completed: np.ndarray) -> Lesson:
        """The cropland of the finest zones whose own totals tell most of it."""
        told: dict[bytes, tuple[str, np.ndarray, set[str]]] = {}
        for total, atoms in self._totals:
            told.setdefault(atoms.tobytes(), (total.zone, atoms, set()))[2].update(total.classes)
        candidates = []
        for zone, atoms, classes in told.values():
            hectares = completed[atoms].sum(axis=0)
            if hectares[self._crops.isin(classes)].sum() >= hectares.sum() / 2:
                candidates.append((zone, atoms, hectares.sum()))
        return self._finest(candidates)

    def _finest(self, candidates: list[tuple[str, np.ndarray, float]]) -> Lesson:
        """Zones that do not overlap, or else leaving one out would leave its figure in."""
        taken, kept = np.zeros(self.count, bool), []
        for candidate in candidates:
            if not taken[candidate[1]].any():
                taken[candidate[1]] = True
                kept.append(candidate)
        atoms = np.concatenate([np.empty(0, int), *(own for _, own, _ in kept)])
        ends = np.cumsum([0, *(len(own) for _, own, _ in kept)])
        zones = sparse.csr_array((np.ones(len(atoms)), atoms, ends), (len(kept), self.count))
        hectares = np.array([hectares for *_, hectares in kept], dtype=float)
        return Lesson(Sums(zones, hectares), [zone for zone, *_ in kept])
