"""Reconcile prior shares to published totals."""

from geodisagg.reconciliation.feasibility import feasible_totals
from geodisagg.reconciliation.frames import reconcile
from geodisagg.reconciliation.solver import Reconciled, solve

__all__ = ["Reconciled", "feasible_totals", "reconcile", "solve"]
