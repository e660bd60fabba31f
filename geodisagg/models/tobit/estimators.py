"""The two estimators of the system: pairwise likelihoods, and that of Wongsart et al. (2021)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geodisagg.models.tobit.autoregression import Autoregression
from geodisagg.models.tobit.censored import generalised_residuals
from geodisagg.models.tobit.dependence import PERMANENCE_LIMIT, Estimate, Margin
from geodisagg.models.tobit.moments import fit_moments
from geodisagg.models.tobit.system import Equation, SystemFit, fit_system
from geodisagg.models.weights import RHO_LIMIT


@dataclass(frozen=True)
class EquationFit:
    """One equation's estimates.

    Attributes
    ----------
    pooled
        The coefficients of the first step, which ignores all dependence.
    innovation_sd
        The standard deviation of ``μ + v``, as a multiple of ``exp(Z α)``.
    """

    pooled: np.ndarray
    margin: Margin
    rho: Estimate
    permanence: Estimate
    innovation_sd: float

    @property
    def at_edge(self) -> bool:
        room = RHO_LIMIT - abs(self.rho.value), PERMANENCE_LIMIT - self.permanence.value
        return min(room) < 1e-5


def fit_pairwise(
    equations: list[Equation], weights: sparse.csr_array
) -> tuple[list[EquationFit], SystemFit]:
    """Use only likelihoods of pairs of observations, in which censoring is exact."""
    units, process = weights.shape[0], Autoregression(weights)
    pooled = [_pooled(equation, units) for equation in equations]
    margins, starts = list(pooled), [0.3] * len(equations)
    # A unit's variance depends on its place in the graph, and so on ρ. The second round hardly
    # moves it.
    for k, equation in enumerate(equations):
        for _ in range(2):
            starts[k] = margins[k].rho(process, starts[k]).value
            log_sd = process.log_sd(starts[k])
            offset = np.resize(log_sd - log_sd.mean(), len(equation.y))
            margins[k] = _pooled(replace(equation, offset=offset), units, margins[k])
    system = fit_system([m.equation for m in margins], units, [m.coefficients for m in margins])
    fits = []
    for k, first_step in enumerate(pooled):
        margin = replace(
            margins[k], coefficients=system.coefficients[k], influence=system.influence[k]
        )
        rho = margin.rho(process, starts[k])
        innovation_sd = np.exp(-process.log_sd(rho.value).mean())
        fits.append(
            EquationFit(first_step.coefficients, margin, rho, margin.permanence(), innovation_sd)
        )
    return fits, system


def fit_wongsart(
    equations: list[Equation], weights: sparse.csr_array
) -> tuple[list[EquationFit], SystemFit]:
    """Pooled Tobits, moments of their residuals, a spatial filter, and the system's likelihood."""
    units, means = weights.shape[0], equations[0].X.shape[1]
    fits, filtered, starts = [], [], []
    for equation in equations:
        margin = _pooled(equation, units)
        residuals = generalised_residuals(equation.standardised(margin.coefficients), equation.side)
        rho, permanence, variance = fit_moments(residuals.reshape(-1, units), weights)
        fits.append(EquationFit(margin.coefficients, margin, rho, permanence, np.sqrt(variance)))

        sd = equation.sd(margin.coefficients)
        log_sd = np.log(sd).mean()
        steady = np.column_stack([equation.y, equation.X]) * (np.exp(log_sd) / sd)[:, None]
        lag = np.vstack([weights @ period for period in np.split(steady, len(sd) // units)])
        y, X = np.hsplit(steady - rho.value * lag, [1])
        filtered.append(replace(equation, y=y.ravel(), X=X, Z=np.ones_like(y)))
        starts.append(np.append(margin.coefficients[:means], log_sd))
    system = fit_system(filtered, units, starts)
    for k, fit in enumerate(fits):
        # The system renews β. The scale of the unfiltered errors stays the first step's.
        coefficients = np.append(system.coefficients[k][:means], fit.pooled[means:])
        influence = np.hstack([system.influence[k][:, :means], fit.margin.influence[:, means:]])
        margin = replace(fit.margin, coefficients=coefficients, influence=influence)
        fits[k] = replace(fit, margin=margin)
    return fits, system


def _pooled(equation: Equation, units: int, start: Margin | None = None) -> Margin:
    fit = fit_system([equation], units, [start.coefficients] if start else None)
    return Margin(equation, fit.coefficients[0], fit.influence[0], fit.converged)
