"""Run many independent tasks, here or on a Dask cluster, and show how far they are."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from geodisagg.core import heaps
from geodisagg.core.cluster import Sender, connected, one_blas_thread
from geodisagg.core.progress import Tracker
from geodisagg.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Submit = Callable[[Callable[[Any], Any], Any], Any]  # returns a future
_SHORT_TURN_SECONDS = 2e-4


@dataclass(frozen=True)
class Runner:
    """Maps a function over tasks. Both must pickle, and carry all the data that they need.

    What all tasks share belongs in the function, which a cluster's workers keep.

    ``submit`` starts a task, and ``slots`` says how many can run at once. ``threads`` is the
    number of this machine's cores to use. A whole run ``trims`` the heaps around each stage, which
    could take longer than the tasks of a small fit.
    """

    progress: Tracker | None = None
    submit: Submit | None = None
    slots: int = 1
    threads: int = 1
    trims: bool = False

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], label: str, total: int
    ) -> Iterator[Outcome]:
        """Yield the outcomes in the order of the tasks, which are consumed lazily."""
        if self.trims:
            heaps.trim()
        yield from self.counting(self.in_order(function, tasks), label, total)
        if self.trims:
            heaps.trim()

    def for_tasks(self, count: int) -> "Runner":
        """The runner for so many tasks. An only one is not worth sending anywhere."""
        return self if count > 1 else SERIAL

    def counting(self, outcomes: Iterator[Outcome], label: str, total: int) -> Iterator[Outcome]:
        """Show how many of the outcomes have been taken."""
        return outcomes if self.progress is None else self.progress.track(outcomes, label, total)

    @contextmanager
    def stage(self, label: str) -> Iterator[None]:
        """Show a stage that is one task."""
        for _ in self.counting(iter([label]), label, 1):
            yield

    def each_here(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task]
    ) -> list[Outcome]:
        """Run tasks on this machine's cores: those whose data is not worth sending anywhere."""
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, tasks))

    @contextmanager
    def beside(self, task: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
        """Start a task here if there is a second core, and give the call that finishes it.

        Meanwhile threads take short turns, or one that often gives up the GIL would mostly wait.
        """
        if self.threads == 1:
            yield task
            return
        turn = sys.getswitchinterval()
        sys.setswitchinterval(_SHORT_TURN_SECONDS)
        try:
            with ThreadPoolExecutor(1) as pool:
                yield pool.submit(task).result
        finally:
            if turn > 2 * _SHORT_TURN_SECONDS:  # or else another such block will restore it
                sys.setswitchinterval(turn)

    def in_order(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task]
    ) -> Iterator[Outcome]:
        """`map`, as a part of another stage."""
        if self.submit is None:
            yield from map(function, tasks)
            return
        running: deque[Any] = deque()
        try:
            for task in tasks:
                running.append(self.submit(function, task))
                if len(running) > 2 * self.slots:  # enough to keep busy, and no more in memory
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()


SERIAL = Runner()


@contextmanager
def open_runner(
    workers: int | None, scheduler: "str | Client | None", progress: Tracker | None = None
) -> Iterator[Runner]:
    """A runner on a cluster, or else on so many threads: the heavy loops all release the GIL."""
    check_workers(workers)
    threads = workers or cores()
    runner = Runner(progress, threads=threads, trims=True)
    heaps.reuse()
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if scheduler is not None:
            client = stack.enter_context(connected(scheduler))
            slots = max(sum(client.nthreads().values()), 1)
            runner = replace(runner, submit=Sender(client, slots), slots=slots)
        elif threads > 1:
            pool = stack.enter_context(ThreadPoolExecutor(threads))
            runner = replace(runner, submit=pool.submit, slots=threads)
        yield runner


def check_workers(workers: int | None) -> None:
    if workers is not None and not (isinstance(workers, Integral) and workers > 0):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1 up.")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
