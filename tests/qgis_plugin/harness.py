"""A real QGIS without a screen, with the plug-in's zip installed in a fresh profile."""

import json
import os
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

from geodisagg.export.qgis.plugin_zip import FOLDER, write_plugin
from tests.needs import CHECKOUT, SYSTEM_PYTHON, conda_qgis

SCRIPTS = Path(__file__).with_name("scripts")
_ACTIVATE = 'for script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do . "$script"; done; env -0'


@dataclass
class Qgis:
    python: Path
    qgis_process: Path | None
    variables: dict[str, str]
    profile: Path

    def call(self, *command, cwd=None, **variables):
        """Run a program as QGIS would be run. A variable that is None is unset."""
        merged = self.variables | variables
        return subprocess.run(
            list(map(str, command)),
            env={key: str(value) for key, value in merged.items() if value is not None},
            cwd=cwd or self.variables["HOME"],
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=300,
        )

    def process(self, *arguments, **options):
        """The finished ``qgis_process``, whether it failed or not."""
        return self.call(self.qgis_process, *arguments, **options)

    def run(self, algorithm, **parameters):
        """The results of an algorithm under ``qgis_process``, or else PyQGIS."""
        if self.qgis_process is None:
            return self.script("run.py", algorithm, parameters)
        pairs = [
            f"{name}={value}"
            for name, given in parameters.items()
            for value in (given if isinstance(given, list) else [given])
        ]
        done = self.process("--json", "run", algorithm, "--", *pairs)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout[done.stdout.index("{") :])["results"]

    def script(self, script, *arguments, **options):
        """What ``main(*arguments)`` of a file in ``scripts`` returns, once QGIS has started."""
        given = json.dumps(arguments, default=str)
        done = self.call(self.python, SCRIPTS / "start.py", SCRIPTS / script, given, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout.splitlines()[-1])


def install(build, home):
    """Debian's or conda-forge's QGIS, for a user with this home who has just added the plug-in."""
    profile = home / ".local/share/QGIS/QGIS3/profiles/default"
    write_plugin(home / "plugin.zip")
    with zipfile.ZipFile(home / "plugin.zip") as archive:
        archive.extractall(profile / "python" / "plugins")
    (profile / "QGIS").mkdir()
    (profile / "QGIS" / "QGIS3.ini").write_text(f"[PythonPlugins]\n{FOLDER}=true\n")
    (home / "runtime").mkdir(mode=0o700)
    variables = {
        "HOME": str(home),
        "XDG_RUNTIME_DIR": str(home / "runtime"),
        "PATH": "/usr/bin:/bin",
        "LANG": "C.UTF-8",
        "QT_QPA_PLATFORM": "offscreen",
        "GEODISAGG_COMMAND": str(write_command(home / "checkout" / "geodisagg")),
        "GEODISAGG_CACHE": str(home.parent / "plugin-cache"),  # both builds fit the sample once
    }
    variables |= {key: value for key, value in os.environ.items() if key.startswith("NUMBA_")}
    if build == "debian":
        # Debian 12's qgis_process stops with "Command --noversioncheck not known!".
        return Qgis(SYSTEM_PYTHON, None, variables, profile)
    prefix = conda_qgis()
    variables |= {"CONDA_PREFIX": str(prefix), "PATH": f"{prefix}/bin:{variables['PATH']}"}
    listed = subprocess.check_output(["bash", "-c", _ACTIVATE], env=variables, text=True)
    variables = dict(pair.split("=", 1) for pair in listed.split("\0") if pair)
    variables["PROJ_NETWORK"] = "OFF"
    return Qgis(prefix / "bin/python", prefix / "bin/qgis_process", variables, profile)


def write_command(path, body="from geodisagg.cli import app; app()"):
    """A command that runs this checkout, whichever copy is installed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!{sys.executable}\nimport sys; sys.path[0] = {str(CHECKOUT)!r}\n{body}\n")
    path.chmod(0o755)
    return path
