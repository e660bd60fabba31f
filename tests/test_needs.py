"""A machine that lacks a program skips its tests and says so, unless the program is required."""

import os
import subprocess
import sys

from tests.needs import CHECKOUT


def pytest_without_programs(*options):
    command = [sys.executable, "-m", "pytest", "-m", "git", "tests/test_install.py", *options]
    environment = os.environ | {"PATH": "", "CI": "true", "PYTEST_ADDOPTS": "-p no:cacheprovider"}
    return subprocess.run(command, cwd=CHECKOUT, env=environment, capture_output=True, text=True)


def test_skipped_tests_are_counted_by_their_need():
    done = pytest_without_programs()
    assert done.returncode == 0, done.stdout
    assert "2 needs git and a clone" in done.stdout


def test_a_required_need_stops_the_run():
    done = pytest_without_programs("--require=git")
    assert done.returncode != 0
    assert "missing: git and a clone" in done.stderr
