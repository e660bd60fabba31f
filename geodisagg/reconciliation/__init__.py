"""Reconcile prior shares to published totals."""

from geodisagg.reconciliation.constraints import Total
from geodisagg.reconciliation.feasibility import feasible_totals
from geodisagg.reconciliation.solver import Reconciled, solve
from geodisagg.reconciliation.tables import reconcile

__all__ = ["Reconciled", "Total", "feasible_totals", "reconcile", "solve"]
