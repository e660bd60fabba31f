"""From a table's columns of shares, or its column of labels, to the observed sample."""

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.models.arguments import (
    amounts,
    require_columns,
    row_weights,
)
from geodisagg.models.spatial_logit.system import Sample

_ROUNDING = 0.005  # what a share printed with two decimals may be off by


def read_sample(
    data: pd.DataFrame, columns: list[str], sample_weights: str | None
) -> tuple[Sample, pd.Index]:
    """The rows with a weight above zero, and the classes, the reference last."""
    weight = row_weights(data, sample_weights, "data")
    rows = np.flatnonzero(weight)
    observed = data.iloc[rows]
    if len(columns) == 1:
        shares, classes = _labels(observed, columns[0])
    else:
        shares, classes = _shares(observed, columns), pd.Index(columns)
    if len(classes) < 2:
        raise InputError(
            f"The rows with a weight above zero hold only the classes [{listing(classes)}]. "
            "Give at least two: a column of labels, or a column of shares for each."
        )
    if len(absent := classes[~shares.any(axis=0)]):
        raise InputError(f"No observed unit holds {listing(absent)}. Remove it from the formula.")
    return Sample(rows, shares * weight[rows, None]), classes


def _labels(data: pd.DataFrame, column: str) -> tuple[np.ndarray, pd.Index]:
    require_columns(data, [column], "data")
    labels = data[column]
    if pd.api.types.is_float_dtype(labels) and (labels % 1).any():
        raise InputError(
            f"'{column}' alone is read as labels, but it holds fractions. For shares, name a "
            f"column for every class, as in '{column} + rest ~ slope'."
        )
    codes, classes = pd.factorize(labels, sort=True)
    return np.eye(len(classes))[codes], pd.Index(list(classes))


def _shares(data: pd.DataFrame, columns: list[str]) -> np.ndarray:
    shares = np.column_stack([amounts(data, column, "data") for column in columns])
    sums = shares.sum(axis=1)
    if (off := np.abs(sums - 1) > _ROUNDING * len(columns) + 1e-9).any():
        raise InputError(
            f"The shares {listing(columns)} must add up to 1, but give {sums[off][0]:.4g} in row "
            f"{data.index[off][0]} ({off.sum():,} such rows). Divide them by their sum, or add "
            "a column for the rest of the land."
        )
    return shares / sums[:, None]
