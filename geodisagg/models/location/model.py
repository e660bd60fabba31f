"""From a formula and a table of places to a fitted location model."""

from collections.abc import Iterable
from typing import get_args

import numpy as np
import pandas as pd

from geodisagg.errors import InputError
from geodisagg.models.arguments import (
    amounts,
    require_option,
)
from geodisagg.models.covariates import one_response, refuse_collinear
from geodisagg.models.location.attributes import Attributes
from geodisagg.models.location.likelihood import CovType, Likelihood
from geodisagg.models.location.radius import radius_profile
from geodisagg.models.location.result import DELTA, LocationResult
from geodisagg.models.weights import Weights, spatial_weights, weight_matrix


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
    >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
    >>> LocationChoice("firms ~ land", places).fit().params.round(3).to_dict()
    {'land': 0.693}
    """

    def __init__(self, formula: str, data: pd.DataFrame, weights: "Weights | None" = None):
        self._response, right = one_response(formula)
        self._places, self._weights = data.copy(), weights
        self._counts = _counts(data, self._response)
        self._attributes = Attributes(right, data)
        self._terms, names = self._attributes.matrix(data), self._attributes.names
        if not names:
            raise InputError(f"'{formula}' has no attribute of the places. Add one after the '~'.")
        if DELTA in names:
            raise InputError(f"'{DELTA}' is the name of the spillover. Rename that column.")
        refuse_collinear(np.c_[np.ones(len(data)), self._terms], ["Intercept", *names])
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
        """
        if self._weights is not None:
            raise InputError("search_radius builds its own weights. Leave `weights` out.")
        profile = radius_profile(self._places, self._terms, self._counts, radii)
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
