"""Average marginal effects on the expected shares, through every term that a variable is in."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geodisagg.models.tobit.panel import Terms
from geodisagg.models.tobit.prediction import censored_mean


def average_effects(
    terms: Terms,
    table: pd.DataFrame,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    limits: tuple[float, float],
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each variable's name, its effect in each equation, and their gradients by the coefficients.

    `coefficients` and `offsets` have a column for each equation.
    """

    def mean_over_rows(changed: pd.DataFrame, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X, Z = terms.matrices(changed)
        beta, alpha = np.split(coefficients, [X.shape[1]])
        sd = np.exp(Z @ alpha + offsets)
        value, by_mean, by_sd = censored_mean(X @ beta, sd, limits)
        weight = weight / len(X)
        gradient = np.vstack([(X.T * weight) @ by_mean, (Z.T * weight) @ (by_sd * sd)])
        return weight @ value, gradient

    for variable in terms.variables:
        for name, before, after, step in _contrasts(terms, table[variable]):
            low, low_gradient = mean_over_rows(table.assign(**{variable: before}), 1 / step)
            high, high_gradient = mean_over_rows(table.assign(**{variable: after}), 1 / step)
            yield name, high - low, high_gradient - low_gradient


def _contrasts(terms: Terms, column: pd.Series) -> Iterator[tuple[str, object, object, np.ndarray]]:
    """Each category against the first, or a small step that stays within the data's range."""
    if terms.is_categorical(column):
        first, *others = (
            column.array.take(np.full(len(column), row))
            for row in np.unique(pd.factorize(column, sort=True)[0], return_index=True)[1]
        )
        for other in others:
            yield f"{column.name}[{other[0]}]", first, other, np.ones(len(column))
    elif column.nunique() > 1:
        values = column.to_numpy(float)
        reach = 1e-5 * values.std()
        before, after = np.clip([values - reach, values + reach], values.min(), values.max())
        yield str(column.name), before, after, after - before
