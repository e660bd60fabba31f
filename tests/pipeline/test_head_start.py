import subprocess
import sys

from geodisagg.pipeline import head_start
from tests.conftest import SAMPLE

# Prints the signatures of the kernels that the statement has used.
LISTING = """
import gc, numba, geodisagg as gd
from geodisagg.pipeline import head_start
{}
for one in gc.get_objects():
    if type(one) is numba.core.registry.CPUDispatcher and "geodisagg" in one.py_func.__module__:
        print(*(f"{{one.__name__}} {{types}}" for types in one.signatures), sep="\\n")
"""


def kernels_of(statement):
    code = LISTING.format(statement)
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()) - {""}


def test_what_is_compiled_ahead_is_what_a_run_needs(tmp_path):
    ahead = kernels_of("head_start._use_the_last_kernels()")
    assert {"advance_entropy", "_follow", "_paint"} <= {line.split()[0] for line in ahead}
    run = f"gd.run({str(SAMPLE / 'study.toml')!r}, output={str(tmp_path)!r})"
    assert ahead <= kernels_of(run)


def test_the_second_process_starts_only_when_needed_and_ends_with_the_run(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    head_start._use_the_last_kernels()
    with head_start.compiling_ahead(True):
        assert not started
    monkeypatch.setattr(head_start, "is_cached", lambda _: False)
    with head_start.compiling_ahead(False):
        assert not started
    with head_start.compiling_ahead(True):
        assert started[0].poll() is None
    assert started[0].returncode
