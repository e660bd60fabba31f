"""Bring a study's prior to its totals, by the method that the study names."""

from geodisagg.inputs import Inputs
from geodisagg.notes import Notes
from geodisagg.priors.evidence import Prior
from geodisagg.reconciliation import Reconciled, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.runner import Runner
from geodisagg.study import Reconcile


def allocate(
    inputs: Inputs, prior: Prior, settings: Reconcile, runner: Runner, notes: Notes
) -> Reconciled:
    method = settings.method
    area, totals, limits = inputs.units.table["area_ha"], inputs.totals, inputs.limits
    if method == "coefficients":
        if prior.strata:
            return solve_coefficients(prior, area, totals, **limits, runner=runner, notes=notes)
        notes.warn("reconcile", "No logit was fitted, so shares are adjusted, not coefficients.")
        method = "shares"
    return solve(
        prior.shares,
        area,
        totals,
        variance=prior.variance,
        method="entropy" if method == "auto" else method,
        **limits,
        runner=runner,
        notes=notes,
    )
