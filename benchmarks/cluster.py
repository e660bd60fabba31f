"""Run a study on two Dask workers on loopback, beside a serial run. Not for Windows.

Run from the checkout:  python -m benchmarks.cluster [--study STUDY] [--kill-after TASKS]

It stops if the results differ, and prints the share of the processor time that the client took.
"""

import argparse
import os
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import distributed
import pandas as pd

from benchmarks.europe import EUROPE, in_new_process

TABLES = ("units", "points", "balance", "coefficients", "shared_error", "expected_error")


class DiesOnce(distributed.WorkerPlugin):
    """Ends the first worker to start so many tasks, and leaves its processor time in a file."""

    def __init__(self, tasks, record):
        self.tasks, self.record = tasks, record

    def transition(self, key, start, finish, **_):
        self.tasks -= finish == "executing"
        if self.tasks == 0 and not self.record.exists():
            self.record.write_text(str(time.process_time()))
            os._exit(1)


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


def on_cluster(study, output, kill_after):
    record = output.with_suffix(".killed")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        if kill_after:
            client.register_plugin(DiesOnce(kill_after, record))
        before = time.process_time()
        found = in_new_process(study, output, ["--scheduler", cluster.scheduler_address])
        workers = sum(client.run(time.process_time).values())
        found["scheduler (processor s)"] = time.process_time() - before
    if kill_after:
        if not record.exists():
            raise SystemExit("No worker was killed. Give fewer tasks to --kill-after.")
        workers += float(record.read_text())
    here = found["in all (processor s)"]
    return found | {"workers (processor s)": workers, "client's share": here / (here + workers)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=EUROPE)
    parser.add_argument("--kill-after", type=int, default=0, metavar="TASKS")
    given = parser.parse_args()
    os.environ["GEODISAGG_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as name:
        serial, spread = Path(name, "serial"), Path(name, "cluster")
        table = {"serial": in_new_process(given.study, serial, ["--workers", "1"])}
        table["cluster"] = on_cluster(given.study, spread, given.kill_after)
        print(pd.DataFrame(table).to_string(float_format="{:,.2f}".format))
        if not same_tables(serial, spread):
            raise SystemExit("The cluster's result differs from the serial one.")
    print("The two results are equal to the last bit.")


if __name__ == "__main__":
    main()
