"""From a table to the checked arrays of a panel, which may be unbalanced."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, counted, listing
from geodisagg.models.estimates import STAGE
from geodisagg.models.formulas import (
    INTERCEPT,
    Covariates,
    numbers,
    refuse_collinear,
    require_columns,
)
from geodisagg.models.tobit.censored import Equation

# Shares that were computed or rounded miss their limit by about this much.
_ROUNDING = 1e-9


class Terms:
    """The terms of the mean, piecewise-linear ones included, and those of the scale."""

    def __init__(
        self, right: str, scale: str, knots: Mapping[str, Sequence[float]], table: pd.DataFrame
    ) -> None:
        self._mean = Covariates(right, table)
        self._scale = Covariates(scale, table)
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


def with_covariates(
    table: pd.DataFrame, formulas: Sequence[str], knots: Iterable[str], notes: Notes
) -> pd.DataFrame:
    """The rows in which no covariate is missing."""
    variables = set(knots)
    for formula in formulas:
        with suppress(FormulaicError):  # `Terms` says what is wrong with it
            variables |= set(map(str, Formula(formula).required_variables))
    missing = table[[name for name in table if name in variables]].isna()
    left_out = missing.any(axis=1).to_numpy()
    if not left_out.any():
        return table
    columns = listing(missing.columns[missing.any()])
    if left_out.all():
        raise InputError(f"Every row lacks one of {columns}. Fill them, or change the formula.")
    notes.warn(
        STAGE,
        f"Left out {counted(left_out.sum(), 'row')} with no value of {columns}: "
        f"{listing(table.index[left_out], 5)}.",
    )
    return table[~left_out]


def panel_cells(table: pd.DataFrame, unit: str, time: str) -> tuple[np.ndarray, pd.Index, pd.Index]:
    """Each row's place in a grid of periods x units, and those periods and units."""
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
    if (counts > 1).any():
        places = [divmod(cell, len(units)) for cell in np.flatnonzero(counts > 1)]
        named = listing((f"{units[i]} in {periods[t]}" for t, i in places), 5)
        raise InputError(
            f"The data have more than one row for {unit} {named}. Keep one row for each."
        )
    return cells, pd.Index(periods), pd.Index(units)


def _response(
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
    """The checked arguments of a `PanelTobit`.

    `weights` is in the order of `units`. `cells` places the rows of `table` in the grid of
    `periods` x `units`.
    """

    names: list[str]
    terms: Terms
    table: pd.DataFrame
    cells: np.ndarray
    unit: str
    units: pd.Index
    time: str
    periods: pd.Index
    weights: sparse.csr_array
    limits: tuple[float, float]
    residual: str | None
    notes: Notes

    def equations(self) -> list[Equation]:
        """One for each name, over the whole grid."""
        X, Z = (self._on_grid(matrix, self.cells, 0) for matrix in self.terms.matrices(self.table))
        return [self._equation(name, X, Z) for name in self.names]

    def _equation(self, name: str, X: np.ndarray, Z: np.ndarray) -> Equation:
        require_columns(self.table.head(0), [name], "data")
        given = self.table[name].notna().to_numpy()
        y, side = _response(self.table[given], name, self.limits, len(X.T) + len(Z.T))
        y, side = (
            self._on_grid(v, self.cells[given], fill) for v, fill in ((y, np.nan), (side, -1))
        )
        known = ~np.isnan(y)
        if not given.all():
            X, Z = X * known[:, None], Z * known[:, None]
            try:
                refuse_collinear(X, self.terms.mean_names)
                refuse_collinear(Z, self.terms.scale_names)
            except InputError as error:
                raise InputError(f"In the rows that have a value of '{name}', {error}") from error
        by_unit = known.reshape(-1, len(self.units)).T
        if by_unit.sum(axis=1).max() < 2:
            raise InputError(
                f"No {self.unit} has a value of '{name}' in two periods, so the random effects "
                "cannot be told from the noise. Check that the ids are the same in each period."
            )
        if not (by_unit * (self.weights @ by_unit)).any():
            raise InputError(
                f"No two neighbours have a value of '{name}' in the same period, so ρ cannot be "
                "estimated. Widen the weights."
            )
        return Equation(y, side, X, Z, np.zeros(len(y)))

    def _on_grid(self, values: np.ndarray, cells: np.ndarray, fill: float) -> np.ndarray:
        shape = len(self.periods) * len(self.units), *values.shape[1:]
        grid = np.full(shape, fill, values.dtype)
        grid[cells] = values
        return grid
