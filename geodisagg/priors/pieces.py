"""Predict many units a piece at a time, on the workers."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from geodisagg.core.runner import Runner
from geodisagg.io import scratch

Predictor = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]
"""From units and their layers to some arrays of units by classes, stacked. It must pickle."""

_ROWS = 8192


def predict_in_pieces(
    predictor_for: Callable[[pd.DataFrame], Predictor],
    units: pd.DataFrame,
    layers: pd.DataFrame,
    classes: Sequence[str],
    runner: Runner,
) -> list[pd.DataFrame]:
    """A table for each array. `predictor_for` some units can leave out what those do not need."""
    pieces = [slice(start, start + _ROWS) for start in range(0, max(len(units), 1), _ROWS)]
    tasks = ((predictor_for(units.iloc[r]), units.iloc[r], layers.iloc[r]) for r in pieces)
    predicted = runner.for_tasks(len(pieces)).map(_predict, tasks, "Predicting", len(pieces))
    tables: list[scratch.Filling] = []
    for rows, arrays in zip(pieces, predicted, strict=True):
        tables = tables or [scratch.Filling(units.index, classes) for _ in arrays]
        for table, values in zip(tables, arrays, strict=True):
            table[rows] = values
    return [filled.table for filled in tables]


def _predict(task: tuple[Predictor, pd.DataFrame, pd.DataFrame]) -> np.ndarray:
    predictor, units, layers = task
    return predictor(units, layers)
