"""Helper processes, for work that holds the GIL.

They are started afresh and never import the user's script, so that needs no guard. What a helper
cannot do, or has not begun when it is wanted, the caller does itself.
"""

import gc
import os
import pickle
import pkgutil
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


class Helpers:
    """Each makes ``work = maker(argument)`` once, and then computes ``work(*job)`` for some jobs.

    `maker` is given as "module:name", so that the helpers can import it before the caller does.
    """

    def __init__(self, maker: str, argument: object) -> None:
        self._opening = maker, argument
        self._changed, self._closed = threading.Condition(), False
        self._waiting: deque[tuple[Hashable, tuple[object, ...]]] = deque()
        self._offered: set[Hashable] = set()
        self._done: dict[Hashable, Any] = {}
        self._running: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []

    def start(self, count: int) -> None:
        """Start `count` helpers, or as many as can be started."""
        if not sys.executable or hasattr(sys, "frozen"):
            return
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)  # noqa: PTH100
        with suppress(OSError):
            for _ in range(count):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env={**os.environ, **_ONE_THREAD, "PYTHONPATH": paths},
                )
                feeder = threading.Thread(target=self._feed, args=(process,), daemon=True)
                feeder.start()
                self._running.append((process, feeder))

    def offer(self, name: Hashable, *job: object) -> None:
        """Let a helper begin `job`, unless one of this `name` has been offered."""
        with self._changed:
            if name not in self._offered:
                self._offered.add(name)
                self._waiting.append((name, job))
                self._changed.notify_all()

    def results(self, names: Sequence[Hashable], work: Callable[..., Any]) -> list[Any]:
        """Of the offered jobs `names`. The caller does `work` on any that wait, last first."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._done.keys() >= set(names))
                if not self._waiting:
                    return [self._done[name] for name in names]
                name, job = self._waiting.pop()
            result = work(*job)
            with self._changed:
                self._done[name] = result

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for process, feeder in self._running:
            process.kill()
            feeder.join()

    def _feed(self, process: "subprocess.Popen[bytes]") -> None:
        def ask(question: object) -> Any:
            assert process.stdin and process.stdout
            pickle.dump(question, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        # If the job is at fault, its error comes again in the caller.
        with suppress(Exception), process:
            ask(self._opening)
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._closed)
                    if self._closed:
                        return
                    name, job = self._waiting.popleft()
                found = {}
                try:
                    found[name] = ask(job)
                finally:
                    with self._changed:
                        self._done |= found
                        self._waiting.extend([] if found else [(name, job)])
                        self._changed.notify_all()


def _serve() -> None:
    """Answer on stdout until stdin ends, as it does if the caller dies."""
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        gc.disable()
        maker, argument = pickle.load(sys.stdin.buffer)
        work, result = pkgutil.resolve_name(maker)(argument), None
        gc.freeze()
        gc.enable()
        while True:
            pickle.dump(result, answers)
            answers.flush()
            result = work(*pickle.load(sys.stdin.buffer))


if __name__ == "__main__":
    _serve()
