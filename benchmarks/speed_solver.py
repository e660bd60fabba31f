"""The highest posterior density shares of one synthetic region, beside three general solvers.

geodisagg is timed from labelled tables to labelled tables. The peers get a scaled sparse problem,
which is built outside their time, and a tolerance of 1e-6. The difference is the root mean square
over all shares.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import clarabel
import numpy as np
import osqp
import pandas as pd
import piqp
from scipy import sparse, special

import geodisagg as gd
from benchmarks.speed import best_of, fastest

UNITS, CLASSES = 20_000, 30
PEER_TOLERANCE = 1e-6
TOLERANCE = 1e-4


class Problem(NamedTuple):
    prior: pd.DataFrame
    area: pd.Series
    totals: pd.Series
    variance: pd.DataFrame


class Program(NamedTuple):
    """Minimise ``x'Px / 2 + q'x`` subject to ``Ax = b`` and ``x >= 0``."""

    P: sparse.csc_matrix
    q: np.ndarray
    A: sparse.csc_matrix
    b: np.ndarray


def compare(data: Path) -> list[dict]:
    problem = synthetic_problem(UNITS, CLASSES)
    prior, area, totals, variance = problem
    ours_s, ours = best_of(50, lambda: gd.reconcile(prior, area, totals, variance=variance).shares)
    program, rows = _program(problem), []
    for name, peer in {"PIQP": _piqp, "Clarabel": _clarabel, "OSQP": _osqp}.items():
        peer_s, shares = best_of(1, partial(peer, program))
        rows.append(
            {
                "stage": f"HPD, {UNITS:,} units, {CLASSES} classes",
                "peer": name,
                "ours_s": ours_s,
                "peer_s": peer_s,
                "difference": np.sqrt(np.mean((shares - ours.to_numpy().ravel()) ** 2)),
            }
        )
    return [fastest(rows, TOLERANCE)]


def synthetic_problem(units: int, classes: int) -> Problem:
    """Priors from logits with errors, and true totals for all classes but the last."""
    rng = np.random.default_rng(0)
    utility = rng.normal(size=(units, classes)) + rng.normal(size=classes)
    area = rng.lognormal(5, 1, units)
    truth = special.softmax(utility + rng.normal(0, 0.4, classes), axis=1)
    error = rng.uniform(0.1, 0.5, utility.shape)
    prior = special.expit(special.logit(special.softmax(utility, axis=1)) + rng.normal(0, error))
    variance = (prior * (1 - prior) * error) ** 2
    totals = pd.Series(area @ truth).iloc[:-1]
    return Problem(pd.DataFrame(prior), pd.Series(area), totals, pd.DataFrame(variance))


def _program(problem: Problem) -> Program:
    prior, area, totals, variance = (table.to_numpy() for table in problem)
    units, classes = prior.shape
    precision = (np.median(variance) / variance).ravel()
    adding_up = sparse.kron(sparse.eye(units), np.ones((1, classes)))
    hectares = sparse.kron(area[None] / area.mean(), sparse.eye(len(totals), classes))
    matrix = sparse.vstack([adding_up, hectares], format="csc")
    matrix.eliminate_zeros()
    right = np.r_[np.ones(units), totals / area.mean()]
    return Program(sparse.diags(precision, format="csc"), -precision * prior.ravel(), matrix, right)


def _piqp(program: Program) -> np.ndarray:
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = PEER_TOLERANCE
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = PEER_TOLERANCE
    solver.setup(*program, x_l=np.zeros(len(program.q)))
    solver.solve()
    return np.array(solver.result.x)


def _clarabel(program: Program) -> np.ndarray:
    settings, size = clarabel.DefaultSettings(), len(program.q)
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = PEER_TOLERANCE
    matrix = sparse.vstack([program.A, -sparse.eye(size)], format="csc")
    cones = [clarabel.ZeroConeT(len(program.b)), clarabel.NonnegativeConeT(size)]
    right = np.r_[program.b, np.zeros(size)]
    solver = clarabel.DefaultSolver(program.P, program.q, matrix, right, cones, settings)
    return np.array(solver.solve().x)


def _osqp(program: Program) -> np.ndarray:
    solver, size = osqp.OSQP(), len(program.q)
    matrix = sparse.vstack([program.A, sparse.eye(size)], format="csc")
    low, high = np.r_[program.b, np.zeros(size)], np.r_[program.b, np.full(size, np.inf)]
    tolerances = {"eps_abs": PEER_TOLERANCE, "eps_rel": PEER_TOLERANCE}
    solver.setup(program.P, program.q, matrix, low, high, verbose=False, **tolerances)
    return solver.solve(raise_error=True).x
