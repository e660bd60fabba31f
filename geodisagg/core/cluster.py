"""Connect to a Dask cluster, and send it tasks."""

import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from geodisagg import __version__
from geodisagg.errors import GeodisaggError, InputError

if TYPE_CHECKING:
    from distributed import Client, Future

_TASKS_CARRY_DATA = {"distributed.admin.large-graph-warning-threshold": "1GB"}
_LARGE_BYTES = 2**20
_KEPT: dict[str, Callable[[Any], Any]] = {}  # on a worker: the last large function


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


class Sender:
    """Starts tasks. The scheduler keeps each, and so can run it again if a worker dies.

    A large function, such as a `partial` with a whole survey, goes with its first tasks only. The
    workers keep it, and one that lacks it is sent its task again.
    """

    def __init__(self, client: "Client", slots: int = 1) -> None:
        self._client, self._slots = client, slots
        self._last: tuple[object, _Function, Iterator[int]] | None = None

    def __call__(self, function: Callable[[Any], Any], task: object) -> "_Started":
        last = self._last
        if last is None or last[0] is not function:
            name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
            last = function, _Function(name, uuid.uuid4().hex, _pickled(function)), count()
            self._last = last
        _, whole, numbers = last
        is_known = len(whole.pickled) > _LARGE_BYTES and next(numbers) >= 2 * self._slots
        send = partial(self._send, whole, _pickled(task))
        return _Started(send(is_known), partial(send, False))

    def _send(self, function: "_Function", task: np.ndarray, is_known: bool) -> "Future":
        key = f"{function.name}-{uuid.uuid4().hex}"  # Dask times tasks by the first part
        sent = None if is_known else function.pickled
        return self._client.submit(_run_pickled, __version__, function.token, sent, task, key=key)


class _Function(NamedTuple):
    name: str
    token: str
    pickled: np.ndarray


class _Missing:
    """The answer of a worker that does not have the function."""


class _Started(NamedTuple):
    future: "Future"
    again: Callable[[], "Future"]

    def result(self) -> Any:
        outcome = self.future.result()
        return self.again().result() if isinstance(outcome, _Missing) else outcome

    def cancel(self) -> None:
        self.future.cancel()


def _pickled(value: object) -> np.ndarray:
    """Dask passes an array on without copies, and does not search it for parts of a graph."""
    return np.frombuffer(pickle.dumps(value, protocol=5), np.uint8)


def _run_pickled(version: str, token: str, sent: np.ndarray | None, pickled: np.ndarray) -> Any:
    if version != __version__:
        raise InputError(
            f"A Dask worker has geodisagg {__version__}, but this run has {version}. "
            "Install the same version on both."
        )
    _prepare_worker()
    function = _KEPT.get(token)
    if function is None:
        if sent is None:
            return _Missing()
        function = pickle.loads(sent.data)
        if len(sent) > _LARGE_BYTES:
            _KEPT.clear()
            _KEPT[token] = function
    task = pickle.loads(pickled.data)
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
