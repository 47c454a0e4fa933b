"""The cores that this process may use, and work shared among them."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def cores() -> int:
    """The cores allowed by the affinity mask and by the cgroup's quota."""
    from dask.system import cpu_count

    return cpu_count()


def process_wide(
    change: Callable[[ExitStack], None],
) -> Callable[[], AbstractContextManager[None]]:
    """A context for a setting that all threads share. The first to enter calls `change`.

    That notes on its argument how to put the setting back, which the last to leave then does.
    """
    lock, restore, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def held() -> Iterator[None]:
        nonlocal holders
        with lock:
            if not holders:
                change(restore)
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if not holders:
                    restore.close()

    return held


@process_wide
def one_blas_thread(restore: ExitStack) -> None:
    """Keep BLAS to the calling thread, so that its sums do not depend on the number of cores."""
    # Only libraries that are already loaded can be limited.
    import scipy.linalg  # noqa: F401

    restore.enter_context(_loaded_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))


@lru_cache(maxsize=1)
def _loaded_libraries(n_modules: int) -> "ThreadpoolController":
    """Finding them takes some milliseconds, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_parallel(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`work` on each of `items`, in up to `threads` threads. The first error stops the rest."""
    todo = list(items)
    if threads < 2 or len(todo) < 2:
        return [work(item) for item in todo]
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, todo))


def in_order(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """`in_parallel` as a stream, which runs only a few items ahead of its reader.

    BLAS is left as it is, since a stream may be dropped half read.
    """
    if threads < 2:
        yield from map(work, items)
        return
    coming: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            coming.append(pool.submit(work, item))
            if len(coming) > threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()


@contextmanager
def meanwhile(work: Callable[[], Outcome], threads: int) -> Iterator[Callable[[], Outcome]]:
    """Do `work` beside the block, or with one thread when it is asked for. Yields how to ask."""
    if threads < 2:
        yield work
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(work).result


def slices(n: int, size: int) -> list[slice]:
    """``range(n)`` in pieces of `size`; the last may be shorter."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]
