"""Sums that nest or cross, against a general optimiser and answers worked by hand."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from geodisagg.quantities.raking import rake, remainders


def raked(start, rows, targets):
    return rake(
        np.array(start), remainders(sparse.csr_array(np.array(rows, float)), np.array(targets))
    )


def test_a_tiny_remainder_of_a_parent_is_met_exactly():
    found = raked([50, 50, 10, 30], [[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 0, 0]], [1000, 999.6, 900])
    np.testing.assert_allclose(found, [900, 99.6, 0.1, 0.3])


def test_finer_sums_hold_where_their_parent_disagrees():
    np.testing.assert_allclose(raked([1, 1], [[1, 1], [1, 0], [0, 1]], [10, 4, 7]), [4, 7])


def test_crossing_sums_give_the_least_relative_entropy():
    rng = np.random.default_rng(0)
    start, truth = rng.uniform(1, 5, (2, 6))
    rows = np.array([[1, 1, 1, 0, 0, 0], [1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 0], [1] * 6])
    peer = minimize(
        lambda x: x @ np.log(x / start) - x.sum(),
        truth,
        bounds=[(1e-6, None)] * 6,
        constraints={"type": "eq", "fun": lambda x: rows @ (x - truth)},
        tol=1e-13,
    )
    np.testing.assert_allclose(raked(start, rows, rows @ truth), peer.x, rtol=1e-4)
