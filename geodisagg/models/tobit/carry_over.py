"""Forecast errors that carry over from one period to the next, and from neighbours.

Errors are shares less their expected values, periods x units, and NaN where no share is known.
The weights are fitted by least squares rather than by the Tobit likelihood: real shares stand
still for years and then jump, and a normal likelihood forecasts those worse than no change does.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import least_squares

from geodisagg.errors import InputError, listing
from geodisagg.models.formulas import require_columns

# The part of a unit's running mean that is renewed in each step.
_RENEWAL = 0.5
_MOST_STEPS = 1000


class CarryOver(NamedTuple):
    """The weights of the latest error and of the running mean, a unit's own and its neighbours'."""

    latest: float
    mean: float
    neighbours_latest: float
    neighbours_mean: float


class Calendar:
    """Evenly spaced steps, as long as they can be while every fitted period falls on one."""

    def __init__(self, periods: pd.Index, column: str) -> None:
        self._column = column
        times = self._whole_numbers(pd.DataFrame({column: periods}), "data")
        self._start, self._step = times.min(), np.gcd.reduce(np.diff(np.sort(times)))

    def steps(self, table: pd.DataFrame, what: str) -> np.ndarray:
        """How many steps after the first fitted period each row is."""
        times = self._whole_numbers(table, what)
        steps, rest = np.divmod(times - self._start, self._step)
        if (wrong := (rest != 0) | (steps < 0) | (steps > _MOST_STEPS)).any():
            raise InputError(
                f"Predictor D moves from {self._column} {self._start} in steps of {self._step}, "
                f"{_MOST_STEPS:,} at most, and does not reach {listing(np.unique(times[wrong]))} "
                f"of the {what}. Give periods on those steps, or use predictor='C'."
            )
        return steps

    def _whole_numbers(self, table: pd.DataFrame, what: str) -> np.ndarray:
        require_columns(table, [self._column], what)
        # By way of text, so that dates are not taken for their nanoseconds.
        times = pd.to_numeric(table[self._column].astype(str), errors="coerce").to_numpy(float)
        if not np.isfinite(times).all() or (times != times.round()).any():
            raise InputError(
                f"Predictor D counts the steps between periods, so '{self._column}' of the {what} "
                "must hold whole numbers, such as years."
            )
        return times.astype(np.int64)


def forecast_errors(errors: np.ndarray, weights: sparse.csr_array, carry: CarryOver) -> np.ndarray:
    """Each error as forecast from the steps before it, or NaN until the unit has a history.

    An error that is not known is replaced by its forecast, which bridges gaps and looks ahead.
    """
    forecasts = np.full(errors.shape, np.nan)
    state = np.full((errors.shape[1], 2), np.nan)
    for step, known in enumerate(errors[:-1]):
        latest = np.where(np.isnan(known), forecasts[step], known)
        mean = state[:, 1] + _RENEWAL * (latest - state[:, 1])
        state = np.column_stack([latest, np.where(np.isnan(mean), latest, mean)])
        # Neighbours with no history are left out. A unit with none left stands in for them.
        reach = (weights @ ~np.isnan(latest))[:, None]
        around = np.divide(weights @ np.nan_to_num(state), reach, state.copy(), where=reach > 0)
        forecasts[step + 1] = state @ carry[:2] + around @ carry[2:]
    return forecasts


def fit_carry_over(errors: np.ndarray, weights: sparse.csr_array) -> CarryOver:
    """The weights that best forecast each known error. Their sum is held between zero and one."""
    known = ~np.isnan(errors)
    scored = known & (known.cumsum(axis=0) > 1)
    errors = errors / np.nanstd(errors)

    def carry(point: np.ndarray) -> CarryOver:
        total, *others = point
        return CarryOver(total - sum(others), *others)

    def misses(point: np.ndarray) -> np.ndarray:
        found = (forecast_errors(errors, weights, carry(point)) - errors)[scored]
        # Two periods cannot tell the latest error from the mean. A slight ridge settles it.
        return np.append(found, 0.1 * point[1:])

    bounds = [0, -1, -1, -1], [1, 1, 1, 1]
    return carry(least_squares(misses, [0.9, 0, 0, 0], bounds=bounds).x)
