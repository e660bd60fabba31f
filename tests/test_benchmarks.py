"""The accuracy benchmark's rivals, against answers that are known."""

from pathlib import Path

import pytest

from benchmarks import accuracy_peers as peers
from benchmarks.accuracy_studies import STUDIES


def synthetic(**changes):
    return STUDIES["synthetic"].studies(Path(), changes)[0]


def test_carrying_the_truth_forward_misplaces_nothing_until_it_is_damped():
    study = synthetic(earlier=synthetic().validation)
    assert peers.carried_forward(study) < 0.002
    assert 0.005 < peers.carried_forward_damped(study) < peers.DAMPING


def test_equal_cropland_weights_on_all_land_are_allocation_by_area(monkeypatch):
    monkeypatch.setitem(peers.CROPLAND, "cover.tif", {})
    study = synthetic(cover={"path": "cover.tif"})
    assert peers.cropland_weights(study) == pytest.approx(peers.by_area(study))
