"""What must hold for any feasible problem."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.reconciliation.problems import FEATURES, random_problem

seeded = settings(max_examples=40, derandomize=True, database=None, deadline=None)
methods = st.sampled_from(["shares", "entropy"])


def problems(features=FEATURES, **ranges):
    return st.builds(
        random_problem,
        seed=st.integers(0, 10**6),
        units=st.integers(2, 30),
        classes=st.integers(2, 6),
        features=st.sets(st.sampled_from(features)),
        **ranges,
    )


@seeded
@given(
    problems([*FEATURES, "zero priors"], variances=st.just((-10, -1)), areas=st.just((-2, 5))),
    methods,
)
def test_constraints_hold_and_inputs_are_unchanged(problem, method):
    before = deepcopy(problem)
    problem.assert_met_by(problem.solve(method).shares)
    for name in ("prior", "area", "variance", "lower", "upper"):
        assert getattr(problem, name).equals(getattr(before, name))
    assert np.array_equal(problem.matrix(), before.matrix())


@seeded
@given(problems(), methods)
def test_the_order_of_units_and_totals_does_not_matter(problem, method):
    order = np.random.default_rng(0).permutation(len(problem.prior))
    position = np.argsort(order)
    totals = [replace(total, units=position[total.units]) for total in problem.totals[::-1]]
    shuffled = replace(problem, prior=problem.prior.iloc[order], totals=totals)
    shares = shuffled.solve(method).shares.sort_index()
    assert_allclose(shares, problem.solve(method).shares, atol=1e-7)


@seeded
@given(problems(), methods, st.sampled_from([0.01, 10_000]))
def test_the_unit_of_area_does_not_matter(problem, method, factor):
    # Entropy grows with area, so there a standard error must scale as its square root.
    sd_factor = factor if method == "shares" else factor**0.5
    totals = [
        replace(total, area_ha=factor * total.area_ha, sd_ha=sd_factor * total.sd_ha)
        for total in problem.totals
    ]
    scaled = replace(problem, area=factor * problem.area, totals=totals)
    assert_allclose(scaled.solve(method).shares, problem.solve(method).shares, atol=1e-7)


@seeded
@given(problems([name for name in FEATURES if name != "errors"]), methods)
def test_shares_that_already_fit_are_kept(problem, method):
    shares = problem.solve(method).shares
    assert_allclose(replace(problem, prior=shares).solve(method).shares, shares, atol=1e-7)
