import os
import shutil
from pathlib import Path

import pytest

import geodisagg as gd

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
SAMPLE = Path(__file__).parents[1] / "sample_data"

# Here and not in a fixture, so that it also holds for session fixtures and subprocesses.
os.environ["GEODISAGG_CACHE"] = "off"


def require(present, reason):
    """Skip on a user's machine, but fail in CI, where a skip would hide a broken set-up."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared_data():
    require(SHARED_DATA.is_dir(), "the reference data is not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def sample_result():
    """The run of the shipped synthetic study. Tests must leave it unchanged."""
    return gd.run(SAMPLE / "study.toml")


@pytest.fixture
def sample_copy(tmp_path):
    """A folder with the synthetic study, free to edit."""
    return shutil.copytree(SAMPLE, tmp_path / "study")
