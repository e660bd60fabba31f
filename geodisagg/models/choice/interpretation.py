"""What the results of both choice models share."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.arguments import (
    numbers,
)
from geodisagg.models.estimates import STAGE, Estimates

_STEP, _NEAR_ZERO = 1e-5, 1e-2
_SIGNS = {"+": 1, "-": -1}


class ChoiceEstimates(Estimates):
    """Estimates of a choice model."""

    def check_signs(self, expected: Mapping[Hashable, str]) -> pd.DataFrame:
        """Set the estimates beside the signs that theory expects.

        Parameters
        ----------
        expected
            ``"+"`` or ``"-"`` by term. For transitions a key may also be ``(end, term)`` or
            ``(start, end, term)``. Where two keys match, the later counts.

        Returns
        -------
        DataFrame
            ``expected``, ``estimate``, ``p`` and ``agrees``, for each parameter matched.
        """
        keys = [_as_tuple(label) for label in self.params.index]
        signs = np.full(len(keys), "")
        for wanted, sign in expected.items():
            if sign not in _SIGNS:
                raise InputError(f"The sign of {wanted!r} is {sign!r}. Write '+' or '-'.")
            tail = _as_tuple(wanted)
            matches = np.array([key[-len(tail) :] == tail for key in keys], bool)
            if not matches.any():
                known = [key[-len(tail) :] if len(tail) > 1 else key[-1] for key in keys]
                raise InputError(f"No parameter matches {wanted!r}. {suggestion(wanted, known)}")
            signs[matches] = sign
        table = pd.DataFrame({"expected": signs, "estimate": self.params, "p": self.pvalues})
        table = table[signs != ""]
        return table.assign(agrees=np.sign(table.estimate) == table.expected.map(_SIGNS))


def error_notes(sample_weights: str | None, cluster: str | None) -> Notes:
    """How the standard errors were made, if not in the usual way."""
    notes = Notes()
    if sample_weights:
        notes.info(STAGE, f"Weighted by '{sample_weights}', with robust errors.")
    if cluster:
        notes.info(STAGE, f"Errors are clustered by '{cluster}'.")
    return notes


def lambda_notes(names: list[str], params: np.ndarray) -> Notes:
    """A note if one of the λ that end `params` is at odds with the theory."""
    lambdas = params[len(params) - len(names) :]
    notes = Notes()
    if high := [name for name, value in zip(names, lambdas, strict=True) if value > 1]:
        notes.warn(STAGE, f"{listing(high)} is above one: the data does not support the nest.")
    return notes


def utility_slope(
    utility: Callable[[pd.DataFrame], np.ndarray], table: pd.DataFrame, variable: str
) -> np.ndarray:
    """The derivative of `utility` by a column, through whatever transforms the formula has.

    `utility` must give one value, or one row of values, for each row of the table.
    """
    values = numbers(table, variable, "data")
    typical = np.median(np.abs(values[values != 0])) if values.any() else 1.0
    step = _STEP * np.maximum(np.abs(values), _NEAR_ZERO * typical)
    try:
        up, down = (utility(table.assign(**{variable: values + s})) for s in (step, -step))
    except InputError as error:
        raise InputError(
            f"The formula has no derivative by '{variable}': it is a category, or at the edge of "
            "a transform's range. Compare predict() for two of its values."
        ) from error
    return ((up - down).T / (2 * step)).T


def require_variable(variable: str, variables: list[str]) -> None:
    if variable not in variables:
        raise InputError(f"The model does not use '{variable}'. {suggestion(variable, variables)}")


def _as_tuple(label: Hashable) -> tuple[Hashable, ...]:
    return label if isinstance(label, tuple) else (label,)
