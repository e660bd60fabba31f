"""A fitted location model: its tests, predictions and effects."""

from collections.abc import Hashable
from typing import get_args

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, gammaln, ndtr, softmax

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.models.arguments import (
    require_option,
)
from geodisagg.models.estimates import STAGE, Estimates
from geodisagg.models.location.attributes import Attributes
from geodisagg.models.location.effects import Form, log_response
from geodisagg.models.location.likelihood import CovType, Likelihood, maximise
from geodisagg.models.weights import Weights, weight_matrix

DELTA = "delta"


class LocationResult(Estimates):
    """What `LocationChoice` estimated. ``nobs`` counts the places.

    Attributes
    ----------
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
    """

    def __init__(
        self,
        likelihood: Likelihood,
        response: str,
        attributes: Attributes,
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
            pd.Series([likelihood.intercept(values), *values], ["Intercept", *names]),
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
        """The probability of each place. They add up to one over the places given.

        Pass `weights` for places that the fitted weights do not know.
        """
        if weights is not None and self._matrix is None:
            raise InputError("This model was fitted without weights. Leave `weights` out.")
        table, matrix = self._places if data is None else data, self._matrix
        if weights is None and data is not None:
            weights = self._weights
        if weights is not None:
            matrix = weight_matrix(weights, table.index)
        utility = self._attributes.matrix(table) @ self._beta
        if matrix is not None:
            utility = utility + self.params[DELTA] * (matrix @ utility)
        return pd.Series(softmax(utility), table.index, name=self._response)

    def predict_shares(
        self, area: pd.Series, total: float, data: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """A prior for `geodisagg.reconcile`: the response's share of each place, and ``OTHER``.

        `total` hectares are spread by the probabilities over places of `area` hectares. A share
        is cut off at one; reconciling then moves the excess to places that have room.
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
        """The derivative of each place's probability by each numeric column: places x columns.

        Parameters
        ----------
        source
            The place whose attributes change. By default, each place's own.
        form
            ``"exact"`` is ``P_j (M_jl - Σ_k P_k M_kl) β`` with ``M = I + δ W``. ``"paper"`` holds
            the lags of all other places fixed, which makes the own effect ``P (1 - P) β``.
        """
        return self._log_effects(source, form).mul(self.predict(), axis="index")

    def elasticities(self, source: Hashable = None, *, form: Form = "exact") -> pd.DataFrame:
        """As `marginal_effects`, in per cent of the probability for 1% of the attribute."""
        effects = self._log_effects(source, form)
        levels = self._places[effects.columns].to_numpy(float)
        return effects * (levels if source is None else levels[self._position(source)])

    def delta_test(self, value: float = 1.0) -> pd.Series:
        """Wald's ``chi2``, and the p-values of δ being ``equal``, ``at_most`` or ``at_least`` it.

        At one, the neighbourhood matters as much as the place itself; at zero, not at all.
        """
        if self._matrix is None:
            raise InputError("This model has no δ, since it was fitted without weights.")
        z = (self.params[DELTA] - value) / self.std_errors[DELTA]
        return pd.Series(
            {"chi2": z**2, "equal": 2 * ndtr(-abs(z)), "at_most": ndtr(-z), "at_least": ndtr(z)}
        )

    def lr_tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests (``chi2``, ``df``, ``p``) of ``no_effects`` and ``no_spillover``.

        They take the choices as independent, whatever the standard errors do.
        """
        nulls = {"no_effects": (self._null_loglik, len(self.params))}
        if self._matrix is not None:
            plain = Likelihood(self._likelihood.terms, None, self._likelihood.counts)
            nulls["no_spillover"] = (plain.value(maximise(plain)[0]), 1)
        rows = {name: (max(2 * (self.loglik - null), 0), df) for name, (null, df) in nulls.items()}
        tests = pd.DataFrame.from_dict(rows, orient="index", columns=["chi2", "df"])
        return tests.assign(p=chdtrc(tests["df"], tests["chi2"]))

    def _log_effects(self, source: Hashable, form: Form) -> pd.DataFrame:
        require_option("form", form, get_args(Form))
        spillover = sparse.csr_array((self.nobs, self.nobs))
        if self._matrix is not None:
            spillover = self.params[DELTA] * self._matrix
        position = None if source is None else self._position(source)
        response = log_response(self.predict().to_numpy(), spillover, position, form)
        slopes = self._attributes.slopes(self._places, self._beta)
        changed = slopes.to_numpy() if position is None else slopes.to_numpy()[position]
        return pd.DataFrame(response[:, None] * changed, slopes.index, slopes.columns)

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
