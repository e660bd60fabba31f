"""The log-odds of all units, in the form in which they are fitted.

In ``μ = (I - ρW)⁻¹ (Xβ + WXθ)``, a change of ρ moves β and θ along a narrow, curved valley. With
the local average ``S = (1 - ρ)(I - ρW)⁻¹``, the same log-odds are ``μ = Xb + SWXg``: a unit's own
terms, and those of its surroundings, whose reach is all that ρ sets. A term without a lag enters
as ``SXg``. The *effects* of a class are its b and then its g.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax

from geodisagg.models.spatial_logit.multiplier import Multiplier


class System:
    """The terms of all units, of which those marked in `lagged` also enter as ``WX``.

    Attributes
    ----------
    own, spread
        The columns that b multiplies, and those that S averages for g.
    """

    def __init__(self, weights: sparse.csr_array, terms: np.ndarray, lagged: np.ndarray) -> None:
        self.weights, self.terms, self.lagged = weights, terms, lagged
        self.own = terms[:, lagged]
        self.spread = terms.copy()
        self.spread[:, lagged] = weights @ self.own
        self.own_count = self.own.shape[1]
        self.size = self.own_count + terms.shape[1]

    def surroundings(self, effects: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """``SWXg``: units by classes, from effects by classes."""
        sources = self.spread @ effects[self.own_count :] * (1 - rho)
        for value in np.unique(rho):
            alike = rho == value
            sources[:, alike] = Multiplier(self.weights, value).times(sources[:, alike])
        return sources

    def log_odds(self, effects: np.ndarray, rho: np.ndarray) -> np.ndarray:
        return self.own @ effects[: self.own_count] + self.surroundings(effects, rho)

    def coefficients(self, effects: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """One class's β, θ and ρ in a row, and their Jacobian by its effects and ρ."""
        count = len(self.lagged)
        beta, own = np.arange(count), np.arange(self.own_count)
        theta, target = count + own, beta.copy()
        target[self.lagged] = theta
        level, slope = np.zeros((2, self.size + 1, self.size + 1))
        level[beta[self.lagged], own], slope[theta, own] = 1, -1
        level[target, self.own_count + beta], slope[target, self.own_count + beta] = 1, -1
        level[-1, -1] = 1
        given, jacobian = np.append(effects, rho), level + rho * slope
        values = jacobian @ given
        jacobian[:, -1] += slope @ given
        return values, jacobian


class Sample(NamedTuple):
    """The units that were observed: their rows, and their shares times their sample weight."""

    rows: np.ndarray
    counts: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        return self.counts.sum(axis=1)


def log_shares(log_odds: np.ndarray) -> np.ndarray:
    """With the reference class as one more column, the last."""
    return log_softmax(np.pad(log_odds, ((0, 0), (0, 1))), axis=1)
