"""Totals, and their arrangement into independent blocks of linear constraints.

An *atom* is a set of units that lie in the same zones. A *kind* is the part of an atom whose
units have the same bounds. A *block* is a set of atoms that shares no zone with any other.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geodisagg.core.batches import positions_by_code
from geodisagg.errors import InputError, suggestion
from geodisagg.reconciliation.checks import Bounds
from geodisagg.totals.placement import Total, incidence, label_atoms

DENSE_COLUMNS = 256  # up to here, sparse products cost more in overhead than they save


@dataclass(frozen=True)
class Block:
    """The constraints on some units, as arrays."""

    rows: np.ndarray  # each unit's position among all units
    totals: np.ndarray  # each total's position among all totals
    area: np.ndarray  # by unit
    kind: np.ndarray  # by unit
    atom: np.ndarray  # by kind
    lower: np.ndarray  # kinds x classes
    upper: np.ndarray  # kinds x classes
    matrix: np.ndarray | sparse.csr_array  # totals x (atoms * classes), ones and zeros
    land: np.ndarray  # the hectares of each total's zone

    @property
    def atom_count(self) -> int:
        return self.matrix.shape[1] // self.lower.shape[1]

    @property
    def magnitude(self) -> np.ndarray:
        """The hectares that each total's rounding errors scale with: its own, and its parents'."""
        return self.land + 0.01 * self.area.sum()

    def by_atom(self, values: np.ndarray) -> np.ndarray:
        """For each atom and class, the sum of the values of the totals that count it."""
        return (self.matrix.T @ values).reshape(-1, self.lower.shape[1])

    def by_total(self, values: np.ndarray) -> np.ndarray:
        """For each total, the area-weighted sum of the values (units x classes) that it counts."""
        if self.atom_count == 1:
            return self.matrix @ (self.area @ values)
        member = (self.area, self.atom[self.kind], np.arange(len(values) + 1))
        atoms = sparse.csc_array(member, shape=(self.atom_count, len(values)))
        return self.matrix @ (atoms @ values).ravel()

    def keeping(self, kept: np.ndarray) -> "Block":
        """The same units under some of the totals, chosen by a mask."""
        return replace(
            self, totals=self.totals[kept], matrix=self.matrix[kept], land=self.land[kept]
        )

    def merged(self) -> "Block":
        """One unit for each kind. It can hold exactly the same totals."""
        kinds = np.arange(len(self.atom))
        return replace(self, rows=kinds, kind=kinds, area=np.bincount(self.kind, self.area))

    def with_bounds(self, lower: np.ndarray, upper: np.ndarray) -> "Block":
        """Each unit as a kind, with its own row of these bounds."""
        kinds = np.arange(len(lower))
        return replace(self, kind=kinds, atom=self.atom[self.kind], lower=lower, upper=upper)

    def closing(self, zero: np.ndarray) -> "Block":
        """Hold the classes of zero totals at their lower bound, where others can fill the land."""
        closed = self.by_atom(zero.astype(float))[self.atom] > 0
        upper = np.where(closed, self.lower, self.upper)
        fills = upper.sum(axis=1, keepdims=True) >= 1
        return replace(self, upper=np.where(fills, upper, self.upper))


def split(
    area: np.ndarray, classes: pd.Index, totals: Sequence[Total], bounds: Bounds
) -> list[Block]:
    """Arrange the units into blocks. A total whose zone has no unit is in none of them."""
    columns = _class_columns(classes, totals)
    zones = {id(total.units): total.units for total in totals if len(total.units)}
    # A zone that holds every unit tells none apart.
    parts = {key: units for key, units in zones.items() if len(units) < len(area)}
    atom = label_atoms(len(area), parts.values()) if parts else np.zeros(len(area), np.intp)
    zone_atoms = dict.fromkeys(zones, np.arange(atom.max() + 1))
    zone_atoms |= {key: pd.unique(atom[units]) for key, units in parts.items()}
    block_of_atom = components(atom.max() + 1, list(zone_atoms.values()))
    atom_area = np.bincount(atom, area)
    land = {key: atom_area[atoms].sum() for key, atoms in zone_atoms.items()}

    members = defaultdict(list)
    for position, total in enumerate(totals):
        if len(total.units):
            members[block_of_atom[zone_atoms[id(total.units)][0]]].append(position)

    blocks = []
    for label, rows in enumerate(positions_by_code(block_of_atom[atom])):
        own_atoms = np.flatnonzero(block_of_atom == label)
        key = atom[rows] * len(bounds.lower) + bounds.row[rows]
        order = np.argsort(key, kind="stable")  # the kernels work by atom, and by kind within it
        rows = rows[order]
        is_first = np.diff(key[order], prepend=-1) > 0
        kind_atom, kind_bounds = np.divmod(key[order[is_first]], len(bounds.lower))
        covered = [id(totals[k].units) for k in members[label]]
        starts = {
            key: own_atoms.searchsorted(zone_atoms[key])[:, None] * len(classes)
            for key in set(covered)
        }
        cells = [
            (starts[key] + columns[k]).ravel()
            for k, key in zip(members[label], covered, strict=True)
        ]
        blocks.append(
            Block(
                rows=rows,
                totals=np.array(members[label], dtype=np.intp),
                area=area[rows],
                kind=np.cumsum(is_first) - 1,
                atom=np.asarray(np.searchsorted(own_atoms, kind_atom)),
                lower=bounds.lower[kind_bounds],
                upper=bounds.upper[kind_bounds],
                matrix=_counting(cells, len(own_atoms) * len(classes)),
                land=np.array([land[key] for key in covered]),
            )
        )
    return blocks


def _counting(cells: list[np.ndarray], width: int) -> np.ndarray | sparse.csr_array:
    """The matrix with ones in these columns of each row."""
    if width > DENSE_COLUMNS:
        return incidence(cells, width)
    matrix = np.zeros((len(cells), width))
    for row, columns in zip(matrix, cells, strict=True):
        row[columns] = 1
    return matrix


def _class_columns(classes: pd.Index, totals: Sequence[Total]) -> list[np.ndarray]:
    """Check each total, and find the columns of its classes."""
    column = {name: position for position, name in enumerate(classes)}
    for total in totals:
        if not (0 <= total.area_ha < np.inf and 0 <= total.sd_ha < np.inf):
            error = f" with a standard error of {total.sd_ha:g}" if total.sd_ha else ""
            raise InputError(
                f"The total of {total.name} in {total.zone} is {total.area_ha:g} ha{error}. "
                "Give finite hectares of zero or more, and leave an unknown total out."
            )
        for name in total.classes:
            if name not in column:
                raise InputError(
                    f"{total.zone} has a total for '{name}', which is not a class of the prior. "
                    + suggestion(name, classes)
                )
    return [np.array([*{column[name] for name in total.classes}], np.intp) for total in totals]


def components(atom_count: int, zone_atoms: list[np.ndarray]) -> np.ndarray:
    """Number the atoms so that those linked by a chain of zones have the same number."""
    if atom_count == 1:
        return np.zeros(1, dtype=np.intp)
    member = incidence(zone_atoms, atom_count)
    graph = sparse.block_array([[None, member.T], [member, None]])
    return connected_components(graph, directed=False)[1][:atom_count]
