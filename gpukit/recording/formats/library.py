"""Calling other people's readers, which may be missing, print, warn, or crash."""

import atexit
import io
import multiprocessing
import os
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from typing import TypeVar

from gpukit.errors import InputError, missing_extra

T = TypeVar("T")

# The libraries' warnings that matter, and our words for them: theirs may quote the patient.
_WARNINGS = {
    r"Omitted \d+ annotation": "some of its events lie outside its samples, and are left out.",
    r"onset that is NaN": "some of its events have no time, and are left out.",
    r"Split raw file detected": "it goes on in another file, which is missing.",
    r"Invalid tag with only|does not match the file size|Inconsistent file|truncated": (
        "it does not end where its header says; the samples that are there are read."
    ),
    r"Could not parse meas date": "its start date is not valid, so it counts as having none.",
    r"Channel names are not unique": "channels of one name are numbered to tell them apart.",
    r"Data file name in EEG.data": "the data file that it names is missing; its namesake is read.",
    r"Unsupported physical dimension": "a channel's unit is unknown, and is taken for volts.",
    r"Could not parse the XML file": "one of its files of events cannot be read.",
    r"NEDFversion unsupported": "its version of NEDF is not one that MNE was made for.",
    r"stim channels are currently ignored": "its stimulation currents are not read.",
    r"sample frequency .* do not match": "it states two rates; the sampling interval is used.",
    r"not closed properly": "it was not closed properly, so its end may be missing.",
}
_IDLE_SECONDS = 30
_lock = Lock()


def require(module: str, extra: str, kind: str, path: Path) -> None:
    """Refuse a file of the format `kind` if its optional reader is not installed."""
    if find_spec(module) is None:
        raise missing_extra(f"{path.name} is in the {kind} format, which needs {module}", extra)


@contextmanager
def calling(library: str, kind: str, path: Path) -> Iterator[list[str]]:
    """Silence a library while it opens a file. On leaving, the list holds what it warned of."""
    told: list[str] = []
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield told
    except (InputError, PermissionError, ImportError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path.name}: a file that {kind} keeps beside it is missing.") from error
    except Exception as error:
        # The library's words may quote the header, and it fails on some sound files too.
        raise InputError(
            f"{path.name} cannot be read as {kind}: {library} stops with {type(error).__name__}. "
            "If the maker's software opens it, export it from there as EDF."
        ) from error
    heard = "\n".join(str(warning.message) for warning in caught)
    told += [ours for theirs, ours in _WARNINGS.items() if re.search(theirs, heard)]


def _mute() -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)


@cache
def _helper() -> Executor:
    from joblib.externals.loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_mute)


# Later in the interpreter's exit, the helper can no longer be closed in silence.
atexit.register(_helper.cache_clear)


def in_subprocess(function: Callable[..., T], path: Path, *arguments: object) -> T:
    """``function(path, *arguments)`` in another process, for readers written in C.

    Those print past Python, are not safe in threads, and end the process on a bad file.
    """
    with _lock:
        if multiprocessing.current_process().daemon:
            # A cluster's worker may have no children. The client has read every sample by now.
            return function(path, *arguments)
        try:
            return _helper().submit(function, path, *arguments).result()
        except BrokenExecutor as error:
            _helper.cache_clear()
            raise InputError(f"{path.name} cannot be read: its reader crashes on it.") from error
