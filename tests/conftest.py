import os
import shutil
from pathlib import Path

import pytest

import geodisagg as gd
from tests.needs import SHARED_DATA, require

SAMPLE = Path(__file__).parents[1] / "sample_data"

# Here and not in a fixture, so that it also holds for session fixtures and subprocesses.
os.environ["GEODISAGG_CACHE"] = "off"


@pytest.fixture(scope="session")
def shared_data():
    require("reference_data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def sample_result():
    """The run of the shipped synthetic study. Tests must leave it unchanged."""
    return gd.run(SAMPLE / "study.toml")


@pytest.fixture
def sample_copy(tmp_path):
    """A folder with the synthetic study, free to edit."""
    return shutil.copytree(SAMPLE, tmp_path / "study")
