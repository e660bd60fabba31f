"""Run many independent tasks, here or on a Dask cluster, and show how far they are."""

import ctypes
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from geodisagg import __version__
from geodisagg.core.progress import Reporter
from geodisagg.errors import GeodisaggError, InputError

if TYPE_CHECKING:
    from distributed import Client

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Submit = Callable[[Callable[[Any], Any], Any], Any]  # returns a future
_SHORT_TURN_SECONDS = 2e-4


@dataclass(frozen=True)
class Runner:
    """Maps a function over tasks. Both must pickle, and a task carries all the data it needs.

    ``submit`` starts a task, and ``slots`` says how many can run at once. ``threads`` is the
    number of this machine's cores to use.
    """

    progress: Reporter | None = None
    submit: Submit | None = None
    slots: int = 1
    threads: int = 1

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], label: str, total: int
    ) -> Iterator[Outcome]:
        """Yield the outcomes in the order of the tasks, which are consumed lazily."""
        _trim_heaps()
        yield from self.counting(self.in_order(function, tasks), label, total)
        _trim_heaps()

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
    workers: int | None, scheduler: "str | Client | None", progress: Reporter | None = None
) -> Iterator[Runner]:
    """A runner on a cluster, or else on so many threads: the heavy loops all release the GIL."""
    if workers is not None and not (isinstance(workers, Integral) and workers > 0):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1 up.")
    threads = workers or _cores()
    runner = Runner(progress, threads=threads)
    with ExitStack() as stack:
        stack.enter_context(_one_blas_thread())
        if scheduler is not None:
            client = stack.enter_context(_connected(scheduler))
            slots = max(sum(client.nthreads().values()), 1)
            runner = replace(runner, submit=partial(_submit_to, client), slots=slots)
        elif threads > 1:
            pool = stack.enter_context(ThreadPoolExecutor(threads))
            runner = replace(runner, submit=pool.submit, slots=threads)
        yield runner


def _trim_heaps() -> None:
    """glibc keeps what each thread has freed, so that the peaks of the stages would add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _one_blas_thread() -> threadpool_limits:
    """The tasks fill the cores, and one thread each also makes sums the same on any number."""
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be limited)

    return threadpool_limits(1)


@contextmanager
def _connected(scheduler: "str | Client") -> Iterator["Client"]:
    """A client with at least one worker. It is closed afterwards, unless it is the user's own."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "A scheduler needs dask.distributed, the extra `cluster`. "
            "Install it with: pip install distributed"
        ) from error
    with ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif isinstance(scheduler, str) and scheduler.strip():
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}: {error}. Check the address."
                ) from error
        else:
            raise InputError(f"scheduler is {scheduler!r}. Give an address, or a Dask Client.")
        _wait_for_a_worker(client)
        try:
            yield client
        except distributed.KilledWorker as error:
            raise GeodisaggError(
                "A task was lost with several workers in turn. Give the workers more memory."
            ) from error
        except Exception as error:
            # Which error a closed client raises depends on the version of Dask.
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise GeodisaggError(
                "The Dask scheduler dropped the run's tasks, or stopped answering. See its log."
            ) from error


def _wait_for_a_worker(client: "Client") -> None:
    import dask

    if client.status != "running":
        raise InputError(f"The Dask Client is {client.status}. Give one that is running.")
    patience = dask.config.get("distributed.comm.timeouts.connect")
    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError as error:
        raise InputError(
            f"The Dask scheduler at {client.scheduler.address} has no worker after {patience}. "
            "Start one with `dask worker`."
        ) from error


def _submit_to(client: "Client", function: Callable[[Any], Any], task: object) -> Any:
    # The scheduler keeps the task, and so can run it again if a worker dies. As bytes, it is not
    # taken apart by Dask, which would treat tuples and strings inside it as parts of a graph.
    pickled = pickle.dumps((function, task), protocol=5)
    return client.submit(_run_pickled, pickled, __version__, pure=False)


def _run_pickled(pickled: bytes, version: str) -> Any:
    if version != __version__:
        raise InputError(
            f"A Dask worker has geodisagg {__version__}, but this run has {version}. "
            "Install the same version on both."
        )
    _prepare_worker()
    function, task = pickle.loads(pickled)
    try:
        return function(task)
    except GeodisaggError as error:
        kind, message = type(error), str(error)
        if "No such file" in str(error.__cause__):  # GDAL's errors carry no number
            message = (
                f"A Dask worker cannot open {error.__cause__}. "
                "Every worker must see the rasters at the same paths, such as on a shared disk."
            )
    # Without its causes: GDAL's do not pickle, and Dask would then send a bare Exception.
    raise kind(message)


@cache
def _prepare_worker() -> None:
    """The limit stays, since lifting it after one task would lift it for those still running."""
    _one_blas_thread()
