"""What a map says about each unit: the share of each use in it, next to it and further around."""

import re

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.export.geopackage.dataframes import storable_names
from geodisagg.models.weights import Weights, spatial_weights, weight_matrix

_STEPS = {"own": 0, "near": 1, "wide": 5}  # from neighbour to neighbour
_NEIGHBOURS = 8
_SMALL_SHARE = 0.01  # added before the logarithm
_HALVINGS = 6


def neighbours(units: pd.DataFrame, weights: "Weights | None") -> sparse.csr_array:
    """The weights in the order of the units. An island is its own neighbour."""
    if weights is None:
        weights = spatial_weights(units, "nearest", k=max(min(_NEIGHBOURS, len(units) - 1), 1))
    matrix = weight_matrix(weights, units.index)
    return matrix + sparse.diags_array((matrix.sum(axis=1) == 0).astype(float))


def composition(areas: pd.DataFrame, uses: pd.Index, links: sparse.csr_array) -> pd.DataFrame:
    """``own_X``, ``near_X`` and ``wide_X`` for each of the uses, and the ``log_`` of each."""
    names = storable_names([re.sub(r"\W", "_", str(use)) for use in uses], reserved=())
    hectares = np.column_stack([areas.reindex(columns=uses, fill_value=0.0), areas.sum(axis=1)])
    columns, taken = {}, 0
    for reach, steps in _STEPS.items():
        for _ in range(steps - taken):
            hectares = links @ hectares
        taken = steps
        shares = hectares[:, :-1] / hectares[:, -1:].clip(np.finfo(float).tiny)
        for name, share in zip(names, shares.T, strict=True):
            columns[f"{reach}_{name}"] = share
            columns[f"log_{reach}_{name}"] = np.log(_SMALL_SHARE + share)
    return pd.DataFrame(columns, areas.index)


def blocks(xy: np.ndarray) -> np.ndarray:
    """Up to 64 compact blocks of equally many places, by halving each along its longer side."""
    parts = [np.arange(len(xy))]
    for _ in range(_HALVINGS):
        ordered = (rows[xy[rows, np.ptp(xy[rows], axis=0).argmax()].argsort()] for rows in parts)
        parts = [half for rows in ordered for half in np.array_split(rows, 2) if len(half)]
    block = np.empty(len(xy), int)
    for number, rows in enumerate(parts):
        block[rows] = number
    return block
