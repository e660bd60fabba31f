import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from geodisagg.core.runner import open_runner
from tests.conftest import SAMPLE
from tests.test_cli import call

STUDY = SAMPLE / "study.toml"


def test_threads_run_side_by_side_with_one_blas_thread_each():
    both = threading.Barrier(2, timeout=30)

    def blas_threads(_):
        both.wait()
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2), open_runner(2, None) as runner:
        assert list(runner.map(blas_threads, range(2), "", 2)) == [{1}, {1}]


def test_tasks_are_made_only_as_they_are_needed():
    tasks = iter(range(100))
    with open_runner(2, None) as runner:
        assert next(runner.map(str, tasks, "", 100)) == "0"
    assert next(tasks) < 10


@pytest.mark.parametrize("command", ["run", "check"])
def test_no_workers_are_refused(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = call(command, STUDY, "--workers", 0)
    assert done.exit_code == 2
    assert "workers is 0" in done.stderr
