"""The curvature, and the rough steps that a large region starts with."""

import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from geodisagg.reconciliation import dual, kernels
from geodisagg.reconciliation.blocks import Block


@pytest.mark.parametrize("classes", [4, 5])
def test_curvature_is_the_derivative_of_the_hectares(classes):
    rng = np.random.default_rng(0)
    kind = np.repeat(np.arange(5), [700, 2, 450, 1, 60])
    atom, area = np.array([0, 0, 0, 1, 1]), rng.uniform(1, 9, len(kind))
    lower, upper = np.zeros((5, classes)), rng.uniform(0.4, 1, (5, classes))
    block = Block(kind, kind[:0], area, kind, atom, lower, upper, np.zeros((0, 2 * classes)), area)
    layout = kernels.lay_out(block, lower, upper)
    state, gain = rng.uniform(-0.2, 0.7, (classes, len(kind))), rng.random((classes, len(kind)))
    moved = np.empty_like(state)

    def hectares(step):
        sums = np.zeros((2, classes))
        kernels.advance_shares(state, gain, np.tile(step, (2, 1)), layout, moved, sums)
        return sums

    slopes = [(hectares(step) - hectares(-step)) / 2e-7 for step in 1e-7 * np.eye(classes)]
    hectares(np.zeros(classes))
    found = kernels.curvature(moved, gain, layout)
    np.testing.assert_allclose(found, np.stack(slopes, axis=2), atol=1e-3)


@pytest.mark.parametrize("method", ["shares", "entropy"])
def test_a_sample_that_misses_a_class_does_not_change_the_answer(method, monkeypatch):
    rng = np.random.default_rng(0)
    prior = pd.DataFrame(rng.dirichlet(np.ones(4), 9000))
    sampled = prior.index // kernels.LONGEST_RUN % 2 == 0
    prior.loc[sampled, 0] = 0.0
    area = pd.Series(rng.lognormal(size=len(prior)))
    totals = area.sum() * pd.Series([0.3, 0.05, 0.4])
    found = gd.reconcile(prior, area, totals, method=method).shares
    monkeypatch.setattr(dual, "FAR", np.inf)
    exact = gd.reconcile(prior, area, totals, method=method).shares
    np.testing.assert_allclose(found, exact, atol=1e-9)
    np.testing.assert_allclose((area @ found)[:3], totals)


def test_the_vectorised_exp_is_right_where_shares_matter():
    values = np.r_[-np.geomspace(1e-9, 40, 200), 0]
    np.testing.assert_allclose(list(map(kernels._exp, values)), np.exp(values), rtol=4e-14)
    assert 0 <= kernels._exp(-np.inf) < 1e-80


@pytest.mark.parametrize("scale", [1e-110, 1e60])
def test_curvature_holds_beyond_the_range_of_single_precision(scale):
    rng, kind = np.random.default_rng(0), np.zeros(50, dtype=np.intp)
    bounds, area = (np.zeros((1, 3)), np.ones((1, 3))), rng.uniform(1, 9, 50)
    block = Block(kind, kind[:0], area, kind, kind[:1], *bounds, np.zeros((0, 3)), area)
    gain = scale * rng.random((3, 50)) * [[1], [1], [1e-12]]
    found = kernels.curvature(np.full((3, 50), 1 / 3), gain, kernels.lay_out(block, *bounds))
    expected = np.diag(gain @ area) - gain * (area / gain.sum(axis=0)) @ gain.T
    np.testing.assert_allclose(found[0], expected, rtol=1e-5)
