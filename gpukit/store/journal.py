"""What a run says of itself: run.json for programs, and run.log for people."""

import logging
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

from gpukit import __version__
from gpukit.progress import log
from gpukit.store.folder import Folder, Record

RUN, LOG = "run.json", "run.log"
_LIBRARIES = ("numpy", "scipy", "numba", "faiss-cpu", "scikit-image", "zarr", "dask")


class Journal:
    """run.json. Timings add up over a run's attempts."""

    def __init__(self, folder: Folder, **facts: object) -> None:
        self._folder = folder
        self.facts: Record = {"status": "running", "timings": {}} | (folder.find_json(RUN) or {})
        attempts = self.facts.get("attempts", 0) + 1
        self.update(
            status="running", stage="start", attempts=attempts, versions=versions(), **facts
        )

    def update(self, **facts: object) -> None:
        self.facts |= facts
        self._folder.write_json(RUN, self.facts)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.update(stage=name)
        began, timings = time.monotonic(), self.facts["timings"]
        try:
            yield
        finally:
            timings[name] = round(timings.get(name, 0) + time.monotonic() - began, 3)
            with suppress(OSError):
                self.update()


def versions() -> dict[str, str]:
    found = {"gpukit": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@contextmanager
def logging_to(folder: Folder) -> Iterator[None]:
    """Add gpukit's log to run.log in `folder`, with times."""
    handler = _Appender(folder)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    try:
        yield
    except BaseException as error:
        # Not the message, which may hold the path of an input.
        log.error("Failed." if isinstance(error, Exception) else "Stopped.")
        raise
    finally:
        log.removeHandler(handler)


class _Appender(logging.Handler):
    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self._folder = folder
        # An object store cannot append, so there the whole log is written each time.
        self._whole = folder.read(LOG) if not folder.local and folder.exists(LOG) else b""

    def emit(self, record: logging.LogRecord) -> None:
        line = f"{self.format(record)}\n".encode(errors="replace")
        with suppress(OSError):
            if self._folder.local:
                with Path(self._folder.url(LOG)).open("ab") as file:
                    file.write(line)
            else:
                self._whole += line
                self._folder.write(LOG, self._whole)
