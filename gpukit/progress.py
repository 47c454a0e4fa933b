"""Progress of long work on stderr: a bar on a terminal, plain lines anywhere else.

Everything that is shown also goes to the logger ``gpukit``.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

log = logging.getLogger("gpukit")
log.addHandler(logging.NullHandler())
log.setLevel(logging.INFO)

LINE_EVERY_S = 10.0
_shown = ContextVar("shown", default=True)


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
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Tell the user of something that may matter to the result."""
    log.warning(message)
    if _shown.get():
        print(f"Warning: {message}", file=sys.stderr, flush=True)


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


@dataclass
class _Count:
    total: int | None
    unit: str
    before: int
    now: int = 0
    began: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        elapsed = max(time.monotonic() - self.began, 1e-9)
        if not self.total or not self.now:
            return f"{duration(elapsed)} so far"
        done, rate = min(self.before + self.now, self.total), self.now / elapsed
        pace = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
        left = duration((self.total - done) / rate)
        return f"{100 * done // self.total} %, {pace} {self.unit}/s, {left} left"


@contextmanager
def stage(
    name: str,
    total: int | None = None,
    *,
    unit: str = "frames",
    done: int = 0,
    only_if_slow: bool = False,
) -> Iterator[Callable[[int], None]]:
    """Show the stage `name` with its rate and time left. Yields ``advance(n)``, for any thread.

    `done` of the `total` were finished earlier, and do not count towards the rate. With
    `only_if_slow`, no line marks the start and the end.
    """
    count = _Count(total, unit, done)
    lock, ended = threading.Lock(), threading.Event()
    bar = _shown.get() and sys.stderr.isatty()
    lines = _shown.get() and not bar

    def advance(n: int) -> None:
        with lock:
            count.now += n

    def line(text: str) -> None:
        log.info(text)
        if lines:
            print(text, file=sys.stderr, flush=True)

    def tick() -> None:
        while not ended.wait(LINE_EVERY_S):
            line(f"{name}: {count}")

    earlier = f", {done:,} of them done earlier" if done else ""
    if not only_if_slow:
        line(f"{name}: {total:,} {unit}{earlier}" if total else name)
    with ExitStack() as stack:
        if bar:
            stack.enter_context(_bar(name, count))
        threading.Thread(target=tick, daemon=True).start()
        stack.callback(ended.set)
        yield advance
    if not only_if_slow:
        say(f"{name}: done in {duration(time.monotonic() - count.began)}")


@contextmanager
def _bar(name: str, count: _Count) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def row() -> Table:
        grid = Table.grid(padding=(0, 1))
        bar = ProgressBar(count.total or None, count.before + count.now, width=24)
        grid.add_row(Text(name), bar, Text(str(count)))
        return grid

    console = Console(stderr=True)
    with Live(get_renderable=row, console=console, transient=True, redirect_stdout=False):
        yield
