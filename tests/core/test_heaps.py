import platform
import subprocess
import sys

import pytest

from geodisagg.core import heaps
from geodisagg.core.runner import SERIAL, open_runner

# glibc reports each of its heaps on standard error.
FOUR_THREADS_AT_ONCE = """
import ctypes, threading
from geodisagg.core import heaps
{}
together = threading.Barrier(4)
threads = [threading.Thread(target=lambda: (bytes(9999), together.wait())) for _ in range(4)]
for step in threading.Thread.start, threading.Thread.join:
    list(map(step, threads))
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.parametrize(("call", "count"), [("", 5), ("heaps.share(2)", 1), ("heaps.share(4)", 2)])
def test_threads_share_heaps(call, count):
    if platform.libc_ver()[0] != "glibc":
        pytest.skip("Only glibc has such heaps.")
    command = [sys.executable, "-c", FOUR_THREADS_AT_ONCE.format(call)]
    assert subprocess.run(command, capture_output=True, text=True).stderr.count("Arena") == count


def test_only_the_stages_of_a_run_trim_the_heaps(monkeypatch):
    trims = []
    monkeypatch.setattr(heaps, "trim", lambda: trims.append(1))
    assert list(SERIAL.map(abs, [-1], "A model's own fit", 1)) == [1]
    assert not trims
    with open_runner(1, None) as runner:
        assert list(runner.map(abs, [-1], "A stage", 1)) == [1]
    assert trims
