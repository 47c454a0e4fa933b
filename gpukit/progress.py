"""Progress of long work on stderr: a bar on a terminal, plain lines anywhere else.

Everything that is shown also goes to the logger ``gpukit``.
"""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from io import TextIOBase
from typing import TYPE_CHECKING, TextIO, cast

if TYPE_CHECKING:
    from rich.progress import Task

log = logging.getLogger("gpukit")
log.addHandler(logging.NullHandler())
log.setLevel(logging.INFO)

LINE_EVERY_S = 10.0
_shown = ContextVar("shown", default=True)


class _Unfailing(TextIOBase):
    """The stream that `find` gives, while it works. A closed pipe must not stop a night's run."""

    def __init__(self, find: Callable[[], TextIO]) -> None:
        self._find = find

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return getattr(self._find(), "encoding", None) or "utf-8"

    def write(self, text: str) -> int:
        with suppress(AttributeError, OSError, ValueError):
            self._find().write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
            self._find().flush()
        return len(text)

    def isatty(self) -> bool:
        with suppress(AttributeError, ValueError):
            return self._find().isatty()
        return False


stderr = cast(TextIO, _Unfailing(lambda: sys.stderr))


def printable(text: str) -> str:
    """`text`, with escapes for the bytes of a file's name that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Hide progress and messages inside the block, unless `shown`. The log still gets them."""
    token = _shown.set(shown and _shown.get())
    try:
        yield
    finally:
        _shown.reset(token)


def say(message: str) -> None:
    """Tell the user one line."""
    log.info(message)
    if _shown.get():
        stderr.write(f"{message}\n")


def warn(message: str) -> None:
    """Tell the user of something that may matter to the result."""
    log.warning(message)
    if _shown.get():
        stderr.write(f"Warning: {message}\n")


def duration(seconds: float) -> str:
    """Such as ``4.2 s``, ``3 min 05 s`` or ``2 h 10 min``."""
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02d} s"
    return f"{minutes // 60} h {minutes % 60:02d} min"


def size(n_bytes: float) -> str:
    """Such as ``370 MB`` or ``1.25 GB``, in powers of ten."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if n_bytes >= 0.9995 * scale:
            return f"{n_bytes / scale:.3g} {unit}"
    return f"{n_bytes / 1e3:.3g} kB"


def _pace(task: "Task", unit: str) -> str:
    if not task.speed or task.time_remaining is None:
        return f"{duration(task.elapsed or 0)} so far"
    rate = f"{task.speed:,.0f}" if task.speed >= 10 else f"{task.speed:.2g}"
    return f"{int(task.percentage)} %, {rate} {unit}/s, {duration(task.time_remaining)} left"


@contextmanager
def stage(
    name: str,
    total: int | None = None,
    *,
    unit: str = "frames",
    done: int = 0,
    only_if_slow: bool = False,
) -> Iterator[Callable[[int], None]]:
    """Show the stage `name` with its progress and time left. Yields ``advance(n)``, for any thread.

    `done` of the `total` were finished earlier, and do not count towards the rate. With
    `only_if_slow`, no line marks the start and the end.
    """
    from rich.console import Console
    from rich.progress import Progress

    # While a bar is drawn, sys.stderr is a stand-in that prints above it.
    shown, terminal = _shown.get(), sys.stderr
    bar = Progress(
        console=Console(file=cast(TextIO, _Unfailing(lambda: terminal))),
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=3600,
    )
    number = bar.add_task(name, total=total or None, completed=done)
    # The rate is measured from the first step on.
    bar.advance(number, 0)
    drawn, ended = shown and stderr.isatty(), threading.Event()

    def line(text: str) -> None:
        log.info(text)
        if shown and not drawn:
            stderr.write(f"{text}\n")

    def tick() -> None:
        while not ended.wait(LINE_EVERY_S):
            line(f"{name}: {_pace(bar.tasks[0], unit)}")

    earlier = f", {done:,} of them done earlier" if done else ""
    if not only_if_slow:
        line(f"{name}: {total:,} {unit}{earlier}" if total else name)
    threading.Thread(target=tick, daemon=True).start()
    try:
        with bar if drawn else nullcontext():
            yield partial(bar.advance, number)
    finally:
        ended.set()
    if not only_if_slow:
        say(f"{name}: done in {duration(bar.tasks[0].elapsed or 0)}")
