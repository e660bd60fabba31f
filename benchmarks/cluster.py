"""Run a study on two Dask workers on loopback, beside a serial run. Not for Windows.

Run from the checkout:  python -m benchmarks.cluster [--study STUDY] [--kill-after TASKS]

With --kill-after, two more runs each lose a worker: first the other, and then the one that leads.
It stops if the results differ, and prints where the processor time went.
"""

import argparse
import os
import sqlite3
import tempfile
import time
from contextlib import closing
from functools import wraps
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import distributed
import pandas as pd

from benchmarks.europe import EUROPE, gigabytes
from benchmarks.release import command
from geodisagg.core import cluster

TABLES = ("units", "points", "balance", "coefficients", "shared_error", "expected_error")


class Watch(distributed.WorkerPlugin):
    """Adds up the tasks' processor time, and ends one worker at its `tasks`-th task."""

    name = "watch"

    def __init__(self, record, tasks=0, kill_leader=False):
        self.record, self.tasks, self.kill_leader = record, tasks, kill_leader
        self.leads, self.in_tasks, self.before = False, [], 0.0

    def setup(self, worker):
        run, self.worker, self.before = cluster._run_pickled, worker, time.process_time()

        @wraps(run)
        def timed(*task):
            start, outcome = time.thread_time(), run(*task)
            if not worker.get_current_task().startswith("lead"):
                self.in_tasks.append(time.thread_time() - start)
            return outcome

        cluster._run_pickled = timed

    def transition(self, key, start, finish, **_):
        self.leads |= finish == "long-running"
        self.tasks -= finish == "executing"
        if self.tasks == 0 and finish == "executing" and self.is_to_die():
            self.record.write_text(str(time.process_time() - self.before))
            os._exit(1)

    def is_to_die(self):
        return self.leads == self.kill_leader and not self.record.exists()


def spent(dask_worker):
    watch = dask_worker.plugins["watch"]
    return {
        "workers: processor s": time.process_time() - watch.before,
        "of that, in tasks": sum(watch.in_tasks),
        "leader: peak GB" if watch.leads else "other: peak GB": gigabytes(getrusage(RUSAGE_SELF)),
    }


def same_tables(first, second):
    with closing(sqlite3.connect(first / "result.gpkg")) as database:
        database.execute("ATTACH ? AS other", [str(second / "result.gpkg")])
        return all(
            one == other
            for table in TABLES
            for one, other in zip(
                database.execute(f"SELECT * FROM main.{table}"),
                database.execute(f"SELECT * FROM other.{table}"),
                strict=True,
            )
        )


def on_cluster(study, folder, kill_after=0, kill_leader=False):
    record = folder / "killed"
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(2, scheduler_kwargs={"dashboard": False}, **settings) as local,
        distributed.Client(local) as client,
    ):
        client.register_plugin(Watch(record, kill_after or -1, kill_leader))
        before = time.process_time()
        found = command(folder, "run", study, "--scheduler", local.scheduler_address)
        found["scheduler: processor s"] = time.process_time() - before
        found |= pd.DataFrame(client.run(spent).values()).sum().to_dict()
    if kill_after:
        if not record.exists():
            raise SystemExit("No worker was killed. Give fewer tasks to --kill-after.")
        found["workers: processor s"] += float(record.read_text())
        del found["of that, in tasks"]  # the killed worker's are lost
    here = found["processor s"]
    return found | {"client's share": here / (here + found["workers: processor s"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=EUROPE)
    parser.add_argument("--kill-after", type=int, default=0, metavar="TASKS")
    given = parser.parse_args()
    runs, study = {"cluster": ()}, given.study.absolute()
    if given.kill_after:
        runs |= {"one killed": (given.kill_after,), "leader killed": (given.kill_after, True)}
    with tempfile.TemporaryDirectory() as name:
        (serial := Path(name, "serial")).mkdir()
        table = {"serial": command(serial, "run", study, "--workers", 1)}
        for run, killing in runs.items():
            (folder := Path(name, run)).mkdir()
            table[run] = on_cluster(study, folder, *killing)
            if not same_tables(serial / "out", folder / "out"):
                raise SystemExit(f"The result of '{run}' differs from the serial one.")
    print(pd.DataFrame(table).to_string(float_format="{:,.2f}".format))
    print("The results are equal to the last bit.")


if __name__ == "__main__":
    main()
