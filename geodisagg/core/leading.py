"""Let a worker lead a job of many tasks, so that the client only follows its progress."""

import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

from geodisagg.core.cluster import Sender
from geodisagg.core.progress import Step, Tracker
from geodisagg.core.runner import Runner, check_workers, open_runner
from geodisagg.errors import GeodisaggError

if TYPE_CHECKING:
    from distributed import Client, Queue

Outcome = TypeVar("Outcome")

LEAST_MEMORY = 4e9
"""Of a worker that leads, in bytes. Dask halts or kills one that nears its limit."""

_PAUSE_SECONDS = 0.25


class CannotLead(GeodisaggError):
    """Nothing has been done, and the client must lead. The message says why, as a clause."""


def led_by_a_worker(
    client: "Client",
    job: Callable[[Runner], Outcome],
    require: Callable[[], None],
    workers: int | None,
    progress: Tracker | None,
) -> Outcome:
    """Run the job on a worker, unless `require` raises `CannotLead` there.

    If that worker dies, another starts the job again. If the client leaves, the job stops.
    """
    import distributed

    check_workers(workers)
    try:
        sent = pickle.dumps(job)
    except Exception as error:  # a user's own object may raise anything
        raise CannotLead("the study holds an object that cannot be sent to a worker") from error
    news = distributed.Queue(f"geodisagg-{uuid.uuid4().hex}", client)
    future = Sender(client)(_lead, (sent, require, workers, news.name, LEAST_MEMORY)).future
    stages: dict[int, Iterator[int]] = {}
    try:
        is_done = False
        while not is_done:
            time.sleep(_PAUSE_SECONDS)
            is_done = future.done()
            for message in news.get(batch=True):
                if progress is not None:
                    _show(progress, stages, *message)
        return future.result()
    finally:
        if client.status == "running":
            future.cancel()
            news.close()


def _show(progress: Tracker, stages: dict[int, Iterator[int]], number: int, *stage: Any) -> None:
    """A stage's label and total open it or move it on, and its number alone closes it."""
    if not stage:
        stages.pop(number, None)
        if number == 0:  # a new start
            stages.clear()
        return
    if number not in stages:
        label, total = stage
        stages[number] = progress.track(iter(range(total)), label, total)
    next(stages[number], None)


def _lead(task: tuple[bytes, Callable[[], None], int | None, str, float]) -> Any:
    import distributed

    sent, require, workers, queue, least_memory = task
    if 0 < (distributed.get_worker().memory_manager.memory_limit or 0) < least_memory:
        raise CannotLead(f"the workers may use less than {least_memory / 1e9:.0f} GB each")
    require()
    try:
        job = pickle.loads(sent)
    except Exception as error:
        raise CannotLead("the study holds an object that the workers do not know") from error
    # This frees the task's place on the worker, for one of the tasks that it waits for.
    with (
        distributed.worker_client() as client,
        closing(distributed.Queue(queue, client)) as news,
        open_runner(workers, client, _Relay(client, news)) as runner,
    ):
        return job(runner)


class _Relay:
    """Tells the client of each step, and stops the job once nobody waits for it."""

    def __init__(self, client: "Client", news: "Queue") -> None:
        import distributed

        worker = distributed.get_worker()
        self._client, self._address, self._key = client, worker.address, worker.get_current_task()
        self._news, self._numbers = news, count(1)
        self._news.put([0])

    def track(self, steps: Iterator[Step], label: str, total: int) -> Iterator[Step]:
        message = [next(self._numbers), label, int(total)]
        try:
            self._tell(message)
            for step in steps:
                yield step
                self._tell(message)
        finally:
            self._news.put(message[:1])

    def _tell(self, message: list[Any]) -> None:
        # Dask cannot interrupt a task, and this one would go on to replace the user's files.
        if self._key not in self._client.processing([self._address]).get(self._address, ()):
            raise GeodisaggError("The run was cancelled.")
        self._news.put(message)
