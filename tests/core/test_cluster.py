import json
import os
import socket
import sys
import time
from contextlib import contextmanager
from functools import partial

import dask
import distributed
import numpy as np
import pytest
import rasterio.shutil
from rasterio.windows import Window

import geodisagg as gd
from geodisagg.core import cluster as cluster_module
from geodisagg.core import leading
from geodisagg.core.runner import open_runner
from geodisagg.io.rasters import open_raster
from geodisagg.pipeline import running
from tests.conftest import SAMPLE
from tests.equality import assert_same
from tests.studies import sample_study
from tests.test_cli import call

STUDY = SAMPLE / "study.toml"
KEMPEN = {"prior": {"model": "kempen"}, "reconcile": {"method": "coefficients"}}
QUICK = {"prior": {"model": "cover"}, "units": {"resolution": 1000}}


class Unknown:
    """Like an object of a class that only the client has."""

    def __reduce__(self):
        return __import__, ("a_module_of_the_client",)


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        memory_limit="5GB",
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


@pytest.fixture(scope="module")
def saved(serial, tmp_path_factory):
    serial["auto"].to_geopackage(path := tmp_path_factory.mktemp("serial") / "result.gpkg")
    return gd.load(path)


def test_the_command_leaves_every_stage_to_the_workers(client, saved, tmp_path, monkeypatch):
    monkeypatch.delattr(running, "disaggregate")
    options = "--scheduler", client.scheduler.address, "--progress", "json"
    done = call("run", STUDY, "-o", tmp_path, *options)
    assert done.exit_code == 0, done.stdout
    assert {file.name for file in tmp_path.iterdir()} == {
        "report.html",
        "result.gpkg",
        "result.qgz",
    }
    assert_same(gd.load(tmp_path / "result.gpkg"), saved)
    events = [json.loads(line) for line in done.stdout.splitlines()]
    reached = {one["stage"]: one["fraction"] for one in events if one["event"] == "progress"}
    assert (reached["Tuning the model"], reached["Writing files"]) == (0.4, 0.99)
    assert [one["text"] for one in events if one["event"] == "note"] == [
        note.text for note in saved.notes
    ]


def test_a_worker_that_leads_uses_the_clients_cache(client, tmp_path, monkeypatch):
    monkeypatch.setenv("GEODISAGG_CACHE", str(tmp_path / "cache"))
    gd.run(study := sample_study(**QUICK), scheduler=client, output=tmp_path / "out")
    assert "prior" in gd.run(study).notes[-1].text


def stale_inputs(monkeypatch):
    monkeypatch.setattr(running, "_stamp", lambda _: (0, 0))


def another_folder(monkeypatch):
    view = running._view_of
    monkeypatch.setattr(running, "_view_of", lambda *given: elsewhere(view(*given)))

    @contextmanager
    def elsewhere(opened):
        with opened as seen:
            yield seen._replace(mark=seen.mark.with_name("absent"))


OBSTACLES = {
    "do not see the same": stale_inputs,
    "cannot write to the output folder": another_folder,
    "other versions": lambda patch: patch.setattr(running, "CODE", "other"),
    "less than 6 GB": lambda patch: patch.setattr(leading, "LEAST_MEMORY", 6e9),
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_the_client_leads_where_no_worker_can(client, tmp_path, monkeypatch, obstacle):
    OBSTACLES[obstacle](monkeypatch)
    led, stages = [], running.disaggregate
    monkeypatch.setattr(running, "disaggregate", lambda *given: led.append(1) or stages(*given))
    result = gd.run(sample_study(**QUICK), scheduler=client, output=tmp_path)
    assert led
    assert obstacle in result.notes[-1].text


@pytest.mark.parametrize("job", [lambda runner: 1, Unknown()])
def test_a_job_that_cannot_travel_is_left_to_the_client(client, job):
    with pytest.raises(leading.CannotLead, match="holds an object"):
        leading.led_by_a_worker(client, job, int, None, None)


def until_stopped(marker, runner):
    try:
        for _ in runner.map(time.sleep, [0.05] * 1200, "Sleeping", 1200):
            pass
    except gd.GeodisaggError as error:
        marker.write_text(str(error))


def test_a_job_stops_when_its_client_is_interrupted(client, tmp_path):
    class Interrupts:
        def track(self, *_):
            raise KeyboardInterrupt

    job = partial(until_stopped, marker := tmp_path / "stopped")
    with pytest.raises(KeyboardInterrupt):
        leading.led_by_a_worker(client, job, int, None, Interrupts())
    deadline = time.monotonic() + 60
    while not (marker.exists() and marker.read_text()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert "cancelled" in marker.read_text()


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


def test_what_tasks_share_is_not_sent_with_each(client, monkeypatch):
    table, sizes, submit = np.arange(2**18), [], client.submit

    def measured(function, *parts, **options):
        sizes.append(sum(getattr(part, "nbytes", 0) for part in parts))
        return submit(function, *parts, **options)

    monkeypatch.setattr(client, "submit", measured)
    with open_runner(1, client) as runner:
        found = runner.in_order(partial(np.take, table), range(40))
        first = [next(found) for _ in range(20)]
        client.run(lambda: cluster_module._KEPT.clear())  # as in a worker that is new
        assert [*first, *found] == list(range(40))
    assert len(sizes) > 40
    assert sum(sizes) < 20 * table.nbytes


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster_module, "__version__", "0.0.0")
    with pytest.raises(gd.InputError, match=r"this run has 0\.0\.0"):
        gd.run(STUDY, scheduler=client)


@contextmanager
def one_worker_killed(client, marker, is_the_moment):
    class DiesOnce(distributed.WorkerPlugin):
        def setup(self, worker):
            self.started = []

        def transition(self, key, start, finish, **_):
            if finish == "executing":
                self.started.append(key.split("-")[0])
                if is_the_moment(self.started) and not marker.exists():
                    marker.touch(exist_ok=False)
                    os._exit(1)

    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    client.register_plugin(DiesOnce(), name="dies once")
    yield
    client.unregister_worker_plugin("dies once")
    assert before - set(client.run(os.getpid).values())


@pytest.mark.parametrize("model", ["auto", "kempen"])
def test_a_worker_killed_midway_changes_nothing(client, serial, tmp_path, model):
    with one_worker_killed(client, tmp_path / "killed", lambda started: len(started) == 2):
        result = gd.run(sample_study(**KEMPEN) if model == "kempen" else STUDY, scheduler=client)
    assert_same(result, serial[model])


def test_another_worker_takes_over_from_a_killed_leader(client, saved, tmp_path):
    def leads_and_works(started):
        return "lead" in started[:-1]

    with one_worker_killed(client, tmp_path / "killed", leads_and_works):
        result = gd.run(STUDY, scheduler=client, output=tmp_path / "out")
    assert_same(result, saved)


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
