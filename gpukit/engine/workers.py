"""Running one function over many items with dask: in threads, or on a cluster.

Only a window of tasks is in dask's hands at a time, so no graph grows with the recording.
"""

import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, partial
from itertools import count, islice
from typing import TYPE_CHECKING, Any, Protocol

from gpukit.backends.threads import one_blas_thread
from gpukit.errors import InputError, Interruption, missing_extra
from gpukit.progress import say

if TYPE_CHECKING:
    from distributed import Client, Future

Task = Callable[..., object]
Item = tuple[object, ...]
Receiver = Callable[[Any, Any], None]
_WINDOW_PER_THREAD = 256
_CONNECT_S = 15
_local = threading.local()


class Workers(Protocol):
    def each(self, task: Task, items: Sequence[Item], receive: Receiver) -> None:
        """Compute ``task(job, *item)`` for each item, in any order.

        ``receive(item, result)`` is called in the caller's thread. The first error stops all.
        """


class _Abandoned(Exception):
    pass


def check_wanted() -> None:
    """For a task to call now and then: it raises if the run has stopped."""
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise _Abandoned


def sibling_threads() -> int:
    """The threads that a task may use for what all its siblings wait for."""
    return getattr(_local, "threads", 1)


def worker_number() -> int:
    """The caller's number among the workers on its machine, which decides its GPU."""
    if hasattr(_local, "number"):
        return _local.number
    distributed = sys.modules.get("distributed")
    # dask-cuda puts each worker's own GPU first.
    if distributed and "dask_cuda" not in sys.modules:
        with suppress(ValueError):
            return _rank_on_host(distributed.get_worker().address)
    return 0


@cache
def _rank_on_host(address: str) -> int:
    from distributed import get_client
    from distributed.comm import get_address_host

    host = get_address_host(address)
    return sum(
        peer < address and get_address_host(peer) == host for peer in get_client().nthreads()
    )


@contextmanager
def start_workers(job: object, threads: int, scheduler: object = None) -> Iterator[Workers]:
    """Workers that share `job`: `threads` of this process, or those of `scheduler`."""
    if scheduler is None:
        yield _Threads(job, threads)
        return
    with ExitStack() as stack:
        yield _Cluster(job, connect(scheduler, stack))


class _Threads:
    def __init__(self, job: object, threads: int) -> None:
        self._job, self._threads = job, threads

    def each(self, task: Task, items: Sequence[Item], receive: Receiver) -> None:
        from dask.threaded import get

        stop = threading.Event()
        results: dict[str, tuple[Item, object]] = {}

        def compute(key: str, item: Item) -> None:
            _local.stop, _local.threads = stop, self._threads
            results[key] = item, task(self._job, *item)

        def finished(key: str, *_: object) -> None:
            receive(*results.pop(key))

        window = _WINDOW_PER_THREAD * self._threads
        numbers = count()
        pool = ThreadPoolExecutor(
            self._threads, initializer=lambda: setattr(_local, "number", next(numbers))
        )
        with one_blas_thread(), pool:
            try:
                for first in range(0, len(items), window):
                    part = items[first : first + window]
                    # Of tasks that are equal otherwise, dask starts with the last key.
                    keys = [f"task-{len(part) - i:07d}" for i in range(len(part))]
                    graph = {k: (partial(compute, k, x),) for k, x in zip(keys, part, strict=True)}
                    get(graph, keys, pool=pool, callbacks=[(None, None, None, finished, None)])
            finally:
                stop.set()


class _Cluster:
    def __init__(self, job: object, client: "Client") -> None:
        self._client, content = client, _pickled(job)
        # A task, and not scattered data, so that the scheduler can make it again if its holders
        # die. A worker keeps its copy, with all that the job caches, until the run ends.
        with self._reaching():
            self._job = client.submit(pickle.loads, content, pure=False)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """For calls to the scheduler, which fail in many ways as its client notices the loss."""
        try:
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise Interruption(
                "The dask scheduler went away, or cancelled the run's tasks."
            ) from error

    def each(self, task: Task, items: Sequence[Item], receive: Receiver) -> None:
        from distributed import KilledWorker, as_completed

        client, waiting = self._client, iter(items)
        flying: dict[Future, Item] = {}
        with self._reaching():
            arrivals = as_completed(loop=client.loop)
            if not client.nthreads():
                say("The scheduler has no workers yet; waiting for one.")

        @self._reaching()
        def top_up() -> None:
            room = 4 * max(sum(client.nthreads().values()), 4) - len(flying)
            for item in islice(waiting, max(room, 0)):
                future = client.submit(partial(_on_worker, task, item), self._job, pure=False)
                flying[future] = item
                arrivals.add(future)

        try:
            top_up()
            for future in arrivals:
                # A task's own error, such as a full disk, is not the scheduler's.
                with nullcontext() if future.status == "error" else self._reaching():
                    result = future.result()
                receive(flying.pop(future), result)
                top_up()
        except KilledWorker as error:
            raise Interruption(
                "One chunk was on several dask workers as they died. They may lack memory: "
                "`gpukit plan` says how much a run needs."
            ) from error
        finally:
            if client.status == "running":
                with suppress(Interruption), self._reaching():
                    client.cancel(list(flying))


def _on_worker(task: Task, item: Item, job: object) -> object:
    with one_blas_thread():
        return task(job, *item)


def _pickled(job: object) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"The input cannot be sent to dask workers: {error}.") from error


def connect(scheduler: object, stack: ExitStack) -> "Client":
    """A client of `scheduler`, which `stack` closes unless it is the caller's own."""
    try:
        from distributed import Client
    except ImportError as error:
        raise missing_extra("--scheduler needs dask.distributed", "cluster") from error
    if isinstance(scheduler, Client):
        return scheduler
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {scheduler}: {error}.") from error
    stack.callback(client.close)
    return client
