"""Mark each test by the fixtures and helpers that it uses, so that few need marking by hand."""

import ast
from functools import cache

import pytest

USES = {
    "reference_data": {"shared_data"},
    "qgis": {"open_project", "render"},
    "qgis_conda": {"recent_qgis"},
    "gdal": {"assert_valid_geopackage", "system_python"},
    "browser": {"find_chromium"},
    "git": {"repository"},
}
# Tests that use one of USES are slow too.
SLOW_USES = {
    *("gd.run", "sample_result", "readers_folder", "report_of"),  # whole runs and reports
    *("subprocess", "CliRunner", "runpy", "distributed"),  # other programs
    "given",  # Hypothesis
    *("peers", "exact_extract"),  # peer tools
}
SLOW_WORDS = ("clarabel", "scipy", "recover", "finite_differences")  # in a test's name


@cache
def _names_by_function(path):
    return {
        function.name: {
            ast.unparse(node)
            for node in ast.walk(function)
            if isinstance(node, ast.Name)
            or (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name))
        }
        for function in ast.parse(path.read_bytes()).body
        if isinstance(function, ast.FunctionDef)
    }


def names_used(path, names):
    """These names, and all that they lead to through the functions of a file."""
    found, pending = set(), set(names)
    while pending:
        found.add(name := pending.pop())
        pending |= _names_by_function(path).get(name, set()) - found
    return found


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make test-quick`")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("slow")
            continue
        names = names_used(item.path, [item.originalname, *item.fixturenames])
        needs = [
            need for need, signs in USES.items() if names & signs or item.get_closest_marker(need)
        ]
        for need in needs:
            item.add_marker(need)
        if needs or names & SLOW_USES or any(word in item.originalname for word in SLOW_WORDS):
            item.add_marker("slow")
