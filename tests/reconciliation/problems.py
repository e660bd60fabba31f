"""Seeded random problems, feasible by construction, and a peer solver for them."""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import sparse

from geodisagg.reconciliation import constrain, solve
from geodisagg.totals.placement import Total

FEATURES = ["bounds", "zero totals", "nested", "groups", "errors", "all classes", "full"]


@dataclass
class Problem:
    prior: pd.DataFrame
    area: pd.Series
    totals: list
    variance: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    def solve(self, method, **options):
        area, classes = self.area.loc[self.prior.index], self.prior.columns
        constraints = constrain(area, classes, self.totals, lower=self.lower, upper=self.upper)
        return solve(self.prior, constraints, method=method, variance=self.variance, **options)

    def matrix(self):
        rows = np.zeros((len(self.totals), *self.prior.shape))
        for row, total in zip(rows, self.totals, strict=True):
            columns = self.prior.columns.get_indexer(total.classes)
            row[np.ix_(total.units, columns)] = self.area.to_numpy()[total.units, None]
        return rows.reshape(len(rows), self.prior.size)

    def assert_met_by(self, shares):
        """Check every constraint from the shares alone."""
        exact = [total.sd_ha == 0 for total in self.totals]
        target = np.array([total.area_ha for total in self.totals])
        allocated = self.matrix() @ shares.to_numpy().ravel()
        assert_allclose(allocated[exact], target[exact], rtol=0, atol=1e-9 * self.area.sum())
        assert_allclose(shares.sum(axis=1), 1, rtol=0, atol=1e-9)
        assert (shares >= self.lower - 1e-12).all(axis=None)
        assert (shares <= self.upper + 1e-12).all(axis=None)


def random_problem(seed, units=40, classes=5, features=(), variances=(-3, -1), areas=(0, 2)):
    """`variances` and `areas` are ranges of powers of ten.

    The features are those of `FEATURES`, and "zero priors". "bounds" includes known shares, and
    "full" leaves no land for the one class that has no total.
    """
    rng = np.random.default_rng(seed)
    names = [f"c{c}" for c in range(classes)]
    area = 10 ** rng.uniform(*areas, units)
    truth = rng.dirichlet(np.full(classes, 0.5), units) * rng.uniform(0.05, 1, classes)
    prior = rng.dirichlet(np.full(classes, 0.5), units) * rng.uniform(0.8, 1, (units, 1))
    variance = 10 ** rng.uniform(*variances, prior.shape)
    lower, upper = np.zeros_like(prior), np.ones_like(prior)
    if "zero totals" in features and classes > 1:
        truth[: units // 2, 0] = 0
    if "full" in features and classes > 2:
        truth[:, -1] = 0
    if "zero priors" in features:
        prior[rng.random(prior.shape) < 0.3] = 0
        prior[:, classes // 2] = 0
        variance[prior == 0] = 0
    truth /= truth.sum(axis=1, keepdims=True)
    if "bounds" in features:
        excluded, known = rng.random((2, units)) < 0.15
        truth[excluded] = np.eye(classes)[-1]
        upper = np.where(rng.random(prior.shape) < 0.3, np.minimum(truth + 0.05, 1), upper)
        lower = np.where(rng.random(prior.shape) < 0.2, truth / 2, lower)
        upper[excluded, :-1] = 0
        lower[known] = upper[known] = truth[known]

    rows = np.arange(units)
    zones = {"west": rows[: units // 2], "east": rows[units // 2 :]}
    if "nested" in features:
        zones |= {"all": rows, "coast": rows[::3], "town": rows[: units // 5]}
    groups = [(name,) for name in (names if "all classes" in features else names[:-1])]
    if "groups" in features:
        groups = [tuple(names[:2]), tuple(names[1:3] or names), *groups[1:]]
    hectares = pd.DataFrame(truth * area[:, None], columns=names)
    totals = [
        Total(zone, "+".join(group), group, own, hectares.loc[own, list(group)].sum().sum())
        for zone, own in zones.items()
        for group in groups
    ]
    if "errors" in features:
        totals[::2] = [
            replace(total, area_ha=1.3 * total.area_ha, sd_ha=0.05 * total.area_ha + 1)
            for total in totals[::2]
        ]
    prior, variance, lower, upper = (
        pd.DataFrame(values, columns=names) for values in (prior, variance, lower, upper)
    )
    return Problem(prior, pd.Series(area), totals, variance, lower, upper)


def by_clarabel(problem, method):
    """The same problem in its primal form. Entropy adds a variable and a cone for each share."""
    units, classes = problem.prior.shape
    size = units * classes
    prior, matrix = problem.prior.to_numpy().ravel(), problem.matrix()
    target, sd = np.array([(total.area_ha, total.sd_ha) for total in problem.totals]).T
    soft, eye = matrix[sd > 0] / sd[sd > 0, None], np.eye(size)
    quadratic, linear = soft.T @ soft, -soft.T @ (target[sd > 0] / sd[sd > 0])
    land = problem.area.sum()
    rows = np.vstack([matrix[sd == 0] / land, np.kron(np.eye(units), np.ones(classes)), -eye, eye])
    lower, upper = problem.lower.to_numpy().ravel(), problem.upper.to_numpy().ravel()
    right = np.concatenate([target[sd == 0] / land, np.ones(units), -lower, upper])
    cones = [clarabel.ZeroConeT(len(rows) - 2 * size), clarabel.NonnegativeConeT(2 * size)]
    if method == "shares":
        weight = 1 / problem.variance.to_numpy().ravel()
        quadratic, linear = quadratic + np.diag(weight), linear - weight * prior
    else:
        quadratic = sparse.block_diag([quadratic, 0 * eye])
        linear = np.concatenate([linear, -np.repeat(problem.area, classes)])
        in_cones = [np.kron(eye, [[0], [-1], [0]]), np.kron(eye, [[-1], [0], [0]])]
        rows = np.block([[rows, np.zeros_like(rows)], in_cones])
        right = np.concatenate([right, np.kron(prior, [0, 0, 1])])
        cones += [clarabel.ExponentialConeT()] * size
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_step_fraction, settings.min_switch_step_length = 0.9, 1e-3  # or cones stall early
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    upper_triangle = sparse.triu(sparse.csc_matrix(quadratic), format="csc")
    solver = clarabel.DefaultSolver(
        upper_triangle, linear, sparse.csc_matrix(rows), right, cones, settings
    )
    solution = solver.solve()
    assert str(solution.status) in ("Solved", "AlmostSolved")
    return np.reshape(solution.x[:size], (units, classes))
