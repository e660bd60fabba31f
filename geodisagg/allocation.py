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
        return solve_coefficients(prior, area, totals, **limits, runner=runner, notes=notes)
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
