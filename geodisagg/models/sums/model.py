"""Fit a multinomial logit so that its hectares, summed over zones, come near the known sums.

Each Gauss-Newton step is a ridge regression of the log sums on the zones' mean features, one class
at a time. Its variances are chosen by leaving zones out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from geodisagg.models.sums.ridge import Regression, choose_variances

_STEPS, _STEP_LENGTH = 14, 0.6  # damped, since the classes take their land from each other
_TUNING_STEPS = (2, 5, 8)
_FLOOR = 0.05  # of a class's mean sum: added before logarithms are taken, since sums may be zero
_LARGEST_MOVE = 4.0  # in log-odds, in one step


class Sums(NamedTuple):
    """The known hectares of one class. ``zones`` is a matrix of sums x atoms, one where counted."""

    zones: sparse.csr_array
    hectares: np.ndarray


@dataclass(frozen=True)
class Places:
    """Rows of like land, sorted by atom: the land that lies in the same zones.

    ``features`` begins with a column of ones, and ``blocks`` names the spans of the others.
    """

    features: np.ndarray
    blocks: Mapping[str, slice]
    atom: np.ndarray
    atom_count: int

    def by_atom(self, values: np.ndarray) -> np.ndarray:
        ones = np.ones(len(self.atom))
        shape = (self.atom_count, len(ones))
        return sparse.csr_array((ones, (self.atom, np.arange(len(ones)))), shape) @ values

    def feature_sums(self, weights: np.ndarray) -> np.ndarray:
        """Classes x atoms x features, from weights that are rows x classes."""
        sums = np.zeros((weights.shape[1], self.atom_count, self.features.shape[1]), np.float32)
        weights = weights.astype(np.float32)
        edges = np.searchsorted(self.atom, np.arange(self.atom_count + 1))
        for atom, (start, stop) in enumerate(pairwise(edges)):
            sums[:, atom] = weights[start:stop].T @ self.features[start:stop]
        return sums


class SumsFit(NamedTuple):
    """A fitted logit.

    Attributes
    ----------
    coefficients
        Features x classes.
    variances
        Classes x blocks: the prior variance that was chosen for each block's coefficients.
    left_out
        For each class, the hectares that the other zones predict for each of its sums.
    """

    coefficients: np.ndarray
    variances: np.ndarray
    left_out: list[np.ndarray]


def fit_sums(
    places: Places,
    land: np.ndarray,
    offset: np.ndarray,
    sums: Sequence[Sums],
    variances: Mapping[str, float],
    noise: float,
) -> SumsFit:
    """Share out each row's `land` by ``softmax(offset + features @ coefficients)``.

    A class with no sums keeps its offset. `variances` and `noise` are where the tuning starts: the
    variance of each block's coefficients, and that of a middling sum's logarithm. Blocks that
    `variances` does not name are left out.
    """
    spans = [places.blocks[name] for name in variances]
    start = np.log([*variances.values(), noise])
    fitted = [k for k, known in enumerate(sums) if known.hectares.any()]
    chosen = np.tile(start, (len(sums), 1))
    coefficients = np.zeros((places.features.shape[1], len(sums)))
    left_out = [known.hectares.copy() for known in sums]
    for step in range(_STEPS if fitted else 0):
        shares = softmax(offset + places.features @ coefficients.astype(np.float32), axis=1)
        hectares = land[:, None] * shares[:, fitted]
        predicted = places.by_atom(hectares).T
        slopes = places.feature_sums(hectares * (1 - shares[:, fitted]))
        regressions = [
            _linearised(sums[k], own, slope, coefficients[:, k], spans)
            for k, own, slope in zip(fitted, predicted, slopes, strict=True)
        ]
        if step in _TUNING_STEPS:
            chosen[fitted] = choose_variances(regressions, start, chosen[fitted])
        move = np.column_stack(
            [one.solve(np.exp(chosen[k])) for k, one in zip(fitted, regressions, strict=True)]
        )
        move = _STEP_LENGTH * (move - coefficients[:, fitted])
        reach = np.abs(places.features @ move.astype(np.float32)).max(axis=0)
        coefficients[:, fitted] += move * _LARGEST_MOVE / np.maximum(reach, _LARGEST_MOVE)
    for number, k in enumerate(fitted):
        known = sums[k].hectares
        floor, errors = _FLOOR * known.mean(), regressions[number].left_out(np.exp(chosen[k]))
        left_out[k] = np.maximum((known + floor) * np.exp(-errors.clip(-10, 10)) - floor, 0)
    return SumsFit(coefficients, np.exp(chosen[:, :-1]), left_out)


def _linearised(
    known: Sums,
    predicted: np.ndarray,
    slopes: np.ndarray,
    coefficients: np.ndarray,
    spans: list[slice],
) -> Regression:
    floor = _FLOOR * known.hectares.mean()
    predicted, observed = known.zones @ predicted + floor, known.hectares + floor
    design = known.zones @ slopes / predicted[:, None]
    size = (predicted + observed) / 2
    response = np.log(observed / predicted) + design @ coefficients
    return Regression(design, response, size / size.mean(), spans)
