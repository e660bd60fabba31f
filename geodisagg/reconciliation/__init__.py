"""Reconcile prior shares to published totals."""

from geodisagg.reconciliation.feasibility import Constraints, constrain
from geodisagg.reconciliation.frames import reconcile
from geodisagg.reconciliation.solver import Reconciled, solve

__all__ = ["Constraints", "Reconciled", "constrain", "reconcile", "solve"]
