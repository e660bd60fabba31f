"""The solver against Clarabel, and against answers known in closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geodisagg import GeodisaggError, InputError
from geodisagg.reconciliation import dual
from geodisagg.reconciliation.blocks import DENSE_COLUMNS
from geodisagg.totals.placement import Total
from tests.reconciliation.problems import FEATURES, by_clarabel, random_problem

both_methods = pytest.mark.parametrize("method", ["shares", "entropy"])
PEER_ACCURACY = {"shares": 1e-6, "entropy": 1e-4}  # interior points are looser on exponential cones


def assert_agrees(problem, method):
    shares = problem.solve(method).shares
    problem.assert_met_by(shares)
    assert_allclose(shares, by_clarabel(problem, method), rtol=0, atol=PEER_ACCURACY[method])
    return shares


@both_methods
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("features", [[], *([name] for name in FEATURES), FEATURES], ids="+".join)
def test_agrees_with_clarabel(features, seed, method):
    assert_agrees(random_problem(seed, features=features), method)


@both_methods
def test_active_bounds_and_known_shares(method):
    problem = random_problem(3, features=["bounds"])
    shares = assert_agrees(problem, method)
    known = problem.lower == problem.upper
    assert ((shares == problem.upper) & (shares < 1) & ~known).any(axis=None)
    assert ((shares == problem.lower) & (shares > 0) & ~known).any(axis=None)
    assert known.all(axis=1).any()
    assert_allclose(shares[known], problem.lower[known], rtol=0, atol=1e-15)


@both_methods
def test_a_zero_total_gives_shares_of_exactly_zero(method):
    shares = random_problem(0, features=["zero totals"]).solve(method).shares
    assert (shares["c0"][:20] == 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_tiny_variances_beside_large_ones(seed):
    assert_agrees(random_problem(seed, variances=(-9, -1)), "shares")


@pytest.mark.parametrize("features", [*([name] for name in FEATURES), FEATURES], ids="+".join)
def test_the_interior_point_method_agrees_too(features, monkeypatch):
    monkeypatch.setattr(dual, "PATIENCE", 0)
    assert_agrees(random_problem(0, features=features, variances=(-6, -1)), "shares")


@pytest.mark.parametrize("seed", range(3))
def test_a_nearly_piecewise_linear_dual(seed):
    features = ["nested", "groups", "zero totals"]
    problem = random_problem(seed, 12, 12, features, variances=(-10, -1), areas=(-2, 5))
    problem.assert_met_by(problem.solve("shares").shares)


@pytest.mark.parametrize(("seed", "least"), [(1788, -10), (1276, -10), (1393, -6), (95, -6)])
def test_totals_that_fill_the_land_to_within_rounding(seed, least):
    features = ["zero totals", "full", "zero priors", "bounds"]
    problem = random_problem(seed, 150, 12, features, variances=(least, -1))
    problem.assert_met_by(problem.solve("shares").shares)


def test_only_the_ratios_of_variances_matter():
    problem = random_problem(0, features=["bounds", "nested"])
    tiny = replace(problem, variance=problem.variance * 1e-20)
    assert_allclose(tiny.solve("shares").shares, by_clarabel(problem, "shares"), atol=1e-6)


@both_methods
def test_zero_priors_with_no_variance_still_meet_the_totals(method):
    problem = random_problem(0, features=["zero priors", "nested"])
    problem.assert_met_by(problem.solve(method).shares)


@pytest.mark.slow
@both_methods
def test_many_small_zones_within_one(method):
    problem = random_problem(0, units=108)
    pairs = np.arange(108).reshape(-1, 2)
    assert len(pairs) * 5 > DENSE_COLUMNS
    feasible = (problem.solve("shares").shares + problem.solve("entropy").shares) / 2
    hectares = feasible["c0"] * problem.area
    problem.totals += [Total(str(own), "c0", ("c0",), own, hectares[own].sum()) for own in pairs]
    assert_agrees(problem, method)


def test_no_totals_imposes_adding_up_alone():
    problem = replace(random_problem(0), totals=[])
    prior, variance = problem.prior, problem.variance
    gap = (1 - prior.sum(axis=1)) / variance.sum(axis=1)
    assert_allclose(problem.solve("shares").shares, prior + variance.mul(gap, axis=0))
    assert_allclose(problem.solve("entropy").shares, prior.div(prior.sum(axis=1), axis=0))


def test_entropy_is_iterative_proportional_fitting():
    problem = random_problem(0)
    problem.totals = [total for total in problem.totals if total.zone == "west"]
    area = problem.area.to_numpy()[:20, None]
    columns = [total.area_ha for total in problem.totals]
    columns.append(area.sum() - sum(columns))
    hectares = problem.prior.to_numpy()[:20] * area
    for _ in range(1000):
        hectares *= columns / hectares.sum(axis=0)
        hectares *= area / hectares.sum(axis=1, keepdims=True)
    assert_allclose(problem.solve("entropy").shares[:20], hectares / area, atol=1e-10)


def test_an_uncertain_total_is_weighed_against_the_prior():
    problem = random_problem(0, units=1, classes=2)
    problem.prior[:], problem.variance[:], problem.area[:] = 0.5, 0.02, 100.0
    # The prior says 50 ± 10 ha.
    problem.totals = [Total("farm", "c0", ("c0",), np.array([0]), 70.0, sd_ha=10.0)]
    row = problem.solve("shares").balance.iloc[0]
    assert (row.target_ha, row.allocated_ha, row.sd_ha) == pytest.approx((70, 60, 10))


def test_auto_uses_variances_when_there_are_some():
    problem = random_problem(0)
    without = replace(problem, variance=None)
    pd.testing.assert_frame_equal(problem.solve("auto").shares, problem.solve("shares").shares)
    pd.testing.assert_frame_equal(without.solve("auto").shares, problem.solve("entropy").shares)


def test_bounds_that_cannot_add_up_are_refused():
    problem = random_problem(0)
    problem.lower.loc[7] = 0.3
    with pytest.raises(InputError, match="unit 7, the lower bounds add up to more than one"):
        problem.solve("shares")


def test_an_unconverged_answer_is_never_returned(monkeypatch):
    monkeypatch.setattr(dual, "MOST_ITERATIONS", 1)
    with pytest.raises(GeodisaggError, match=r"did not converge.*in west"):
        random_problem(0).solve("entropy")


@pytest.mark.parametrize("method", ["shares", "entropy"])
def test_long_runs_of_units_agree_with_units_solved_one_by_one(method):
    problem = random_problem(0, units=2300)
    in_runs = problem.solve(method).shares
    problem.upper += np.arange(2300)[:, None]  # bounds of their own, which never bind
    problem.assert_met_by(in_runs)
    np.testing.assert_allclose(in_runs, problem.solve(method).shares, rtol=0, atol=1e-9)
