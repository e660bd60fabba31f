"""Dependence over space and time, from the likelihood of pairs of censored observations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geodisagg.models.tobit.autoregression import Autoregression
from geodisagg.models.tobit.censored import pair_terms
from geodisagg.models.tobit.system import Equation, by_unit
from geodisagg.models.weights import RHO_LIMIT

PERMANENCE_LIMIT = 0.9999
_LAGS_PAIRED = 10
_TOLERANCE = 1e-6

Correlations = Callable[[float], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Estimate:
    """A number, and each unit's influence on it."""

    value: float
    influence: np.ndarray


@dataclass(frozen=True)
class Margin:
    """A fitted equation, whose errors are standard normal once standardised."""

    equation: Equation
    coefficients: np.ndarray
    influence: np.ndarray
    converged: bool

    def rho(self, process: Autoregression, start: float = 0.3) -> Estimate:
        """From pairs of neighbours in the same period."""
        rows = self._rows()
        pairs = rows[:, process.first], rows[:, process.second]
        return self._maximise(*pairs, process.correlations, start, (-RHO_LIMIT, RHO_LIMIT))

    def permanence(self) -> Estimate:
        """The random effect's part of the variance, from pairs of periods in the same unit."""
        rows = self._rows()
        lags = np.unique(np.linspace(1, len(rows) - 1, _LAGS_PAIRED).round().astype(int))
        earlier = np.vstack([rows[:-lag] for lag in lags])
        later = np.vstack([rows[lag:] for lag in lags])
        return self._maximise(
            earlier, later, lambda r: (np.array(r), np.array(1.0)), 0.5, (0.0, PERMANENCE_LIMIT)
        )

    def _rows(self) -> np.ndarray:
        return np.arange(len(self.equation.y)).reshape(-1, len(self.influence))

    def _maximise(
        self,
        first: np.ndarray,
        second: np.ndarray,
        correlations: Correlations,
        value: float,
        bounds: tuple[float, float],
    ) -> Estimate:
        """Newton steps on the score, with bisection whenever they leave the root's bracket."""
        z, side = self.equation.standardised(self.coefficients), self.equation.side
        shape, first, second = first.shape, first.ravel(), second.ravel()
        low, high = bounds
        for _ in range(100):
            r, slope = (np.broadcast_to(part, shape).ravel() for part in correlations(value))
            terms = pair_terms(z[first], side[first], z[second], side[second], r)
            score, information = terms.r @ slope, -terms.rr @ slope**2
            low, high = (value, high) if score > 0 else (low, value)
            step = score / information
            if high - low < _TOLERANCE or (information > 0 and abs(step) < _TOLERANCE):
                break
            value = value + step if low < value + step < high else (low + high) / 2

        def by_row(of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
            rows = np.append(first, second)
            return np.bincount(rows, np.append(of_first * slope, of_second * slope), len(z))

        scores = by_unit(by_row(terms.r, terms.r) / 2, len(self.influence))
        by_coefficients = by_row(terms.ar, terms.br) @ self.equation.jacobian(self.coefficients)
        return Estimate(float(value), (scores + self.influence @ by_coefficients) / information)
