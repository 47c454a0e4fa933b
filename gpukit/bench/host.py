"""The machine that a benchmark runs on."""

import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from gpukit.backends.threads import cores


@contextmanager
def watching(read: Callable[[], float], interval: float) -> Iterator[list[float]]:
    """A list that gains ``read()`` every `interval` seconds."""
    readings, done = [read()], threading.Event()

    def watch() -> None:
        while not done.wait(interval):
            readings.append(read())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()


def describe_host() -> dict[str, object]:
    """The machine, without its name, and the share of its cores that others are using."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(": ")[-1]
    return {
        "processor": processor,
        "cores": cores(),
        "machine_cores": psutil.cpu_count(),
        "memory_bytes": psutil.virtual_memory().total,
        "system": f"{platform.system()} {platform.machine()}",
        "busy": psutil.cpu_percent(0.3) / 100,
    }
