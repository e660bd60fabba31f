"""A fitted location model: its tests, predictions and effects."""

from collections.abc import Hashable
from contextlib import suppress
from copy import copy
from typing import Literal, Self, get_args

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, gammaln, ndtr, softmax

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing, require_option, suggestion
from geodisagg.models.estimates import STAGE, Estimates, LogitEstimates
from geodisagg.models.formulas import INTERCEPT, Covariates, derivative
from geodisagg.models.location.likelihood import CovType, Likelihood, maximise
from geodisagg.models.weights import Weights, weight_matrix

DELTA = "delta"

Form = Literal["exact", "paper"]


class LocationResult(LogitEstimates):
    """A fitted location model, as `LocationChoice.fit` returns it.

    It has all that `Estimates` has. `with_errors` gives the standard errors of its effects.

    Attributes
    ----------
    params, std_errors : Series
        β by term, and ``delta`` if the model has weights.
    nobs : int
        The number of places.
    pseudo_r2 : float
        McFadden's, against equal probabilities.
    aic : float
        ``2 k - 2 loglik``. A radius that was searched for counts among the k parameters.
    dispersion : float
        Pearson's χ² per degree of freedom. It is near one if the choices are independent.
    poisson : Estimates
        The equivalent Poisson regression of the counts, with its intercept and likelihood.
    radius, radius_profile : float and DataFrame, or None
        After a search: the best radius, and the fit at each.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import LocationChoice
    >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
    >>> result = LocationChoice("firms ~ land", places).fit()
    >>> result.poisson.params.round(2).to_dict()
    {'Intercept': 2.3, 'land': 0.69}
    """

    def __init__(
        self,
        likelihood: Likelihood,
        response: str,
        attributes: Covariates,
        places: pd.DataFrame,
        *,
        weights: "Weights | None",
        matrix: sparse.csr_array | None,
        cov_type: CovType,
        radius_profile: pd.DataFrame | None,
    ) -> None:
        values, converged = maximise(likelihood)
        covariance = likelihood.poisson_covariance(values, cov_type)
        names = attributes.names + ([] if matrix is None else [DELTA])
        super().__init__(
            "Conditional logit" if matrix is None else "Spatial conditional logit",
            pd.Series(values, names),
            covariance[1:, 1:],
            loglik=likelihood.value(values),
            nobs=len(places),
            converged=converged,
        )
        self._likelihood, self._response, self._attributes = likelihood, response, attributes
        self._places, self._weights, self._matrix = places, weights, matrix
        self._cov_type, self._beta = cov_type, values[: len(attributes.names)]
        self.radius_profile = radius_profile
        self.radius = None if radius_profile is None else float(radius_profile["loglik"].idxmax())

        counts, total = likelihood.counts, likelihood.counts.sum()
        self._null_loglik = -total * np.log(len(places))
        self.pseudo_r2 = 1 - self.loglik / self._null_loglik
        self.aic = 2 * (len(values) + (self.radius is not None) - self.loglik)
        expected = np.maximum(total * softmax(likelihood.utility(values)), 1e-200)
        freedom = len(places) - len(values) - 1
        pearson = ((counts - expected) ** 2 / expected).sum()
        self.dispersion = pearson / freedom if freedom > 0 else np.nan
        self.poisson = Estimates(
            "Poisson regression",
            pd.Series([likelihood.intercept(values), *values], [INTERCEPT, *names]),
            covariance,
            loglik=self.loglik + total * (np.log(total) - 1) - gammaln(counts + 1).sum(),
            nobs=len(places),
            converged=True,  # or it would warn a second time
        )
        self.poisson.converged, self.poisson.notes = converged, Notes(self.notes)
        self._add_notes()

    def predict(
        self, data: pd.DataFrame | None = None, *, weights: "Weights | None" = None
    ) -> pd.Series:
        """Predict the probability that each place is chosen.

        Parameters
        ----------
        data : DataFrame, optional
            The places to choose among. By default, those of the fit.
        weights : Graph, W or path, optional
            The neighbours among `data`, if the fitted weights do not know those places.

        Returns
        -------
        Series
            By place. They add up to one.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.predict().round(2).tolist()
        [0.14, 0.29, 0.57]
        """
        if weights is not None and self._matrix is None:
            raise InputError("This model was fitted without weights. Leave `weights` out.")
        table, matrix = self._places if data is None else data, self._matrix
        if weights is None and data is not None:
            weights = self._weights
        if weights is not None:
            matrix = weight_matrix(weights, table.index)
        utility = self._own_utility(table)
        if matrix is not None:
            utility = utility + self.params[DELTA] * (matrix @ utility)
        return pd.Series(softmax(utility), table.index, name=self._response)

    def predict_shares(
        self, area: pd.Series, total: float, data: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Spread hectares over the places by their probabilities, as a prior for `reconcile`.

        A share is cut off at one; reconciling then moves the excess to places that have room.

        Parameters
        ----------
        area : Series
            The hectares of each place.
        total : float
            The hectares to spread.
        data : DataFrame, optional
            The places to choose among. By default, those of the fit.

        Returns
        -------
        DataFrame
            The response's share of each place, and the rest as ``OTHER``.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.predict_shares(pd.Series(100.0, places.index), total=70).round(2)
           firms  OTHER
        0    0.1    0.9
        1    0.2    0.8
        2    0.4    0.6
        """
        if not 0 <= total < np.inf:
            raise InputError(f"total is {total}. Give finite hectares of zero or more.")
        if not isinstance(area, pd.Series) or area.index.has_duplicates:
            raise InputError("area must be a pandas Series with one value for each place's id.")
        probability = self.predict(data)
        land = pd.to_numeric(area, errors="coerce").reindex(probability.index).astype(float)
        if (bad := ~(np.isfinite(land) & (land > 0))).any():
            raise InputError(f"area lacks positive hectares for {listing(land.index[bad])}.")
        share = (total * probability / land).clip(upper=1)
        return pd.DataFrame({self._response: share, OTHER: 1 - share})

    def marginal_effects(self, source: Hashable = None, *, form: Form = "exact") -> pd.DataFrame:
        """The change in each place's probability per unit of each numeric column.

        Parameters
        ----------
        source : optional
            The id of the place whose attributes change. By default, each place's own change.
        form : {"exact", "paper"}
            ``"exact"`` is ``P_j (M_jl - Σ_k P_k M_kl) β`` with ``M = I + δ W``. ``"paper"`` holds
            the lags of all other places fixed, which makes the own effect ``P (1 - P) β``.

        Returns
        -------
        DataFrame
            Places by columns. NaN where there is no derivative: at a jump, or for a category.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.marginal_effects(source=0)["land"].round(3).tolist()
        [0.085, -0.028, -0.057]
        """
        return self._log_effects(source, form).mul(self.predict(), axis="index")

    def elasticities(self, source: Hashable = None, *, form: Form = "exact") -> pd.DataFrame:
        """The per cent change in each place's probability for one per cent more of each column.

        Parameters
        ----------
        source, form
            As for `marginal_effects`.

        Returns
        -------
        DataFrame
            Places by numeric columns.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.elasticities(source=2)["land"].round(2).tolist()
        [-0.79, -0.79, 0.59]
        """
        effects = self._log_effects(source, form)
        levels = self._places[effects.columns].to_numpy(float)
        return effects * (levels if source is None else levels[self._position(source)])

    def delta_test(self, value: float = 1.0) -> pd.Series:
        """Wald's test of the spillover δ against a value.

        Parameters
        ----------
        value : float
            At one, the neighbourhood matters as much as the place itself; at zero, not at all.

        Returns
        -------
        Series
            ``chi2``, and the p-values of δ being ``equal`` to the value, ``at_most`` or
            ``at_least`` it.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice, spatial_weights
        >>> places = pd.DataFrame({"x": range(6), "y": 0, "land": [0, 1, 3, 1, 2, 0]})
        >>> places["firms"] = [10, 20, 45, 24, 25, 13]
        >>> graph = spatial_weights(places, "inverse_distance", radius=1.5)
        >>> result = LocationChoice("firms ~ land", places, graph).fit()
        >>> result.delta_test(0).round(2).to_dict()
        {'chi2': 3.05, 'equal': 0.08, 'at_most': 0.04, 'at_least': 0.96}
        """
        if self._matrix is None:
            raise InputError("This model has no δ, since it was fitted without weights.")
        z = (self.params[DELTA] - value) / self.std_errors[DELTA]
        return pd.Series(
            {"chi2": z**2, "equal": 2 * ndtr(-abs(z)), "at_most": ndtr(-z), "at_least": ndtr(z)}
        )

    def lr_tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests against no effects at all, and against no spillover.

        They take the choices as independent, whatever the standard errors do.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``p``, for ``no_effects`` and, with weights, ``no_spillover``.

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocationChoice
        >>> places = pd.DataFrame({"firms": [10, 20, 40], "land": [0.0, 1.0, 2.0]})
        >>> result = LocationChoice("firms ~ land", places).fit()
        >>> result.lr_tests().round(2)
                     chi2  df    p
        no_effects  20.01   1  0.0
        """
        nulls = {"no_effects": (self._null_loglik, len(self.params))}
        if self._matrix is not None:
            plain = Likelihood(self._likelihood.terms, None, self._likelihood.counts)
            nulls["no_spillover"] = (plain.value(maximise(plain)[0]), 1)
        rows = {name: (max(2 * (self.loglik - null), 0), df) for name, (null, df) in nulls.items()}
        tests = pd.DataFrame.from_dict(rows, orient="index", columns=["chi2", "df"])
        return tests.assign(p=chdtrc(tests["df"], tests["chi2"]))

    def _at(self, params: np.ndarray) -> Self:
        moved = copy(self)
        moved.params, moved._beta = pd.Series(params, self.params.index), params[: len(self._beta)]
        return moved

    def _log_effects(self, source: Hashable, form: Form) -> pd.DataFrame:
        require_option("form", form, get_args(Form))
        spillover = sparse.csr_array((self.nobs, self.nobs))
        if self._matrix is not None:
            spillover = self.params[DELTA] * self._matrix
        position = None if source is None else self._position(source)
        response = _log_response(self.predict().to_numpy(), spillover, position, form)
        slopes = self._utility_slopes()
        changed = slopes.to_numpy() if position is None else slopes.to_numpy()[position]
        return pd.DataFrame(response[:, None] * changed, slopes.index, slopes.columns)

    def _utility_slopes(self) -> pd.DataFrame:
        """The derivative of ``X β`` by each numeric column. NaN at a jump, or for a category."""
        table = pd.DataFrame(self._places[self._attributes.variables])
        slopes = pd.DataFrame(np.nan, table.index, table.select_dtypes("number").columns)
        spread = self._own_utility(table).std()
        for name in slopes:
            values = table[name].to_numpy(float)
            with suppress(InputError), np.errstate(all="ignore"):
                above = derivative(self._own_utility, table, name, (values, np.inf))
                below = derivative(self._own_utility, table, name, (-np.inf, values))
                smooth = np.isclose(above, below, 0.01, 1e-3 * spread / np.abs(values).mean())
                slopes[name] = np.where(smooth, (above + below) / 2, np.nan)
        return slopes

    def _own_utility(self, places: pd.DataFrame) -> np.ndarray:
        return self._attributes.matrix(places, "places") @ self._beta

    def _position(self, place: Hashable) -> int:
        ids = self._places.index
        found = ids.get_indexer_for([place])
        if len(found) != 1 or found[0] < 0:
            raise InputError(f"'{place}' is not the id of one place. {suggestion(place, ids)}")
        return int(found[0])

    def _facts(self) -> list[str]:
        facts = [
            *super()._facts(),
            f"{self._likelihood.counts.sum():,.0f} choices, pseudo-R² {self.pseudo_r2:.4f}, "
            f"AIC {self.aic:,.2f}, dispersion {self.dispersion:.3g}, {self._cov_type} errors",
        ]
        facts += [
            f"Likelihood ratio against {name.replace('_', ' ')}: χ²({df}) {chi2:,.2f}, p {p:.3g}"
            for name, chi2, df, p in self.lr_tests().itertuples()
        ]
        if self._matrix is not None:
            test = self.delta_test()
            facts.append(f"Wald test of delta = 1: χ²(1) {test['chi2']:.2f}, p {test['equal']:.3g}")
        if self.radius is not None:
            facts.append(f"Best radius {self.radius:,.6g}")
        return facts

    def _add_notes(self) -> None:
        if self._matrix is not None and len(
            islands := self._places.index[np.diff(self._matrix.indptr) == 0]
        ):
            self.notes.info(STAGE, f"Islands, whose lag is zero: {listing(islands)}.")
        if self.radius_profile is not None and self.radius in self.radius_profile.index[[0, -1]]:
            self.notes.warn(STAGE, "The best radius is at an end of those tried.")
        if self.dispersion > 2 and self._cov_type == "nonrobust":
            self.notes.warn(
                STAGE, 'The counts are overdispersed: these errors are too small. Use "HC3".'
            )


def _log_response(
    probability: np.ndarray, spillover: sparse.csr_array, source: int | None, form: Form
) -> np.ndarray:
    """The derivative of each ``log P`` by the ``X β`` of `source`, or else by the place's own.

    `spillover` is ``δ W``. The paper's form leaves out what passes through other places' lags.
    """
    through_lags = probability @ spillover if form == "exact" else np.zeros(len(probability))
    if source is None:
        return 1 - probability - through_lags
    received = spillover[:, [source]].toarray().ravel()
    if form == "paper":
        received *= 1 - probability
    received[source] = 1
    return received - probability[source] - through_lags[source]
