"""Run the ``geodisagg`` command for an algorithm."""

from __future__ import annotations

import os
import subprocess

from qgis.core import QgsProcessingException, QgsProcessingFeedback


def run_command(arguments: list[str], feedback: QgsProcessingFeedback) -> list[str]:
    """Run ``geodisagg`` with these arguments, and return the lines that it printed for the user."""
    foreign = ("PYTHON", "PROJ_", "GDAL_")
    variables = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
    command = [os.environ.get("GEODISAGG_COMMAND", "geodisagg"), *map(str, arguments)]
    done = subprocess.run(command, env=variables, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise QgsProcessingException(done.stderr.partition("Error: ")[2] or done.stderr)
    for line in [*done.stderr.splitlines(), *done.stdout.splitlines()]:
        feedback.pushInfo(line)
    return done.stdout.splitlines()
