"""The location model, from a formula and a table of places, and the search for its radius."""

from collections.abc import Iterable
from typing import get_args

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geodisagg.errors import InputError, listing, require_option
from geodisagg.models.formulas import (
    INTERCEPT,
    Covariates,
    amounts,
    one_response,
    refuse_collinear,
)
from geodisagg.models.location.likelihood import CovType, Likelihood, maximise
from geodisagg.models.location.result import DELTA, LocationResult
from geodisagg.models.weights import (
    Weights,
    coordinates,
    row_standardised,
    spatial_weights,
    weight_matrix,
)

_STEPS = 30
_NEIGHBOURS = 200  # of a typical place at the widest default radius, so that weights stay sparse


class LocationChoice:
    """The spatial conditional logit of Alamá-Sabater, Artal-Tur and Navarro-Azorín (2011).

    A chooser picks place j with a probability proportional to ``exp(X_j β + δ (W X)_j β)``.
    The fit maximises ``Σ n_j log P_j``, as does a Poisson regression of the counts n.

    Parameters
    ----------
    formula
        Such as ``"firms ~ wage + log(land)"``. The response is the number, or the area, that
        chose each place. An intercept is common to all places, and so drops out.
    data
        One row for each place, with those that nobody chose. The index gives the ids.
    weights
        A libpysal Graph or W, or a .gal or .gwt file. Rows are standardised, and an island's lag
        is zero. Without weights the model is the plain conditional logit.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import LocationChoice, spatial_weights
    >>> places = pd.DataFrame({"x": range(6), "y": 0, "land": [0, 1, 3, 1, 2, 0]})
    >>> places["firms"] = [10, 20, 45, 24, 25, 13]
    >>> graph = spatial_weights(places, "inverse_distance", radius=1.5)
    >>> result = LocationChoice("firms ~ land", places, graph).fit()
    >>> result.params.round(2).to_dict()
    {'land': 0.49, 'delta': 0.47}
    """

    def __init__(self, formula: str, data: pd.DataFrame, weights: "Weights | None" = None) -> None:
        self._response, right = one_response(formula)
        self._places, self._weights = data.copy(), weights
        self._counts = _counts(data, self._response)
        self._attributes = Covariates(right, data, "places", drop_intercept=True)
        self._terms, names = self._attributes.matrix(data), self._attributes.names
        if not names:
            raise InputError(f"'{formula}' has no attribute of the places. Add one after the '~'.")
        if DELTA in names:
            raise InputError(f"'{DELTA}' is the name of the spillover. Rename that column.")
        refuse_collinear(np.c_[np.ones(len(data)), self._terms], [INTERCEPT, *names])
        self._matrix = None if weights is None else weight_matrix(weights, data.index)
        if self._matrix is not None and not self._matrix.nnz:
            raise InputError("No place has a neighbour. Widen the weights, or leave them out.")

    def fit(self, cov_type: CovType = "nonrobust") -> LocationResult:
        """Estimate β and δ by maximum likelihood.

        Parameters
        ----------
        cov_type
            ``"nonrobust"`` takes every choice as independent, as the paper does. ``"HC0"`` and
            ``"HC3"`` allow for unobserved attributes of the places; the second also corrects for
            places that dominate the fit. Use it whenever ``dispersion`` is well above one.

        Returns
        -------
        LocationResult

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.params.round(3).to_dict()
        {'land': 0.693}
        """
        return self._fit(self._weights, None, cov_type)

    def search_radius(
        self, radii: Iterable[float] | None = None, cov_type: CovType = "nonrobust"
    ) -> LocationResult:
        """Fit with inverse-distance weights, at the radius with the highest likelihood.

        The places need a geometry, or ``x`` and ``y``. The result has ``radius`` and
        ``radius_profile``. Its standard errors take the radius as known.

        Parameters
        ----------
        radii
            In metres if the places have a CRS. By default 30, from the least that leaves no
            island to the one that gives a typical place 200 neighbours.
        cov_type
            As for `fit`.

        Returns
        -------
        LocationResult

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"x": range(6), "y": 0, "land": [0, 1, 3, 1, 2, 0]})
        >>> places["firms"] = [10, 20, 45, 24, 25, 13]
        >>> LocationChoice("firms ~ land", places).search_radius([1.5, 2.5, 3.5]).radius
        1.5
        """
        if self._weights is not None:
            raise InputError("search_radius builds its own weights. Leave `weights` out.")
        profile = _radius_profile(self._places, self._terms, self._counts, radii)
        radius = profile["loglik"].idxmax()
        weights = spatial_weights(self._places, "inverse_distance", radius=radius)
        return self._fit(weights, profile, cov_type)

    def _fit(
        self, weights: "Weights | None", profile: pd.DataFrame | None, cov_type: CovType
    ) -> LocationResult:
        require_option("cov_type", cov_type, get_args(CovType))
        matrix = self._matrix
        if matrix is None and weights is not None:
            matrix = weight_matrix(weights, self._places.index)
        lags = None if matrix is None else matrix @ self._terms
        return LocationResult(
            Likelihood(self._terms, lags, self._counts),
            self._response,
            self._attributes,
            self._places,
            weights=weights,
            matrix=matrix,
            cov_type=cov_type,
            radius_profile=profile,
        )


def _counts(places: pd.DataFrame, response: str) -> np.ndarray:
    counts = amounts(places, response, "places").copy()
    if not counts.any():
        raise InputError(f"'{response}' is zero everywhere, so there is no choice to explain.")
    return counts


def _radius_profile(
    places: pd.DataFrame, terms: np.ndarray, counts: np.ndarray, radii: Iterable[float] | None
) -> pd.DataFrame:
    """By radius: ``loglik``, ``delta``, mean ``neighbours``, ``islands`` and ``converged``."""
    tried = _default_radii(coordinates(places)) if radii is None else _checked_radii(radii)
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


def _checked_radii(radii: Iterable[float]) -> np.ndarray:
    try:
        values = np.unique(np.fromiter(radii, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"radii is {radii!r}. Give a list of distances.") from None
    if not (len(values) and (np.isfinite(values) & (values > 0)).all()):
        raise InputError(f"radii is [{listing(values)}]. Give finite distances above zero.")
    return values
