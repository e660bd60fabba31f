"""The variance of the true shares around the reconciled ones.

A share's *dispersion* is its variance before the totals are imposed, as a fraction of the largest
that its mean allows, ``m (1 - m)``. It is one where a single class takes the whole unit.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import sparse
from scipy.linalg import lapack

from geodisagg.core.batches import BATCH_VALUES
from geodisagg.core.settings import Settings
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.blocks import Block
from geodisagg.uncertainty.conditions import Conditions

PIECE_UNITS = 4096
KEPT_VALUES = 2 * BATCH_VALUES  # units x classes: a larger map keeps no workings between passes
AT_BOUND = 1e-12
CANCELLED = 1e-7  # a variance that the totals narrow to less than this fraction is zero
REDUNDANT = 1e-10  # of the largest eigenvalue of the totals' correlation
JOINT_TOTALS = 1000  # in a block with more, a unit is narrowed only by the totals of its own zones
TINY = 1e-150

Matrix: TypeAlias = np.ndarray | sparse.sparray  # dense for a small block, as its own is


class Covariances(NamedTuple):
    """The entries of a matrix of atoms by atoms for each class."""

    column: np.ndarray
    first: np.ndarray
    second: np.ndarray
    value: np.ndarray


class Uncertainty(Settings):
    """``[uncertainty]``: the size of fields, and how unlike neighbouring fields are.

    The variance of a share falls with a unit's area by the power law of Smith (1938), whose
    exponent is ``heterogeneity``: 1 for independent fields, and 0 for one crop in a whole unit.
    """

    field_ha: float = Field(default=5.0, gt=0, allow_inf_nan=False)
    heterogeneity: float = Field(default=0.5, ge=0, le=1)

    def correlation(self, area: np.ndarray) -> np.ndarray:
        """The correlation in land use between two random places in a unit of each area."""
        return field_count(area, self.field_ha) ** -self.heterogeneity


def field_count(area: np.ndarray, field_ha: float) -> np.ndarray:
    """The number of fields that a unit touches."""
    return 1 + area / field_ha


def dispersion(
    prior: np.ndarray, variance: np.ndarray, shares: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """Join the prediction's error and the chance variation among a unit's fields.

    Reconciling shifts a share's logit and leaves the error of that logit as it was. With the
    expected share beta-distributed, the odds of its dispersion then scale with ``m (1 - m)``.
    """
    before = np.maximum(prior * (1 - prior), TINY)
    error = np.minimum(variance / before, 1)
    carried = error * np.maximum(shares * (1 - shares), 0)
    error = carried / np.maximum(carried + (1 - error) * before, TINY)
    return error + (1 - error) * correlation


class Piece(NamedTuple):
    """Some units that lie in the same zones, and the range of each of their shares."""

    atom: int
    rows: slice  # within the block
    area: np.ndarray  # units x 1
    shares: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    free: np.ndarray  # the share above its floor
    room: np.ndarray  # units x 1: the sum of the free shares

    def weights(self, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``d`` and ``w = d / Σd``. Adding up leaves a unit the covariance ``diag(d) - d w'``."""
        own = dispersion[self.rows] * self.free * self.room
        return own, own / np.maximum(own.sum(axis=1, keepdims=True), TINY)


class Spread:
    """The reconciled shares of one block, and how its bounds and totals confine them."""

    def __init__(self, block: Block, shares: np.ndarray, total_sd: np.ndarray) -> None:
        """`shares` and `total_sd` are those of the whole map."""
        self.block, self.shares, self.total_sd = block, shares[block.rows], total_sd[block.totals]
        self.allocated = block.by_total(self.shares)
        is_small = isinstance(block.matrix, np.ndarray)
        self.matrix: Matrix = block.matrix if is_small else sparse.csc_array(block.matrix)
        total, cell = self.matrix.nonzero()
        most = np.full(self.matrix.shape[1], np.inf)
        np.minimum.at(most, cell, np.where(self.total_sd > 0, np.inf, self.allocated)[total])
        self.most_hectares = most.reshape(block.atom_count, -1)
        self._kept = list(self._cut()) if shares.size <= KEPT_VALUES else None

    def pieces(self) -> Iterable[Piece]:
        """The block's units, a few at a time to keep memory small."""
        return self._kept or self._cut()

    def _cut(self) -> Iterator[Piece]:
        block = self.block
        atoms = block.atom[block.kind]
        edges = {*range(0, len(atoms), PIECE_UNITS), *(np.flatnonzero(np.diff(atoms)) + 1)}
        for start, stop in pairwise([*sorted(edges), len(atoms)]):
            rows, atom = slice(start, stop), atoms[start]
            shares, area, kind = self.shares[rows], block.area[rows, None], block.kind[rows]
            lower = block.lower[kind]
            upper = np.minimum(block.upper[kind], self.most_hectares[atom] / area)
            # A share whose mean is at a bound cannot vary.
            movable = (shares > lower + AT_BOUND) & (shares < upper - AT_BOUND)
            floor = np.where(movable, lower, shares)
            free = shares - floor
            room = free.sum(axis=1, keepdims=True)
            ceiling = np.where(movable, np.clip(floor + room, shares, upper), shares)
            yield Piece(atom, rows, area, shares, floor, ceiling, free, room)

    def covariance_of_totals(self, dispersion: np.ndarray) -> Matrix:
        """How the hectares that the totals count would vary if the totals were not imposed."""
        count = self.shares.shape[1]
        by_atom = np.zeros((self.block.atom_count, count, count))
        for piece in self.pieces():
            own, weight = piece.weights(dispersion)
            by_atom[piece.atom] += _adding_up(own * piece.area**2, weight)
        return self._of_totals(by_atom)

    def _with_totals(self, by_atom: np.ndarray) -> Matrix:
        """The covariance of the totals with the hectares of each atom and class."""
        if sparse.issparse(self.matrix):
            return self.matrix @ _block_diagonal(by_atom)
        by_total = self.matrix.reshape(len(self.matrix), *by_atom.shape[:2]).swapaxes(0, 1)
        return (by_total @ by_atom).swapaxes(0, 1).reshape(self.matrix.shape)

    def _of_totals(self, by_atom: np.ndarray) -> Matrix:
        return self._with_totals(by_atom) @ self.matrix.T

    def _among_classes(self, variance: np.ndarray) -> np.ndarray:
        """Atoms x classes x classes: about this variance for each class, and none for their sum."""
        hectares = np.zeros_like(variance)
        for piece in self.pieces():
            hectares[piece.atom] += piece.area[:, 0] @ piece.free
        rest = 1 - hectares / np.maximum(hectares.sum(axis=1, keepdims=True), TINY)
        own = variance / np.maximum(rest, AT_BOUND)
        return np.array([_adding_up(d[None], d[None] / max(d.sum(), TINY)) for d in own])

    def variance_of_totals(self, variance: np.ndarray) -> np.ndarray:
        """From the variance of the hectares of each atom and class, with no total imposed."""
        return self._of_totals(self._among_classes(variance)).diagonal()

    def left_open(self, variance: np.ndarray) -> Covariances:
        """For each class, the covariance of the atoms' hectares once the totals are imposed."""
        by_atom, count = self._among_classes(variance), variance.shape[1]
        covariance, before = self._of_totals(by_atom), np.einsum("acc->ca", by_atom)
        left = before - np.einsum("acc->ca", by_atom @ self._information(covariance) @ by_atom)
        # Adding up changed each class's variance a little, which one factor for the block undoes.
        factor = variance.sum(axis=0) / np.maximum(before.sum(axis=1), TINY)
        column, atom = np.nonzero(left > CANCELLED * before)
        found = [(column, atom, atom, left[column, atom] * factor[column])]
        shared = np.flatnonzero(np.bincount(column) > 1)
        if len(shared) and 0 < len(self.total_sd) <= JOINT_TOTALS:
            inverse = _inverse(_dense(covariance) + np.diag(self.total_sd**2))
            with_totals = self._with_totals(by_atom)
            for number in shared:
                own = atom[column == number]
                seen = _dense(with_totals[:, own * count + number])
                between = -factor[number] * seen.T @ inverse @ seen
                np.fill_diagonal(between, 0)
                first, second = np.nonzero(between)
                entries = own[first], own[second], between[first, second]
                found.append((np.full(len(first), number), *entries))
        return Covariances(*map(np.concatenate, zip(*found, strict=True)))

    def variance(self, dispersion: np.ndarray) -> np.ndarray:
        """Each share's variance, given that units add up to one and that the totals hold."""
        information = self._information(self.covariance_of_totals(dispersion))
        variance = np.empty_like(self.shares)
        for piece in self.pieces():
            own, weight = piece.weights(dispersion)
            known = information[piece.atom]
            mixed = weight @ known
            contrast = known.diagonal() - 2 * mixed + (mixed * weight).sum(axis=1, keepdims=True)
            loose = own * (1 - weight)
            normal = loose - (piece.area * own) ** 2 * np.maximum(contrast, 0)
            normal[normal < CANCELLED * loose] = 0
            variance[piece.rows] = _within_range(normal, piece)
        return variance

    def _information(self, covariance: Matrix) -> np.ndarray:
        """For each atom, the totals' inverse covariance as its classes see it."""
        count = self.shares.shape[1]
        information = np.zeros((self.block.atom_count, count, count))
        if not len(self.total_sd):
            return information
        joint = None
        if len(self.total_sd) <= JOINT_TOTALS:
            joint = _inverse(_dense(covariance) + np.diag(self.total_sd**2))
        else:
            covariance = sparse.csr_array(covariance) + sparse.diags_array(self.total_sd**2)
        for atom in range(self.block.atom_count):
            columns = self.matrix[:, atom * count : (atom + 1) * count]
            own = np.unique(columns.nonzero()[0])
            if joint is None:
                inverse = _inverse(_dense(covariance[own][:, own]))
            else:
                inverse = joint[np.ix_(own, own)]
            counted = _dense(columns[own])
            information[atom] = counted.T @ inverse @ counted
        return information


def _adding_up(own: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The sum over rows of ``diag(d) - d w'``, with no loss of digits on the diagonal."""
    between = own.T @ weight
    np.fill_diagonal(between, 0)
    return np.diag(between.sum(axis=1)) - between


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    steps = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, steps[:-1], steps)).tocsr()


def _inverse(covariance: np.ndarray) -> np.ndarray:
    """A generalised inverse, which leaves out what redundant or constant totals repeat."""
    if not len(diagonal := covariance.diagonal()):
        return covariance
    unit = (diagonal > TINY) / np.sqrt(np.maximum(diagonal, TINY))
    correlation = unit[:, None] * covariance * unit
    np.fill_diagonal(correlation, 1)
    # Cholesky is much quicker, and the same if the trace shows that no eigenvalue is that small.
    factor, failed = lapack.dpotrf(correlation, lower=True)
    if (
        not failed
        and np.sum((root := lapack.dtrtri(factor, lower=True)[0]) ** 2) * len(unit) < 1 / REDUNDANT
    ):
        scaled = root.T @ root
    else:
        scaled = np.linalg.pinv(correlation, REDUNDANT, hermitian=True)
    return unit[:, None] * scaled * unit


def _within_range(normal: np.ndarray, piece: Piece) -> np.ndarray:
    """Narrow a variance where a bound or a small total keeps a class from filling its unit.

    The precisions add, as they do for gamma variables whose sum is known.
    """
    widest = piece.free * (piece.room - piece.free)
    allowed = piece.free * (piece.ceiling - piece.shares)
    extra = 1 / np.maximum(allowed, TINY) - 1 / np.maximum(widest, TINY)
    return np.minimum(normal / (1 + normal * np.maximum(extra, 0)), allowed)


def standard_deviations(
    shares: pd.DataFrame,
    area: pd.Series,
    conditions: Conditions,
    prior: pd.DataFrame,
    variance: pd.DataFrame,
    settings: Uncertainty,
    by_block: list[Spread] | None = None,
) -> pd.DataFrame:
    """The spread of the true shares around the reconciled ones. `variance` is the prior's.

    `by_block` is the map's `spreads`, if they are at hand.
    """
    priors, variances = conditions.values("prior", prior), conditions.values("variance", variance)
    sd = np.empty(shares.shape)
    for spread in by_block or spreads(shares, area, conditions):
        loose = np.empty_like(spread.shares)
        for piece in spread.pieces():
            rows, correlation = spread.block.rows[piece.rows], settings.correlation(piece.area)
            loose[piece.rows] = dispersion(priors[rows], variances[rows], piece.shares, correlation)
        sd[spread.block.rows] = np.sqrt(spread.variance(loose))
    return labelled(sd, conditions, shares)


def spreads(
    shares: pd.DataFrame, area: pd.Series, conditions: Conditions, blocks: list[Block] | None = None
) -> Iterator[Spread]:
    values = conditions.values("shares", shares)
    for block in blocks or conditions.blocks(checks.hectares(area, pd.Index(conditions.unit_ids))):
        yield Spread(block, values, conditions.total_sd)


def labelled(values: np.ndarray, conditions: Conditions, like: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(values, conditions.unit_ids, conditions.classes, copy=False)
    if not (table.index.equals(like.index) and table.columns.equals(like.columns)):
        table = table.reindex_like(like)
    table.index, table.columns = like.index, like.columns
    return table
