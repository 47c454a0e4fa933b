"""The checks of `gpukit doctor --thorough`. Each runs in a process that can be replaced.

A trial takes a back end and its own size. It returns its entry in the record, with `passed`; or
None if it does not apply to the back end; or, as text, why this machine cannot try it.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import psutil

from gpukit.api import run
from gpukit.backends import Backend, choice, get_backend, sizes
from gpukit.backends.accelerator import Accelerator
from gpukit.backends.check import Agreement, compare, examine
from gpukit.backends.operations import Size, clustered_frames
from gpukit.bench.steps import time_steps
from gpukit.embedding.neighbors import kl_neighbors
from gpukit.recording import read
from gpukit.simulate import Planted

Entry = dict[str, Any]

_LEAST_SAME_REGION = 0.99
# What the squeeze leaves of the card: less than one product of the job below.
_LEFT_BYTES = 150_000_000
_JOBS: dict[str, dict[str, int | str]] = {
    "published": {"seconds": 40, "channels": 32, "train_size": 4000},
    "robust": {"seconds": 600, "channels": 16, "train_size": 1800},
}


class Trial(NamedTuple):
    name: str
    size: Size
    attempt: Callable[..., Entry | str | None]
    #: Whether it needs a process in which no other has left anything on the device.
    fresh: bool = False


def trials(on_gpu: bool) -> Iterator[Trial]:
    """The quick ones first, so that a run that is cut short has still tried every operation."""
    frames = 8192 if on_gpu else 1024
    for name, size in [*sizes.AWKWARD, *sizes.real(frames)]:
        yield Trial(name, size, partial(_operation, name))
    shape = {"channels": 104, "seconds": 60, "points": 36_000}
    yield Trial("timings", {"frames": 30_000 if on_gpu else frames, **shape}, time_steps)
    for preset, size in _JOBS.items():
        yield Trial("whole job", {"preset": preset, **size}, _against_exact)
    for name, size in sizes.TILED:
        yield Trial(name, size | {"scratch": sizes.SMALL_SCRATCH}, partial(_in_tiles, name))
    yield Trial("own stream", {"frames": 3001}, _own_stream)
    yield Trial("second card", _JOBS["published"], _second_card)
    yield Trial("memory squeeze", _JOBS["published"] | {"left_bytes": _LEFT_BYTES}, _squeeze, True)
    for name, size, gigabytes in sizes.HUGE:
        yield Trial(name, size, partial(_past_two_to_the_31, name, gigabytes))


@cache
def _opened(name: str, device: str) -> Backend:
    """Not put through the first-use check, which would stop at a fault that a trial should name."""
    return choice.start(name, device)


def describe(name: str, device: str) -> str:
    return _opened(name, device).describe()


def attempt(name: str, device: str, trial: Trial) -> Entry | str | None:
    backend = _opened(name, device)
    if isinstance(backend, Accelerator):
        backend.make_room()
    return trial.attempt(backend, **trial.size)


def _entry(finding: Agreement) -> Entry:
    if not np.isfinite(finding.error):
        return {"passed": False, "detail": "the result is not finite"}
    return {"passed": finding.passed, "error": finding.error, "limit": finding.limit}


def _all_of(findings: list[Agreement]) -> Entry:
    failed = "; ".join(str(finding) for finding in findings if not finding.passed)
    return {"passed": False, "detail": failed} if failed else {"passed": True}


def _gpu(backend: Backend) -> Accelerator | None:
    return backend if isinstance(backend, Accelerator) and backend.device_name != "cpu" else None


def _number(backend: Backend) -> int | None:
    return int(gpu.device_name.partition(":")[2]) if (gpu := _gpu(backend)) else None


def _operation(name: str, backend: Backend, **size: int | str) -> Entry | None:
    finding = examine(backend, name, size)
    return _entry(finding) if finding else None


def _in_tiles(name: str, backend: Backend, scratch: int, **size: int | str) -> Entry | None:
    if not isinstance(backend, Accelerator):
        return None
    usual, backend.scratch = backend.scratch, scratch
    try:
        return _operation(name, backend, **size)
    finally:
        backend.scratch = usual


def _past_two_to_the_31(
    name: str, gigabytes: int, backend: Backend, **size: int | str
) -> Entry | str | None:
    free = gpu.free_bytes() if (gpu := _gpu(backend)) else psutil.virtual_memory().available // 2
    if free < 1.1e9 * gigabytes:
        return f"it takes {gigabytes} GB, and {free / 1e9:.0f} GB may be used"
    return _operation(name, backend, **size)


def _against_exact(
    backend: Backend,
    seconds: int,
    channels: int,
    around: AbstractContextManager[None] | None = None,
    **options: Any,
) -> Entry:
    """A run that fits its map, inside the context `around`; and `cpu --exact` on that map."""
    recording = read(Planted(seconds, channels).whole()[0], sfreq=500)
    quietly = partial(run, recording, report=False, progress=False)
    with around or nullcontext():
        options = {"backend": backend.name, "device": _number(backend)} | options
        result = quietly(chunk_seconds=20, **options)
    exact = quietly(map=result, backend="cpu", exact=True)
    same = float((result["region"] == exact["region"]).mean())
    # On a map of one region, any placing would agree.
    passed = same >= _LEAST_SAME_REGION and result.map.n_regions > 1
    facts = {"same_region": same, "limit": _LEAST_SAME_REGION, "regions": result.map.n_regions}
    return {"passed": passed, **facts, "chunks_tightened": result.info["audit"]["chunks_tightened"]}


def _own_stream(backend: Backend, frames: int) -> Entry | None:
    """The caller's arrays, on a stream that does not wait for the default one."""
    if not (gpu := _gpu(backend)) or not gpu.device_name.startswith("cuda"):
        return None
    table = clustered_frames(frames, 260)
    with gpu.own_stream():
        held = gpu.asarray(table)
        nearest = gpu.to_host(kl_neighbors(held, held, 3)[0])[:, 0]
        strays = float((nearest != np.arange(len(table))).mean())
        return _all_of([*compare(backend), Agreement("kl_neighbors", strays, 0)])


def _second_card(backend: Backend, **size: int) -> Entry | None:
    """Every operation on it from a new thread, and then a run whose workers share the cards."""
    gpu = _gpu(backend)
    others = [one for one in choice.devices(backend.name) if gpu and one != gpu.device_name]
    if not others:
        return None
    with ThreadPoolExecutor(1) as pool:
        entry = _all_of(
            pool.submit(lambda: compare(choice.start(backend.name, others[0]))).result()
        )
    return (
        _against_exact(backend, **size, around=None, device=None, workers=4)
        if entry["passed"]
        else entry
    )


def _squeeze(backend: Backend, left_bytes: int, **size: int) -> Entry | str | None:
    """A run on a card that someone else fills once the back end has sized its tiles."""
    gpu = _gpu(get_backend(backend.name, _number(backend)))
    if not gpu or not gpu.device_name.startswith("cuda"):
        return None
    before = gpu.shortages
    entry = _against_exact(backend, **size, around=gpu.filled(left_bytes), workers=2)
    entry["shortages"] = gpu.shortages - before
    return entry if entry["shortages"] or not entry["passed"] else "memory never ran short"
