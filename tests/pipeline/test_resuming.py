"""A command that is killed loses only the stage that it was in."""

import signal
import subprocess
import sys

import pytest

import geodisagg as gd
from tests.equality import assert_same
from tests.pipeline.test_cache import reused

# The command itself, which waits where the prior would start so that the kill has one outcome.
WAITING = """
import sys, time
from geodisagg import cli
from geodisagg.pipeline import method
method.predict_prior = lambda *_: (print("at the prior", flush=True), time.sleep(600))
cli.app(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_from_its_finished_stages(sample_copy, tmp_path, monkeypatch):
    monkeypatch.setenv("GEODISAGG_CACHE", str(tmp_path / "cache"))
    study = sample_copy / "study.toml"
    study.write_text(study.read_text() + '\n[prior]\nmodel = "cover"\n')
    command = [sys.executable, "-c", WAITING, "run", study, "-o", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "at the prior\n" in iter(process.stdout)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL

    resumed = gd.run(study)
    assert reused(resumed) == {"points", "units", "joined survey"}
    assert_same(resumed, gd.run(study, cache=False))
