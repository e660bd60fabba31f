"""The error that neighbouring units share, as random fields on lattices of several spacings.

Each class has its own fields, which are added to the probit of its share. A share's error is then
about ``density(probit(share))`` times their sum, so that rare classes err more in proportion.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, ndtri

from geodisagg.errors import InputError, listing
from geodisagg.io import scratch
from geodisagg.models.multilevel.lattice import corners
from geodisagg.units import ground
from geodisagg.units.footprints import Footprints
from geodisagg.units.tiles import default_tile

SHARED_ERROR = "shared_error"
COLUMNS = ["class", "spacing_m", "by_cover", "variance"]

_SPACINGS = (0.5, 1.5, 4.5, 13.5, 40.5)  # in default tiles
_REFERENCE_M = 30_000
_REACH = 1.5  # in spacings: the side of the square over which a field is, in effect, one value


class Scale(NamedTuple):
    """The lattice of one field. With ``by_cover``, each cover has a field of its own on it."""

    spacing_m: float
    by_cover: bool

    def kept(self, square_metres: np.ndarray) -> np.ndarray:
        """The fraction of the field's variance that its mean over such an area keeps."""
        return 1 / (1 + square_metres / (_REACH * self.spacing_m) ** 2)


class Law(NamedTuple):
    """How the error divides among scales. The defaults stand where a run has no evidence.

    ``level`` is the variance of the fields at 30 km. It goes as the spacing to the power
    ``-slope``, and ``by_cover`` is the part of it that differs between covers.
    """

    level: float = 0.06
    slope: float = 0.25
    by_cover: float = 0.4

    def variances(self, scales: list[Scale]) -> np.ndarray:
        spacing, by_cover = np.array(scales).T
        part = np.where(by_cover, self.by_cover, 1 - self.by_cover)
        return self.level * part * (spacing / _REFERENCE_M) ** -self.slope


def scales_for(hectares: float) -> list[Scale]:
    """The scales of a study. By cover, the finest would only repeat a unit's own chance."""
    spacings = [step * default_tile(hectares) for step in _SPACINGS]
    return [Scale(s, False) for s in spacings] + [Scale(s, True) for s in spacings[1:]]


class Places(NamedTuple):
    """Centres in true metres, the square metres that each place spans, and its cover's number."""

    xy: np.ndarray
    span: np.ndarray
    cover: np.ndarray

    @classmethod
    def of_units(cls, footprints: Footprints, cover: pd.Series) -> Self:
        """From the mean and the variance of each unit's cells. `cover` is indexed by unit id."""
        grid, (column, line, square) = footprints.grid, footprints.moments(cover.index.to_numpy())
        to_metres = ground.transformer(grid.crs, grid.metric_crs).transform
        xy = np.column_stack(to_metres(*grid.position(column, line)))
        span = 6 * (square - column**2 - line**2) * grid.cell_metres**2  # exact for a square
        return cls(xy, span, pd.factorize(cover.astype(str), sort=True)[0])

    def nodes(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the four nodes that give each place its field, and their weights."""
        keys, weights = corners(self.xy, scale.spacing_m)
        weights *= np.sqrt(scale.kept(self.span) / (weights**2).sum(axis=1))[:, None]
        if scale.by_cover:
            keys += self.cover.astype(np.int64)[:, None] << 42
        return pd.factorize(keys.ravel())[0].reshape(keys.shape), weights


@dataclass(frozen=True)
class Fields:
    """The fields over some units. ``variance`` is scales x classes."""

    places: Places
    scales: list[Scale]
    variance: np.ndarray

    @classmethod
    def by_default(cls, places: Places, hectares: float, classes: int) -> Self:
        scales = scales_for(hectares)
        return cls(places, scales, np.outer(Law().variances(scales), np.ones(classes)))

    @classmethod
    def from_table(cls, places: Places, table: pd.DataFrame, classes: np.ndarray) -> Self:
        """The inverse of `to_table`."""
        fault = InputError(
            f"The table {SHARED_ERROR} is damaged. It needs the columns {listing(COLUMNS)}, with "
            "one variance of 0 or more for each class and scale. Run the study again."
        )
        try:
            wide = table.pivot(index=["by_cover", "spacing_m"], columns="class", values="variance")
            variance = wide[classes].to_numpy(float)
            scales = [Scale(float(spacing), bool(by_cover)) for by_cover, spacing in wide.index]
        except (KeyError, ValueError) as error:
            raise fault from error
        if not (((variance >= 0) & (variance < np.inf)).all() and min(scales).spacing_m > 0):
            raise fault
        return cls(places, scales, variance)

    def at(self, rows: np.ndarray) -> Self:
        """The same fields over the units at these positions."""
        return replace(self, places=Places(*(each[rows] for each in self.places)))

    def to_table(self, classes: np.ndarray | pd.Index) -> pd.DataFrame:
        """A row for each class and scale."""
        rows = [
            (str(name), *scale, value)
            for name, values in zip(classes, self.variance.T, strict=True)
            for scale, value in zip(self.scales, values, strict=True)
        ]
        return pd.DataFrame(rows, columns=COLUMNS)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Units x classes: the sum of all fields, drawn anew."""
        total = scratch.zeros((self.variance.shape[1], len(self.places.xy)), np.float32).T
        for take, variance in zip(self._loadings, self.variance, strict=True):
            loadings = take()
            values = rng.standard_normal((loadings.shape[1], len(variance)), dtype=np.float32)
            values *= np.sqrt(variance, dtype=np.float32)
            for rows in scratch.batches(*total.shape):
                total[rows] += loadings[rows] @ values
        return total

    @cached_property
    def _loadings(self) -> list[Callable[[], sparse.csr_array]]:
        starts, shelf = 4 * np.arange(len(self.places.xy) + 1), scratch.Shelf()
        return [
            shelf.put(sparse.csr_array((weights.ravel(), nodes.ravel(), starts), dtype=np.float32))
            for nodes, weights in map(self.places.nodes, self.scales)
        ]


def sensitivity(share: np.ndarray) -> np.ndarray:
    """How far a share moves for a small step in its fields."""
    return np.exp(-(ndtri(np.clip(share, 0, 1)) ** 2) / 2) / np.sqrt(2 * np.pi)


def shifted(share: np.ndarray, field: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A share moved by a normal `field` of this `variance`. On average it stays where it was."""
    return ndtr(ndtri(np.clip(share, 0, 1)) * np.sqrt(1 + variance) + field)


def shifted_variance(slope: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The variance of a `shifted` share, from its `sensitivity`.

    It is the bivariate normal density integrated over the correlation, here at two Gauss points.
    """
    with np.errstate(divide="ignore"):
        square = -2 * np.log(slope * (2 * np.pi) ** 0.5)  # of the probit, which is slow to find
    angle = np.arcsin(variance / (1 + variance)).astype(square.dtype)
    first, second = (np.exp(-square / (1 + np.sin(angle * at))) for at in (0.21132, 0.78868))
    return angle * (first + second) / (4 * np.pi)
