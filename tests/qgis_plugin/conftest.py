"""Tests share the profiles of these fixtures, and must leave them as they are."""

import pytest

from tests.qgis_plugin.harness import install

BUILDS = [
    pytest.param("debian", marks=pytest.mark.qgis),
    pytest.param("conda", marks=pytest.mark.qgis_conda),
]


@pytest.fixture(scope="session", params=BUILDS)
def qgis(request, tmp_path_factory):
    """Each QGIS in turn, with the plug-in."""
    return install(request.param, tmp_path_factory.mktemp(f"home of {request.param} é"))


@pytest.fixture(scope="session", params=BUILDS[1:])
def recent_qgis(request, tmp_path_factory):
    """Only conda-forge's, whose ``qgis_process`` starts."""
    return install(request.param, tmp_path_factory.mktemp("home"))
