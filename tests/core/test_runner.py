import os
import socket
import sys
import threading

import dask
import distributed
import pytest
import rasterio.shutil
from rasterio.windows import Window
from threadpoolctl import threadpool_info, threadpool_limits

import geodisagg as gd
from geodisagg.core import runner as runner_module
from geodisagg.core.runner import open_runner
from geodisagg.io.rasters import open_raster
from tests.conftest import SAMPLE
from tests.equality import assert_same
from tests.studies import sample_study
from tests.test_cli import call

STUDY = SAMPLE / "study.toml"
KEMPEN = {"prior": {"model": "kempen"}, "reconcile": {"method": "coefficients"}}


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def serial():
    return {"auto": gd.run(STUDY, workers=1), "kempen": gd.run(sample_study(**KEMPEN), workers=1)}


@pytest.fixture
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        yield


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_two_threads_give_the_serial_result(serial):
    assert_same(gd.run(STUDY, workers=2), serial["auto"])
    assert_same(gd.run(sample_study(**KEMPEN), workers=2), serial["kempen"])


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


def test_the_command_runs_on_a_scheduler_given_by_address(client, serial, tmp_path):
    before = tasks_done(client)
    done = call("run", STUDY, "-o", tmp_path, "--scheduler", client.scheduler.address)
    assert done.exit_code == 0, done.stderr
    assert tasks_done(client) > before
    serial["auto"].to_geopackage(tmp_path / "serial.gpkg")
    assert_same(gd.load(tmp_path / "result.gpkg"), gd.load(tmp_path / "serial.gpkg"))


def test_a_client_gives_the_serial_result_and_stays_open(client, serial):
    before = tasks_done(client)
    assert_same(gd.run(sample_study(**KEMPEN), scheduler=client), serial["kempen"])
    assert tasks_done(client) > before


def test_an_input_error_on_a_worker_reaches_the_user(client, sample_copy):
    raster = sample_copy / "elevation.tif"
    rasterio.shutil.copy(SAMPLE / raster.name, raster, driver="GTiff")  # with its header first
    raster.write_bytes(raster.read_bytes()[: raster.stat().st_size // 2])
    before = tasks_done(client)
    done = call(
        "run",
        sample_copy / "study.toml",
        "-o",
        sample_copy,
        "--scheduler",
        client.scheduler.address,
    )
    assert tasks_done(client) > before
    assert done.exit_code == 2
    assert "elevation.tif is damaged or cut short" in done.stderr


def test_a_raster_that_a_worker_cannot_see_is_named(client, sample_copy):
    raster = open_raster(sample_copy / "elevation.tif")
    (sample_copy / "elevation.tif").unlink()
    refused = pytest.raises(gd.InputError, match=r"elevation\.tif.*at the same paths")
    with refused, open_runner(1, client) as runner:
        list(runner.map(raster.read, [Window(0, 0, 1, 1)], "", 1))


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(runner_module, "__version__", "0.0.0")
    with pytest.raises(gd.InputError, match=r"this run has 0\.0\.0"):
        gd.run(STUDY, scheduler=client)


@pytest.mark.parametrize("model", ["auto", "kempen"])
def test_a_worker_killed_midway_changes_nothing(client, serial, tmp_path, model):
    marker = tmp_path / "killed"

    class DiesOnce(distributed.WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 2 and not marker.exists():
                marker.touch(exist_ok=False)
                os._exit(1)

    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    client.register_plugin(DiesOnce(), name="dies once")
    result = gd.run(sample_study(**KEMPEN) if model == "kempen" else STUDY, scheduler=client)
    client.unregister_worker_plugin("dies once")
    assert before - set(client.run(os.getpid).values())
    assert_same(result, serial[model])


def test_an_address_that_does_not_answer(impatient, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        done = call("run", STUDY, "-o", tmp_path, "--scheduler", address)
    assert done.exit_code == 2
    assert f"No Dask scheduler answers at {address}" in done.stderr


def test_a_scheduler_without_workers(impatient):
    with local_cluster(0) as cluster, pytest.raises(gd.InputError, match="has no worker after 1s"):
        gd.run(STUDY, scheduler=cluster.scheduler_address)


def test_tasks_that_the_scheduler_drops_end_in_a_plain_error(client):
    with pytest.raises(gd.GeodisaggError, match="dropped"), open_runner(1, client):
        never = client.submit(abs, 1, resources={"absent": 1})
        never.cancel()
        never.result()


def test_a_connection_lost_between_tasks_ends_in_a_plain_error(client):
    own = distributed.Client(client.scheduler.address, set_as_default=False)
    with pytest.raises(gd.GeodisaggError, match="stopped answering"), open_runner(1, own) as runner:
        own.close()
        list(runner.map(abs, [1], "", 1))


def test_the_missing_extra_is_named(client, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(gd.InputError, match="the extra `cluster`"):
        gd.run(STUDY, scheduler=client.scheduler.address)
