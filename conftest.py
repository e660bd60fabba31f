"""Run the docstrings' examples as a reader would, with nothing imported for them."""

import os
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("Agg")

pytest_plugins = ["tests.needs", "tests.markers"]

# Not for import here: the site's settings, and what is for the Python that QGIS uses.
collect_ignore = ["docs", "tests/qgis_project.py", "tests/qgis_render.py"]
collect_ignore += ["geodisagg/qgis_plugin", "tests/qgis_plugin/scripts"]


@pytest.fixture
def readers_folder(tmp_path, tmp_path_factory, monkeypatch):
    """Work in a new folder that holds a copy of ``sample_data``."""
    shutil.copytree(Path(__file__).with_name("sample_data"), tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    # Most examples run the same study, which one cache for all workers then fits once.
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    monkeypatch.setenv("GEODISAGG_CACHE", str(shared / "examples-cache"))
    yield tmp_path
    plt.close("all")


@pytest.fixture(autouse=True)
def _example_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("readers_folder")
