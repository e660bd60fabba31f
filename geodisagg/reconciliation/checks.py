"""Align labelled inputs, check them and hand them on as arrays."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.io import scratch

ROUNDING = 1e-6  # how far bounds may miss adding up to one, as they do in single precision
_NO_FRACTION = 2.0
_INFINITY_BITS = np.float64(np.inf).view(np.uint64)


class Bounds(NamedTuple):
    """The distinct rows of bounds, and which of them each unit has."""

    row: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, units: np.ndarray) -> "Bounds":
        """The bounds of the units at these positions."""
        kept, row = np.unique(self.row[units], return_inverse=True)
        return Bounds(row, self.lower[kept], self.upper[kept])


def check_type(name: str, value: object, expected: type) -> None:
    if not isinstance(value, expected):
        raise InputError(
            f"{name} is a {type(value).__name__}. Give a pandas {expected.__name__}, "
            "so that it can be aligned by label."
        )


def check_unique(name: str, labels: pd.Index, what: str) -> None:
    if not labels.is_unique:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InputError(f"{name} repeats the {what} {repeated}. Give each one once.")


def check_prior(prior: pd.DataFrame) -> None:
    """Check the labels that every other input is aligned to."""
    check_type("prior", prior, pd.DataFrame)
    if prior.empty:
        raise InputError("prior is empty. Give a row for each unit and a column for each class.")
    check_unique("prior", prior.index, "units")
    check_unique("prior", prior.columns, "classes")


def check_fractions(name: str, table: pd.DataFrame) -> None:
    """Refuse per cent and hectares. A rough estimate may still pass one here and there."""
    values = numbers(name, table)
    if values[: len(values) // 2 + 1].max() <= _NO_FRACTION:  # that settles the median
        return
    largest = values.max(axis=1)
    if np.median(largest) > _NO_FRACTION:
        raise InputError(
            f"{name} holds values such as {np.median(largest):.3g}. Give each class's fraction "
            "of its unit, not per cent or hectares."
        )


def aligned_series(name: str, series: pd.Series, units: pd.Index) -> pd.Series:
    """The series in the order of the units."""
    check_type(name, series, pd.Series)
    return series if _in_order(name, series.index, units, "units") else series.reindex(units)


def aligned_values(
    name: str, table: pd.DataFrame, units: pd.Index, classes: pd.Index
) -> np.ndarray:
    """A table's finite, non-negative numbers, units x classes. The array may be a view."""
    check_type(name, table, pd.DataFrame)
    if not _in_order(name, table.index, units, "units"):
        table = table.reindex(index=units)
    if not _in_order(name, table.columns, classes, "classes"):
        table = table.reindex(columns=classes)
    values = numbers(name, table)
    parts = (values[rows] for rows in scratch.batches(*values.shape))
    if not all(map(_are_amounts, parts)):
        row, column = np.argwhere(~(np.isfinite(values) & (values >= 0)))[0]
        raise InputError(
            f"{name} is {values[row, column]:g} for unit {units[row]} and class "
            f"{classes[column]}. Give a finite number of zero or more."
        )
    return values


def _are_amounts(values: np.ndarray) -> bool:
    """Whether all are finite and not negative. Their bits tell in one pass, but for minus zero."""
    return (
        values.view(np.uint64).max() < _INFINITY_BITS or 0 <= values.min() <= values.max() < np.inf
    )


def hectares(area: pd.Series, units: pd.Index) -> np.ndarray:
    """The units' positive areas."""
    values = numbers("area", aligned_series("area", area, units))
    bad = np.flatnonzero(~(np.isfinite(values) & (values > 0)))
    if len(bad):
        raise InputError(
            f"area is {values[bad[0]]:g} for unit {units[bad[0]]}. "
            "Give positive hectares, or drop the unit."
        )
    return values


def numbers(name: str, table: pd.DataFrame | pd.Series) -> np.ndarray:
    try:
        return table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers: {error}.") from error


def distinct_rows(tables: Iterable[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of the tables side by side first stands, and which each row is."""
    hashes = np.zeros(count, dtype=np.uint64)
    for values in tables:
        for number, column in enumerate(values.T):
            # Most crops have the same bounds, and a repeated column tells no rows apart.
            if not (number and np.array_equal(column, values[:, number - 1])):
                hashes = pd.util.hash_array(hashes) ^ pd.util.hash_array(column)
            scratch.release()
    return np.unique(hashes, return_index=True, return_inverse=True)[1:]


def distinct_bounds(
    lower: pd.DataFrame | None, upper: pd.DataFrame | None, units: pd.Index, classes: pd.Index
) -> Bounds:
    """Check the bounds on the shares, and keep each distinct row once."""
    given = {
        name: aligned_values(name, table, units, classes)
        for name, table in (("lower", lower), ("upper", upper))
        if table is not None
    }
    if not given:
        free = np.ones((1, len(classes)))
        return Bounds(np.zeros(len(units), dtype=np.intp), 0 * free, free)
    first, row = distinct_rows(given.values(), len(units))
    shape = (len(first), len(classes))
    low = given["lower"][first] if "lower" in given else np.zeros(shape)
    high = given["upper"][first] if "upper" in given else np.ones(shape)

    least, most = low.sum(axis=1, keepdims=True), high.sum(axis=1, keepdims=True)
    for fault, bad in (
        ("a lower bound is above its upper bound", low > high),
        ("the lower bounds add up to more than one", least > 1 + ROUNDING),
        ("the upper bounds add up to less than one", most < 1 - ROUNDING),
    ):
        if bad.any():
            raise InputError(
                f"In unit {listing(units[bad[row].any(axis=1)])}, {fault}. "
                "Widen the bounds so that the shares can add up to one."
            )
    return Bounds(row, low / np.maximum(least, 1), high / np.minimum(most, 1))


def _in_order(name: str, labels: pd.Index, wanted: pd.Index, what: str) -> bool:
    """Whether the labels are in the wanted order. Any other set of labels is refused."""
    if labels.equals(wanted):
        return True
    check_unique(name, labels, what)
    missing, extra = wanted.difference(labels, sort=False), labels.difference(wanted, sort=False)
    faults = [f"lacks the {what} {listing(missing)}"] if len(missing) else []
    faults += [f"has the unknown {what} {listing(extra)}"] if len(extra) else []
    if faults:
        raise InputError(f"{name} {' and '.join(faults)}. Label it like the prior.")
    return False
