"""Variations on the synthetic study, and what every result must satisfy."""

import tomllib
from contextlib import chdir

import numpy as np

import geodisagg as gd
from tests.conftest import SAMPLE


def sample_study(**changes):
    """The shipped study with some tables replaced. ``None`` removes a table."""
    tables = tomllib.loads((SAMPLE / "study.toml").read_text()) | changes
    with chdir(SAMPLE):
        return gd.Study(**{key: table for key, table in tables.items() if table is not None})


def assert_sound(result):
    assert (result.shares >= 0).all(axis=None)
    np.testing.assert_allclose(result.shares.sum(axis=1), 1, atol=1e-9)
    assert result.sd.stack().between(0, 0.5).all()
    exact = result.balance[result.balance["sd_ha"] == 0]
    np.testing.assert_allclose(exact["allocated_ha"], exact["adjusted_ha"], atol=0.01)
