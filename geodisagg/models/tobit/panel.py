"""From a table to the checked arrays of a balanced panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.errors import InputError, listing
from geodisagg.models.formulas import (
    INTERCEPT,
    Covariates,
    numbers,
    refuse_collinear,
    require_columns,
)

# Shares that were computed or rounded miss their limit by about this much.
_ROUNDING = 1e-9


class Terms:
    """The terms of the mean, piecewise-linear ones included, and those of the scale."""

    def __init__(
        self, right: str, scale: str, knots: Mapping[str, Sequence[float]], table: pd.DataFrame
    ) -> None:
        self._mean = Covariates(right, table)
        self._scale = Covariates(scale.strip().removeprefix("~"), table)
        if self._scale.names[:1] != [INTERCEPT]:
            raise InputError(f"scale is '{scale}', which has no intercept. Remove the 0 or -1.")
        self._knots = [(name, float(knot)) for name in knots for knot in np.ravel(knots[name])]
        for name, knot in self._knots:
            values = numbers(table, name, "data")
            if not values.min() < knot < values.max():
                raise InputError(
                    f"The knot {knot:g} is not inside the range of '{name}', {values.min():g} to "
                    f"{values.max():g}. Move or drop it."
                )
        self.mean_names = self._mean.names + [f"{name}>{knot:.12g}" for name, knot in self._knots]
        self.scale_names = ["log_sigma"] + [f"log_sigma:{name}" for name in self._scale.names[1:]]
        self.variables = list(
            dict.fromkeys([*self._mean.variables, *knots, *self._scale.variables])
        )
        X, Z = self.matrices(table)
        refuse_collinear(X, self.mean_names)
        refuse_collinear(Z, self.scale_names)

    def matrices(self, table: pd.DataFrame, what: str = "data") -> tuple[np.ndarray, np.ndarray]:
        hinges = [np.maximum(numbers(table, name, what) - knot, 0) for name, knot in self._knots]
        X = np.column_stack([self._mean.matrix(table, what), *hinges])
        return X, self._scale.matrix(table, what)

    def is_categorical(self, column: pd.Series) -> bool:
        marks = f"C({column.name})", f"C({column.name},", f"C(`{column.name}`"
        names = " ".join(self.mean_names + self.scale_names)
        return column.dtype.kind not in "iuf" or any(mark in names for mark in marks)


def with_levels(table: pd.DataFrame) -> pd.DataFrame:
    """A copy in which the named levels of the index are columns too."""
    absent = [name for name in table.index.names if isinstance(name, str) and name not in table]
    return pd.DataFrame(table).assign(**{n: table.index.get_level_values(n) for n in absent})


def panel_order(table: pd.DataFrame, unit: str, time: str) -> tuple[np.ndarray, pd.Index]:
    """The order of rows that runs through all units period by period, and the units."""
    require_columns(table, [unit, time], "data")
    unit_codes, units = pd.factorize(table[unit].to_numpy(), sort=True)
    time_codes, periods = pd.factorize(table[time].to_numpy(), sort=True)
    if len(periods) < 2:
        raise InputError(
            f"Column '{time}' holds fewer than two periods, so the random effects cannot be told "
            "from the noise. Give at least two."
        )
    cells = time_codes * len(units) + unit_codes
    counts = np.bincount(cells, minlength=len(units) * len(periods))
    for wrong, fault, remedy in (
        (counts > 1, "more than one row", "Keep one row for each."),
        (counts == 0, "no row", "The panel must be balanced: add them, or drop those units."),
    ):
        if wrong.any():
            places = [divmod(cell, len(units)) for cell in np.flatnonzero(wrong)]
            named = listing((f"{units[i]} in {periods[t]}" for t, i in places), 5)
            raise InputError(f"The data have {fault} for {unit} {named}. {remedy}")
    return np.argsort(cells), pd.Index(units)


def response(
    table: pd.DataFrame, column: str, limits: tuple[float, float], coefficients: int
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the side on which each is censored."""
    values, (lower, upper) = numbers(table, column, "data"), limits
    if (outside := (values < lower - _ROUNDING) | (values > upper + _ROUNDING)).any():
        raise InputError(
            f"'{column}' is outside the limits {lower:g} and {upper:g} in rows "
            f"{listing(table.index[outside], 5)} ({values[outside][0]:g} in the first). "
            "Give shares, or set `limits`."
        )
    side = (values >= upper - _ROUNDING).astype(int) - (values <= lower + _ROUNDING)
    if (distinct := len(np.unique(values[side == 0]))) < 2 or (side == 0).sum() <= coefficients:
        raise InputError(
            f"'{column}' has {distinct} different values between the limits, too few for "
            f"{coefficients} coefficients. Merge it with another class, or leave it out."
        )
    return np.clip(values, lower, upper), side


@dataclass(frozen=True)
class Specification:
    """The checked arguments of a `PanelTobit`. `weights` is in the order of `units`."""

    names: list[str]
    terms: Terms
    table: pd.DataFrame
    unit: str
    units: pd.Index
    weights: sparse.csr_array
    limits: tuple[float, float]
    residual: str | None
