"""Connect to a Dask cluster, and send it tasks."""

import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from geodisagg import __version__
from geodisagg.errors import GeodisaggError, InputError

if TYPE_CHECKING:
    from distributed import Client

_TASKS_CARRY_DATA = {"distributed.admin.large-graph-warning-threshold": "1GB"}


def one_blas_thread() -> threadpool_limits:
    """The tasks fill the cores, and one thread each also makes sums the same on any number."""
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be limited)

    return threadpool_limits(1)


@contextmanager
def connected(scheduler: "str | Client") -> Iterator["Client"]:
    """A client with at least one worker. It is closed afterwards, unless it is the user's own."""
    try:
        import dask
        import distributed
    except ImportError as error:
        raise InputError(
            "A scheduler needs dask.distributed, the extra `cluster`. "
            "Install it with: pip install distributed"
        ) from error
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_TASKS_CARRY_DATA))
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


def submit_to(client: "Client", function: Callable[[Any], Any], task: object) -> Any:
    # The scheduler keeps the task, and so can run it again if a worker dies. As an array, it is
    # passed on without copies, and Dask does not take its tuples and strings for parts of a graph.
    pickled = np.frombuffer(pickle.dumps((function, task), protocol=5), np.uint8)
    # Dask expects tasks of one name to take equally long.
    name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
    return client.submit(_run_pickled, pickled, __version__, key=f"{name}-{uuid.uuid4().hex}")


def _run_pickled(pickled: np.ndarray, version: str) -> Any:
    if version != __version__:
        raise InputError(
            f"A Dask worker has geodisagg {__version__}, but this run has {version}. "
            "Install the same version on both."
        )
    _prepare_worker()
    function, task = pickle.loads(pickled.data)
    try:
        return function(task)
    except GeodisaggError as error:
        kind, message = type(error), str(error)
        # GDAL's errors carry no number.
        if isinstance(error, InputError) and "No such file" in str(error.__cause__):
            message = (
                f"A Dask worker cannot open {error.__cause__}. "
                "Every worker must see the rasters at the same paths, such as on a shared disk."
            )
    # Without its causes: GDAL's do not pickle, and Dask would then send a bare Exception.
    raise kind(message)


@cache
def _prepare_worker() -> None:
    """The limit stays, since lifting it after one task would lift it for those still running."""
    one_blas_thread()
