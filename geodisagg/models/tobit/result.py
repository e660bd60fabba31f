"""A fitted system: its estimates, predictions, marginal effects and tests."""

from functools import cached_property
from itertools import combinations
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from geodisagg.errors import InputError, listing, require_option
from geodisagg.models.estimates import STAGE, Estimates
from geodisagg.models.formulas import derivative, require_columns
from geodisagg.models.tobit.carry_over import Calendar, CarryOver, fit_carry_over, forecast_errors
from geodisagg.models.tobit.censored import (
    SystemFit,
    censored_mean,
    generalised_residuals,
    linear_effects,
    posterior_effects,
)
from geodisagg.models.tobit.estimators import EquationFit, spatial_covariance
from geodisagg.models.tobit.panel import Specification, with_levels

Predictor = Literal["A", "B", "C", "D"]
Kind = Literal["mean", "median", "latent"]


class PanelTobitResult(Estimates):
    """A fitted panel Tobit, as `PanelTobit.fit` returns it.

    It has all that `Estimates` has.

    Attributes
    ----------
    params, std_errors : Series
        By equation and term. After β come ``log_sigma`` and the other terms of the scale, ``rho``,
        ``permanence`` (the random effect's part of the variance) and ``corr:OTHER_EQUATION``.
    rho : Series
        By equation.
    sigma_mu, sigma_v : Series
        The standard deviations of the random effect and the noise, at the mean scale terms.
    correlation : DataFrame
        Of the equations' errors.
    loglik : float
        The system's pairwise log-likelihood, with each observation counted once. It does not suit
        likelihood-ratio tests.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from geodisagg.models import PanelTobit, spatial_weights
    >>> rng = np.random.default_rng(0)
    >>> cells = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).rename_axis("cell")
    >>> panel = pd.concat([cells.assign(year=year) for year in range(3)])
    >>> panel["rain"], noise = rng.random(240), rng.normal(0, 0.1, 240)
    >>> panel["grass"] = (0.6 * panel["rain"] - 0.2 + 0.2 * panel["x"] + noise).clip(0, 1)
    >>> graph = spatial_weights(cells, "nearest", k=4)
    >>> model = PanelTobit("grass ~ rain", panel, unit="cell", time="year", weights=graph)
    >>> model.fit().sigma_v.round(2).to_dict()
    {'grass': 0.1}
    """

    def __init__(
        self, specification: Specification, method: str, fits: list[EquationFit], system: SystemFit
    ) -> None:
        self._specification, self._method, self._fits = specification, method, fits
        names, terms = specification.names, specification.terms
        own = [*terms.mean_names, *terms.scale_names, "rho", "permanence"]
        labels = [(name, term) for name in names for term in own]
        labels += [(one, f"corr:{other}") for one, other in combinations(names, 2)]
        values = [np.r_[f.margin.coefficients, f.rho.value, f.permanence.value] for f in fits]
        influences = [
            np.column_stack([f.margin.influence, f.rho.influence, f.permanence.influence])
            for f in fits
        ]
        covariance = spatial_covariance(
            [*influences, system.correlation_influence], specification.weights
        )
        order = np.argsort([names.index(name) for name, _ in labels], kind="stable")
        index = pd.MultiIndex.from_tuples(labels, names=["equation", "term"])
        super().__init__(
            f"Spatial panel Tobit ({method})",
            pd.Series(np.concatenate([*values, system.correlations]), index).iloc[order],
            covariance[np.ix_(order, order)],
            loglik=system.loglik,
            nobs=int(np.any([f.margin.equation.known for f in fits], axis=0).sum()),
            converged=system.converged and all(f.margin.converged and not f.at_edge for f in fits),
        )
        self.rho = self.params.xs("rho", level="term").rename("rho")
        permanence = self.params.xs("permanence", level="term")
        sd = []
        for fit in fits:
            equation = fit.margin.equation
            log_sd = np.log(equation.sd(fit.margin.coefficients)) - equation.offset
            sd.append(fit.innovation_sd * np.exp(log_sd[equation.known].mean()))
        self.sigma_mu, self.sigma_v = np.sqrt(permanence) * sd, np.sqrt(1 - permanence) * sd
        upper = np.eye(len(names)) / 2
        upper[np.triu_indices(len(names), 1)] = system.correlations
        self.correlation = pd.DataFrame(upper + upper.T, names, names)
        self.notes.extend(specification.notes)
        for name, fit in zip(names, fits, strict=True):
            if not (known := fit.margin.equation.known).all():
                self.notes.info(
                    STAGE,
                    f"{name}: {np.sum(~known):,} of {len(known):,} shares are missing. The fit "
                    "takes that to be unrelated to their errors.",
                )
            if fit.at_edge:
                self.notes.warn(STAGE, f"{name}: rho or permanence is at the edge of its range.")

    def predict(
        self, data: pd.DataFrame | None = None, *, predictor: Predictor = "C", kind: Kind = "mean"
    ) -> pd.DataFrame:
        """Predict the shares.

        Parameters
        ----------
        data : DataFrame, optional
            The variables, for predictors C and D the units, and for D the periods. By default, the
            rows of the fit.
        predictor
            ``"A"``: the pooled Tobits, which ignore all dependence. ``"B"``: the system's
            coefficients. ``"C"``: those and each unit's predicted random effect. ``"D"``: B and
            the error that carries over from the fitted periods before the row's, in the unit and
            its neighbours. Use D to forecast; see `carry_over`.
        kind
            ``"mean"``: the expected share. ``"median"``: the latent value cut off at the limits,
            as in the paper. ``"latent"``: that value itself, with no residual category.
            Predictor D has only the mean.

        Returns
        -------
        DataFrame
            With the index of `data`, and a column for each equation and the residual category.
            A row whose shares exceed the upper limit together is scaled down to it.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from geodisagg.models import PanelTobit, spatial_weights
        >>> rng = np.random.default_rng(0)
        >>> cells = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).rename_axis("cell")
        >>> panel = pd.concat([cells.assign(year=year) for year in range(3)])
        >>> panel["rain"], noise = rng.random(240), rng.normal(0, 0.1, 240)
        >>> panel["grass"] = (0.6 * panel["rain"] - 0.2 + 0.2 * panel["x"] + noise).clip(0, 1)
        >>> graph = spatial_weights(cells, "nearest", k=4)
        >>> model = PanelTobit("grass ~ rain", panel, unit="cell", time="year", weights=graph)
        >>> model.fit().predict(pd.DataFrame({"rain": [0.1, 0.9]}), predictor="B").round(2)
           grass  OTHER
        0   0.03   0.97
        1   0.45   0.55
        """
        require_option("predictor", predictor, get_args(Predictor))
        require_option("kind", kind, get_args(Kind))
        if predictor == "D" and kind != "mean":
            raise InputError(
                f"Predictor D forecasts the share itself, so it has no kind '{kind}'. Use "
                "kind='mean', or predictor='C'."
            )
        spec = self._specification
        table = spec.table if data is None else with_levels(data)
        X, Z = spec.terms.matrices(table, "new data")
        coefficients = [f.pooled if predictor == "A" else f.margin.coefficients for f in self._fits]
        beta, alpha = np.split(np.transpose(coefficients), [X.shape[1]])
        latent, sd = X @ beta, np.exp(Z @ alpha)
        if predictor != "A":
            positions = self._positions(table, required=predictor in ("C", "D"))
            sd *= np.exp(self._offsets(positions))
        if predictor == "C":
            effect, variance = self._random_effects[:, positions]
            latent, sd = latent + sd * effect, sd * np.sqrt(variance)
        if kind == "latent":
            return pd.DataFrame(latent, table.index, spec.names)
        if kind == "mean":
            latent = censored_mean(latent, sd, spec.limits)[0]
        if predictor == "D":
            latent += self._carried_errors(table, positions)
        shares = pd.DataFrame(np.clip(latent, *spec.limits), table.index, spec.names)
        if spec.residual is not None:
            used, whole = shares.to_numpy().sum(axis=1), spec.limits[1]
            shares /= np.maximum(used / whole, 1)[:, None]
            shares[spec.residual] = np.maximum(whole - used, 0)
        return shares

    def carry_over(self) -> pd.DataFrame:
        """The weights with which predictor D forecasts a share's error from earlier errors.

        An error is the share less its expected value. The weights are fitted by least squares.

        Returns
        -------
        DataFrame
            By equation, the weights of the unit's ``latest`` error and of its running ``mean``,
            and those of ``neighbours_latest`` and ``neighbours_mean``. Their sum is the part of a
            lasting, widespread error that is left after one step.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from geodisagg.models import PanelTobit, spatial_weights
        >>> rng = np.random.default_rng(0)
        >>> cells = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"]).rename_axis("cell")
        >>> panel = pd.concat([cells.assign(year=year) for year in range(6)])
        >>> panel["grass"] = 0.5 + rng.normal(0, 0.03, (6, 200)).cumsum(axis=0).ravel()
        >>> graph = spatial_weights(cells, "nearest", k=4)
        >>> model = PanelTobit("grass ~ x", panel, unit="cell", time="year", weights=graph)
        >>> model.fit().carry_over().sum(axis=1).round(1).to_dict()
        {'grass': 0.9}
        """
        return pd.DataFrame([carry for _, carry in self._carry_overs], self.rho.index)

    def marginal_effects(self) -> pd.DataFrame:
        """The effect of each variable on each expected share, averaged over the fitted rows.

        It passes through interactions, knots and the scale. A category is compared with the first.
        The residual category takes the opposite of the others' sum.

        Returns
        -------
        DataFrame
            ``estimate`` and its ``std_error`` by the delta method, by equation and variable.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from geodisagg.models import PanelTobit, spatial_weights
        >>> rng = np.random.default_rng(0)
        >>> cells = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).rename_axis("cell")
        >>> panel = pd.concat([cells.assign(year=year) for year in range(3)])
        >>> panel["rain"], noise = rng.random(240), rng.normal(0, 0.1, 240)
        >>> panel["grass"] = (0.6 * panel["rain"] - 0.2 + 0.2 * panel["x"] + noise).clip(0, 1)
        >>> graph = spatial_weights(cells, "nearest", k=4)
        >>> model = PanelTobit("grass ~ rain", panel, unit="cell", time="year", weights=graph)
        >>> model.fit().marginal_effects()["estimate"].round(2).to_dict()
        {('grass', 'rain'): 0.51, ('OTHER', 'rain'): -0.51}
        """
        spec = self._specification
        offsets = self._offsets(self._positions(spec.table, required=True))
        labels = pd.MultiIndex.from_product(
            [spec.names, spec.terms.mean_names + spec.terms.scale_names]
        )
        covariance = self.cov_params().loc[labels, labels].to_numpy()
        by_equation = [
            _average_effects(spec, fit.margin.coefficients, offset)
            for fit, offset in zip(self._fits, offsets.T, strict=True)
        ]
        mixtures = dict(zip(spec.names, np.eye(len(spec.names)), strict=True))
        if spec.residual is not None:
            mixtures[spec.residual] = -np.ones(len(spec.names))
        rows = []
        for name, mixture in mixtures.items():
            for variable in by_equation[0]:
                parts = np.array([effects[variable] for effects in by_equation]) * mixture[:, None]
                gradient = parts[:, 1:].ravel()
                error = np.sqrt(gradient @ covariance @ gradient)
                rows.append((name, variable, parts[:, 0].sum(), error))
        table = pd.DataFrame(rows, columns=["equation", "variable", "estimate", "std_error"])
        return table.set_index(["equation", "variable"])

    def breusch_pagan(self) -> pd.DataFrame:
        """Test each equation for random effects: without them, predictor C is no better than B.

        Returns
        -------
        DataFrame
            The Lagrange multiplier ``chi2`` of the spatially filtered residuals and its ``p``.
            ``robust_chi2`` and ``robust_p`` allow the residuals' variance to differ among
            units, as it does under censoring.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from geodisagg.models import PanelTobit, spatial_weights
        >>> rng = np.random.default_rng(0)
        >>> cells = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).rename_axis("cell")
        >>> panel = pd.concat([cells.assign(year=year) for year in range(3)])
        >>> panel["rain"], noise = rng.random(240), rng.normal(0, 0.1, 240)
        >>> panel["grass"] = (0.6 * panel["rain"] - 0.2 + 0.2 * panel["x"] + noise).clip(0, 1)
        >>> graph = spatial_weights(cells, "nearest", k=4)
        >>> model = PanelTobit("grass ~ rain", panel, unit="cell", time="year", weights=graph)
        >>> model.fit().breusch_pagan()["robust_chi2"].round(1).to_dict()
        {'grass': 0.3}
        """
        rows = []
        for fit in self._fits:
            z, side = self._history(fit)
            u = generalised_residuals(z, side) * np.exp(fit.margin.equation.offset).reshape(z.shape)
            innovations = u - fit.rho.value * u @ self._specification.weights.T
            known = fit.margin.equation.known.reshape(z.shape)
            innovations *= known
            squares = np.sum(innovations**2, axis=0)
            products = innovations.sum(axis=0) ** 2 - squares
            counts = known.sum(axis=0)
            pairs = counts @ (counts - 1)
            plain = (counts.sum() * products.sum() / squares.sum()) ** 2 / (2 * pairs)
            robust = products.sum() ** 2 / np.sum(products**2)
            rows.append((plain, chdtrc(1, plain), robust, chdtrc(1, robust)))
        return pd.DataFrame(rows, self.rho.index, ["chi2", "p", "robust_chi2", "robust_p"])

    def _history(self, fit: EquationFit) -> tuple[np.ndarray, np.ndarray]:
        """The standardised values and their sides, periods x units."""
        equation, shape = fit.margin.equation, (-1, len(self._specification.units))
        z = equation.standardised(fit.margin.coefficients)
        return z.reshape(shape), equation.side.reshape(shape)

    @cached_property
    def _random_effects(self) -> np.ndarray:
        """The mean and variance of a new period's standardised error, each units x equations."""
        predict = linear_effects if self._method == "wongsart" else posterior_effects
        columns = []
        for fit in self._fits:
            mean, variance = predict(*self._history(fit), fit.permanence.value)
            columns.append([mean, variance + 1 - fit.permanence.value])
        return np.stack(columns, axis=-1)

    @cached_property
    def _calendar(self) -> Calendar:
        return Calendar(self._specification.periods, self._specification.time)

    @cached_property
    def _carry_overs(self) -> list[tuple[np.ndarray, CarryOver]]:
        """For each equation, its shares' errors, steps x units, and how they carry over."""
        spec = self._specification
        steps = self._calendar.steps(pd.DataFrame({spec.time: spec.periods}), "data")
        found = []
        for fit in self._fits:
            equation, coefficients = fit.margin.equation, fit.margin.coefficients
            latent = equation.X @ coefficients[: equation.X.shape[1]]
            expected = censored_mean(latent, equation.sd(coefficients), spec.limits)[0]
            errors = np.full((steps.max() + 1, len(spec.units)), np.nan)
            errors[steps] = (equation.y - expected).reshape(len(steps), -1)
            found.append((errors, fit_carry_over(errors, spec.weights)))
        return found

    def _carried_errors(self, table: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
        """Rows x equations. With no earlier share, the error is expected to be nil."""
        steps = self._calendar.steps(table, "new data")
        columns = []
        for errors, carry in self._carry_overs:
            ahead = max(steps.max(initial=0) + 1 - len(errors), 0)
            padded = np.pad(errors, [(0, ahead), (0, 0)], constant_values=np.nan)
            forecasts = forecast_errors(padded, self._specification.weights, carry)
            columns.append(np.nan_to_num(forecasts[steps, positions]))
        return np.transpose(columns)

    def _positions(self, table: pd.DataFrame, *, required: bool) -> np.ndarray:
        """Where each row's unit is among those fitted, or -1."""
        unit = self._specification.unit
        if not required and unit not in table:
            return np.full(len(table), -1)
        require_columns(table, [unit], "new data")
        positions = self._specification.units.get_indexer(table[unit])
        if required and (positions < 0).any():
            raise InputError(
                f"{unit} {listing(table[unit][positions < 0].unique())} of the new data has no "
                "history in the fit. Check the ids and their type, or use predictor='B'."
            )
        return positions

    def _offsets(self, positions: np.ndarray) -> np.ndarray:
        offsets = np.transpose([fit.margin.equation.offset[positions] for fit in self._fits])
        return np.where(positions[:, None] >= 0, offsets, 0)

    def _facts(self) -> list[str]:
        spec = self._specification
        islands = np.sum(np.diff(spec.weights.indptr) == 0)
        facts = [
            *super()._facts(),
            f"{len(spec.units):,} units ({islands:,} with no neighbour), "
            f"{len(spec.periods)} periods",
            "Standard errors allow for dependence over space and time.",
        ]
        for name, fit, p in zip(spec.names, self._fits, self.breusch_pagan().robust_p, strict=True):
            side = fit.margin.equation.side[fit.margin.equation.known]
            facts.append(
                f"{name}: {np.mean(side < 0):.0%} at the lower limit, {np.mean(side > 0):.0%} at "
                f"the upper; robust Breusch-Pagan p {p:.3g}"
            )
        return facts


def _average_effects(
    spec: Specification, coefficients: np.ndarray, offset: np.ndarray
) -> dict[str, np.ndarray]:
    """Each variable's mean effect in one equation, followed by its gradient by the coefficients."""

    def expected(table: pd.DataFrame) -> np.ndarray:
        X, Z = spec.terms.matrices(table)
        beta, alpha = np.split(coefficients, [X.shape[1]])
        sd = np.exp(Z @ alpha + offset)
        value, by_mean, by_sd = censored_mean(X @ beta, sd, spec.limits)
        return np.column_stack([value, X * by_mean[:, None], Z * (by_sd * sd)[:, None]])

    effects, table = {}, spec.table
    for variable in spec.terms.variables:
        column = table[variable]
        if spec.terms.is_categorical(column):
            rows = np.unique(pd.factorize(column, sort=True)[0], return_index=True)[1]
            levels = (column.array.take(np.full(len(column), row)) for row in rows)
            first, *others = (expected(table.assign(**{variable: v})).mean(axis=0) for v in levels)
            for row, other in zip(rows[1:], others, strict=True):
                effects[f"{variable}[{column.iloc[row]}]"] = other - first
        elif column.nunique() > 1:
            # A spline has no value beyond the range of the data.
            within = column.min(), column.max()
            effects[variable] = derivative(expected, table, variable, within).mean(axis=0)
    return effects
