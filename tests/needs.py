"""What tests need from outside the checkout. Without it they skip, and the run says so."""

import os
import shutil
import subprocess
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
SHARED_DATA = CHECKOUT.parent / "shared" / "data"
SYSTEM_PYTHON = Path("/usr/bin/python3")
CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]


def system_python(*arguments):
    # The wheels' data folders and Python paths do not suit the system's libraries.
    foreign = ("GDAL_", "PROJ_", "PYTHON")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
    return subprocess.run(
        [SYSTEM_PYTHON, *map(str, arguments)],
        env=environment | {"QT_QPA_PLATFORM": "offscreen"},
        capture_output=True,
        text=True,
        timeout=300,
    )


@cache
def _in_system(package):
    probe = f"import importlib.util as u; raise SystemExit(not u.find_spec({package!r}))"
    return SYSTEM_PYTHON.exists() and system_python("-c", probe).returncode == 0


def conda_qgis():
    """The conda environment with a recent QGIS, if GEODISAGG_TEST_QGIS names one."""
    prefix = os.environ.get("GEODISAGG_TEST_QGIS")
    return Path(prefix) if prefix and Path(prefix, "bin", "qgis_process").exists() else None


def find_chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser")


# Each need is also a marker: what it is, and how to look for it.
NEEDS = {
    "reference_data": ("the reference data in ../shared/data", SHARED_DATA.is_dir),
    "qgis": ("QGIS (Debian: python3-qgis)", lambda: _in_system("qgis")),
    "qgis_conda": ("conda-forge's QGIS, its prefix in GEODISAGG_TEST_QGIS", conda_qgis),
    "gdal": ("GDAL's tools (Debian: python3-gdal)", lambda: _in_system("osgeo_utils")),
    "browser": ("Chromium (Debian: chromium)", find_chromium),
    "git": ("git and a clone", lambda: shutil.which("git") and (CHECKOUT / ".git").exists()),
}


def require(need):
    what, is_present = NEEDS[need]
    if not is_present():
        pytest.skip(f"needs {what}")


def pytest_addoption(parser):
    parser.addoption(
        "--require",
        action="append",
        default=[],
        choices=[*NEEDS, "all"],
        help="Stop if this is missing, instead of skipping its tests. May be repeated.",
    )


def pytest_configure(config):
    asked = set(config.getoption("require"))
    missing = []
    for need, (what, is_present) in NEEDS.items():
        config.addinivalue_line("markers", f"{need}: needs {what}")
        if asked & {need, "all"} and not is_present():
            missing.append(what)
    if missing:
        raise pytest.UsageError(f"--require asks for what is missing: {'; '.join(missing)}")


def pytest_runtest_setup(item):
    for need in NEEDS:
        if item.get_closest_marker(need):
            require(need)


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    if reasons:
        terminalreporter.section("skipped (-rs lists them)", yellow=True)
        for reason, count in reasons.most_common():
            terminalreporter.line(f"{count:4} {reason}")
