import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from geodisagg.qgis_plugin import process
from geodisagg.qgis_plugin.process import Cancelled, clean_variables, run_program

STUBBORN = """
import os, signal, subprocess, sys, time
signal.signal(signal.SIGINT, signal.SIG_IGN)
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
print(os.getpid(), child.pid)
time.sleep(60)
"""


@pytest.mark.parametrize(
    ("variable", "named", "root"),
    [
        ("OSGEO4W_ROOT", "/q/OSGeo4W", "/q/OSGeo4W"),
        ("QGIS_PREFIX_PATH", "/Applications/QGIS.app/Contents/MacOS", "/Applications/QGIS.app"),
    ],
)
def test_only_what_qgis_set_is_taken_from_the_environment(variable, named, root):
    own = {"HOME": "/home/a", "HTTPS_PROXY": "office", "REQUESTS_CA_BUNDLE": "/office/ca.pem"}
    keys = "PYTHONHOME PYTHONPATH PROJ_LIB GDAL_DATA QT_PLUGIN_PATH SSL_CERT_FILE DYLD_LIBRARY_PATH"
    of_qgis = dict.fromkeys(keys.split(), f"{root}/share") | {variable: named}
    paths = {"PATH": f"{root}/bin:/usr/bin", "LD_LIBRARY_PATH": f"/office/lib:{root}/lib"}
    assert clean_variables(own | of_qgis | paths, Path("/env/bin/geodisagg")) == own | {
        "PATH": "/env/bin:/usr/bin",
        "LD_LIBRARY_PATH": "/office/lib",
        "PYTHONIOENCODING": "utf-8",
        "PYTHONUNBUFFERED": "1",
    }


def test_a_qgis_of_the_system_leaves_the_path_whole():
    given = {"QGIS_PREFIX_PATH": "/usr", "PATH": "/usr/bin"}
    assert clean_variables(given, Path("/env/geodisagg"))["PATH"] == "/env:/usr/bin"


def test_arguments_arrive_as_they_are():
    words, heard = ["a b", "$HOME; echo `x` > y", "Île \"de\" 'Ré'", "C:\\new\\"], []
    command = [sys.executable, "-c", "import sys; print(*sys.argv[1:], sep='\\n')", *words]
    assert run_program(command, heard.append, heard.append, lambda: False) == 0
    assert heard == words


def test_windows_gets_no_console_and_the_libraries_of_conda(tmp_path, monkeypatch):
    seen = {}

    def refuse(command, **options):
        seen.update(options)
        raise OSError(2, "Not here")

    (tmp_path / "conda-meta").mkdir()
    monkeypatch.setattr(process, "WINDOWS", True)
    monkeypatch.setattr(subprocess, "Popen", refuse)
    with pytest.raises(process.LaunchError, match="does not start: Not here"):
        run_program([tmp_path / "Scripts" / "geodisagg.exe"], print, print, lambda: False)
    assert seen["creationflags"] == 0x08000000
    assert str(tmp_path / "Library" / "bin") in seen["env"]["PATH"].split(os.pathsep)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_cancel_ends_a_program_and_its_child_that_ignore_interrupts():
    def lives(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
        except OSError:
            return False

    heard = []
    with pytest.raises(Cancelled):
        run_program([sys.executable, "-c", STUBBORN], heard.append, print, lambda: bool(heard))
    limit = time.monotonic() + 10
    while any(map(lives, heard[0].split())):
        assert time.monotonic() < limit
        time.sleep(0.05)
