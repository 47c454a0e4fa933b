"""The cores that this process may use, and work spread over them."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


def cores() -> int:
    """The cores allowed by the affinity mask and by the cgroup's quota."""
    from dask.system import cpu_count

    return cpu_count()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to the calling thread, so that its sums do not depend on the number of cores.

    The limit is process-wide. It holds until the last of the threads that asked for it leaves.
    """
    # Only libraries that are already loaded can be limited.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(threadpool_limits(1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def in_parallel(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`work` on each of `items`, in up to `threads` threads. The first error stops the rest."""
    todo = list(items)
    if threads < 2 or len(todo) < 2:
        return [work(item) for item in todo]
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, todo))


def slices(n: int, size: int) -> list[slice]:
    """``range(n)`` in pieces of `size`; the last may be shorter."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]
