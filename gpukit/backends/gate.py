"""How many threads may hold a device's memory at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpukit.backends.threads import Outcome

# Pieces of work that must succeed before one more thread is let in again.
_RECOVERY = 16


class Gate:
    """Lets in up to `most` threads, and fewer for a while after memory has run out.

    Work that runs out of memory beside others is begun again alone. Only then is it worth smaller
    tiles: until the others have left, any amount may be too much.
    """

    def __init__(self, most: int) -> None:
        self.most = self._room = most
        self._inside = self._successes = 0
        self._changed = threading.Condition()
        self._door = threading.Lock()
        self._local = threading.local()

    @property
    def shared(self) -> bool:
        """Whether the caller is inside, and others may be too."""
        return getattr(self._local, "alone", None) is False

    def run(self, work: Callable[[], Outcome]) -> Outcome:
        """``work()``, which must be safe to begin twice."""
        if getattr(self._local, "alone", None) is not None:
            return work()
        if self._room > 1:
            try:
                with self._entered(alone=False):
                    return work()
            except MemoryError:
                with self._changed:
                    self._room, self._successes = max(self._room // 2, 1), 0
        # Out here the error is gone, and with it the arrays that its traceback held.
        with self._entered(alone=True):
            return work()

    @contextmanager
    def _entered(self, alone: bool) -> Iterator[None]:
        places = self.most if alone else 1
        # Whoever waits holds the door, so a thread that needs to be alone is not overtaken.
        with self._door, self._changed:
            self._changed.wait_for(lambda: self._inside < (1 if alone else self._room))
            self._inside += places
        self._local.alone, succeeded = alone, False
        try:
            yield
            succeeded = True
        finally:
            self._local.alone = None
            with self._changed:
                self._inside -= places
                self._successes += succeeded
                if self._successes >= _RECOVERY:
                    self._room, self._successes = min(self._room + 1, self.most), 0
                self._changed.notify_all()
