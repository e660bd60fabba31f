"""The likelihood of inverse-distance weights at each of many radii."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geodisagg.errors import InputError, listing
from geodisagg.models.location.likelihood import Likelihood, maximise
from geodisagg.models.weights import coordinates, row_standardised, spatial_weights, weight_matrix

_STEPS = 30
_NEIGHBOURS = 200  # of a typical place at the widest default radius, so that weights stay sparse


def radius_profile(
    places: pd.DataFrame, terms: np.ndarray, counts: np.ndarray, radii: Iterable[float] | None
) -> pd.DataFrame:
    """By radius: ``loglik``, ``delta``, mean ``neighbours``, ``islands`` and ``converged``."""
    tried = _default_radii(coordinates(places)) if radii is None else _checked(radii)
    graph = spatial_weights(places, "inverse_distance", radius=tried[-1])
    widest = weight_matrix(graph, places.index, standardise=False)
    rows = []
    for radius in tried:
        within = widest.copy()
        within.data[within.data < 1 / radius] = 0
        within.eliminate_zeros()
        if not within.nnz:
            raise InputError(
                f"No two places lie within the radius {radius:g}. Give wider radii: in metres "
                "if the places have a CRS, else in the unit of x and y."
            )
        likelihood = Likelihood(terms, row_standardised(within) @ terms, counts)
        params, converged = maximise(likelihood)
        neighbours = np.diff(within.indptr)
        islands = (neighbours == 0).sum()
        rows.append((likelihood.value(params), params[-1], neighbours.mean(), islands, converged))
    columns = ["loglik", "delta", "neighbours", "islands", "converged"]
    return pd.DataFrame(rows, pd.Index(tried, name="radius"), columns)


def _default_radii(xy: np.ndarray) -> np.ndarray:
    """From the radius that leaves no island, unless a remote place makes that too wide."""
    nearest, farthest = KDTree(xy).query(xy, [2, min(_NEIGHBOURS + 1, len(xy))])[0].T
    high = farthest.max() if len(xy) <= _NEIGHBOURS else np.median(farthest)
    low = nearest.max() if 0 < nearest.max() < high else high / 10
    if not high:
        raise InputError("The places share one position. Give each its own coordinates.")
    return np.geomspace(low, high, _STEPS) * (1 + 1e-9)


def _checked(radii: Iterable[float]) -> np.ndarray:
    try:
        values = np.unique(np.fromiter(radii, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"radii is {radii!r}. Give a list of distances.") from None
    if not (len(values) and (np.isfinite(values) & (values > 0)).all()):
        raise InputError(f"radii is [{listing(values)}]. Give finite distances above zero.")
    return values
