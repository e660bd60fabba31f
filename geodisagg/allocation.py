"""Bring a study's prior to its totals, by the method that the study names."""

from geodisagg.inputs import Inputs
from geodisagg.notes import Notes
from geodisagg.priors.evidence import Evidence, Prior
from geodisagg.reconciliation import Reconciled, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.runner import Runner
from geodisagg.study import Reconcile


def allocate(
    inputs: Inputs,
    evidence: Evidence,
    prior: Prior,
    settings: Reconcile,
    runner: Runner,
    notes: Notes,
) -> Reconciled:
    if settings.method == "coefficients":
        return solve_coefficients(
            prior,
            inputs.units.table["area_ha"],
            inputs.totals,
            upper=inputs.upper,
            conflicts=settings.conflicts,
            land_slack=inputs.land_slack,
            runner=runner,
            notes=notes,
        )
    return solve(
        prior.shares,
        inputs.units.table["area_ha"],
        inputs.totals,
        variance=prior.variance,
        method="entropy" if settings.method == "auto" else settings.method,
        upper=inputs.upper,
        conflicts=settings.conflicts,
        land_slack=inputs.land_slack,
        runner=runner,
        notes=notes,
    )
